"""Strong and weak scaling: measured on the ranks at hand, and simulated beyond them."""

import inspect
import statistics
import time
from functools import partial
from itertools import product
from typing import NamedTuple

import tapebraid as tb
from tapebraid import plot

from . import published
from .study import METHOD, relative

SOLVERS = ("primal", "adjoint")
METHODS = {"paper's": {"method": METHOD, "adjoint": "piggyback"}, "default": {}}
RTOL = 1e-6
CAPTION = (
    f"The wake in plain NumPy, compiled, at ρ = 2 and with `rtol={RTOL:g}`. The paper's method has "
    "three levels, coarsening by 4 and piggyback; the default is `method=None`. The primal solver "
    "finds J, and the adjoint solver J and dJ/dρ. Speed-up and error are against `tb.Sequential` "
    "on one core. **Simulated** rows are from `tb.simulate` with its default network: a latency "
    "of 2 µs and a bandwidth of 10 GB/s."
)


class Run(NamedTuple):
    solver: str
    steps: int
    method: str
    ranks: int
    simulated: bool
    chosen: str
    iterations: str
    seconds: float
    sequential: float
    error: float
    predicted: float

    @property
    def speedup(self):
        return self.sequential / self.seconds

    def cells(self):
        method = self.method if METHODS[self.method] else f"{self.method}: `{self.chosen}`"
        how = "simulated" if self.simulated else "measured"
        times = (f"{x:.3g}" for x in (self.seconds, self.sequential, self.speedup))
        return [self.solver, self.steps, method, self.ranks, how, self.iterations, *times]


def most_ranks(study, steps):
    """The paper's weak scaling: 64 ranks for 60000 steps."""
    return (4 if study.quick else 64) * steps // study.sizes[0]


def run(study):
    cases = product(SOLVERS, study.sizes)
    runs = [each for solver, steps in cases for each in _series(study, solver, steps)]
    if study.root:
        _tables(study, runs)
        study.figure("strong-scaling", 2, partial(_draw, study, runs, "seconds"), rows=2)
        study.figure("speed-up", 2, partial(_draw, study, runs, "speedup"), rows=2)


def _series(study, solver, steps):
    """On rank 0, a run for each method and each number of ranks."""
    most = most_ranks(study, steps)
    real = [2**k for k in range(min(most, study.comm.size).bit_length())]
    counts = real + [n for n in (most // 16, most // 4, most) if n > study.comm.size]
    options = {"gradient": solver == "adjoint", "rtol": RTOL, "threads": 1, "progress": False}
    solve = partial(tb.solve, study.problem(steps), 2.0, **options)

    def answer(result):
        return result.grad if solver == "adjoint" else result.objective

    for method, choice in METHODS.items():
        exact, sequential = _measure(study, 1, partial(solve, tb.Sequential()))
        exact = exact and answer(exact)
        for ranks in counts:
            clock = _measure if ranks in real else _simulate
            result, seconds = clock(study, ranks, partial(solve, **choice))
            if not study.root:
                continue
            if ranks == 1:
                predicted = dict(zip(counts, result.predict_speedup(counts), strict=True))
            error = relative(answer(result), exact)
            what = f"The {solver} solver, {method} method, N = {steps}, {ranks} ranks"
            study.require(what, error, RTOL)
            iterations = str(result.iterations)
            if solver == "adjoint" and "adjoint" not in choice:
                iterations = f"{len(result.history.state)} + {len(result.history.adjoint)}"
            found = _named(result.method), iterations, seconds, sequential, error, predicted[ranks]
            del result
            yield Run(solver, steps, method, ranks, ranks not in real, *found)


def _named(method):
    """The call that makes `method`, without the arguments that have their defaults."""
    given = [
        f"{name}={getattr(method, name)!r}"
        for name, parameter in inspect.signature(type(method)).parameters.items()
        if getattr(method, name) != parameter.default
    ]
    return f"{type(method).__name__}({', '.join(given)})"


def _repeated(study, timed):
    """The last result and the median time. A first solve, which compiles, is not counted."""
    times = [timed()[1] for _ in range(study.repeats)]
    result, seconds = timed()
    return result, statistics.median([*times[1:], seconds])


def _measure(study, ranks, solve):
    """The result and the wall-clock time on the first `ranks` ranks, while the others sleep."""
    world = study.comm
    comm = world.Split(int(world.rank < ranks)) if world.size > 1 else None

    def timed():
        start = time.perf_counter()
        return solve(comm=comm), time.perf_counter() - start

    found = _repeated(study, timed) if world.rank < ranks else (None, 0.0)
    study.meet()
    if comm is not None:
        comm.Free()
    return found


def _simulate(study, ranks, solve):
    """The result and the simulated time on rank 0, while the others sleep."""
    timed = partial(tb.simulate, ranks, lambda comm: solve(comm=comm))
    found = _repeated(study, timed) if study.root else (None, 0.0)
    study.meet()
    return found


def _tables(study, runs):
    columns = ["Solver", "N", "Method", "Ranks", "How", "Iterations", "Time (s)", "Sequential (s)"]
    columns.append("Speed-up")
    caption = (
        f"{CAPTION} Each time is the median of {study.repeats}, after a first solve that compiles. "
        "A sum of iterations is those of the state and then of the adjoint."
    )
    study.table(
        "strong-scaling",
        "Strong scaling",
        f"{caption} The prediction is `predict_speedup` of the run on one rank.",
        [*columns, "Predicted", "Error"],
        [[*r.cells(), f"{r.predicted:.3g}", f"{r.error:.0e}"] for r in runs],
    )
    study.table(
        "weak-scaling",
        "Weak scaling",
        f"{caption} The last two columns are as the paper published them for its method, "
        "measured on a cluster with another step function.",
        [*columns, "Published iterations", "Published speed-up"],
        [
            [*r.cells(), *published.WEAK_SCALING.get((r.solver, r.steps), ("", ""))]
            for r in runs
            if r.ranks == most_ranks(study, r.steps)
        ],
    )


def _draw(study, runs, kind, *axes):
    sizes = list(zip(("tab:blue", "tab:orange", "tab:green"), study.sizes, strict=False))
    for ax, (method, solver) in zip(axes, product(METHODS, SOLVERS), strict=True):
        for colour, steps in sizes:
            series = [r for r in runs if (r.method, r.solver, r.steps) == (method, solver, steps)]
            ax.set_prop_cycle(color=[colour])
            for simulated in (False, True):
                if shown := [r for r in series if r.simulated == simulated]:
                    points = [r.ranks for r in shown], [getattr(r, kind) for r in shown]
                    plot.scaling(*points, ax, kind=kind, label=f"N = {steps}", simulated=simulated)
            if kind == "speedup" and (theirs := published.WEAK_SCALING.get((solver, steps))):
                label = f"N = {steps} (published)"
                ax.plot(most_ranks(study, steps), theirs[1], "*", markersize=11, label=label)
        ax.set_title(f"The {solver} solver, by the {method} method")
        ax.label_outer()
        ax.get_legend().remove()  # one for all, where it hides no curve
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
