"""Strong and weak scaling: measured on the ranks at hand, and simulated beyond them."""

import time
from functools import partial
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import tapebraid as tb
from tapebraid import plot
from tapebraid._comm.threads import time_ranks

from . import published
from .study import METHOD, relative

SOLVERS = ("primal", "adjoint")
RTOL = 1e-6
NETWORK = {"latency": 2e-5, "bandwidth": 1e10}
"""Simulated messages are not serialised, so the latency includes that cost."""
CAPTION = (
    f"The wake with hand-written adjoints at ρ = 2, by the paper's method (three levels, "
    f"coarsening by 4, piggyback) from the default guess, with `rtol={RTOL:g}`. The primal solver "
    "finds J, and the adjoint solver J and dJ/dρ. Speed-up and error are against `tb.Sequential` "
    "on one core. **Simulated** rows run the real solver on in-process ranks with logical clocks: "
    f"measured compute, a latency of {NETWORK['latency'] * 1e6:g} µs and a bandwidth of "
    f"{NETWORK['bandwidth'] / 1e9:g} GB/s."
)


class Run(NamedTuple):
    solver: str
    steps: int
    ranks: int
    simulated: bool
    iterations: int
    seconds: float
    sequential: float
    error: float
    predicted: float

    @property
    def speedup(self):
        return self.sequential / self.seconds

    def cells(self):
        how = "simulated" if self.simulated else "measured"
        times = (f"{x:.3g}" for x in (self.seconds, self.sequential, self.speedup))
        return [self.solver, self.steps, self.ranks, how, self.iterations, *times]


def most_ranks(study, steps):
    """The paper's weak scaling: 64 ranks for 60000 steps."""
    return (4 if study.quick else 64) * steps // study.sizes[0]


def run(study):
    cases = product(SOLVERS, study.sizes)
    runs = [each for solver, steps in cases for each in _series(study, solver, steps)]
    if study.root:
        _tables(study, runs)
        study.figure("strong-scaling", 2, partial(_draw, study, runs, "seconds"))
        study.figure("speed-up", 2, partial(_draw, study, runs, "speedup"))


def _series(study, solver, steps):
    """On rank 0, a run for each number of ranks."""
    most, measure = most_ranks(study, steps), partial(_measure, study)
    real = [2**k for k in range(min(most, study.comm.size).bit_length())]
    simulated = [n for n in (most // 16, most // 4, most) if n > study.comm.size and study.root]
    cases = [(measure, 1, tb.Sequential()), *((measure, n, METHOD) for n in real)]
    cases += [(_simulate, n, METHOD) for n in simulated]
    options = {"gradient": solver == "adjoint", "adjoint": "piggyback", "rtol": RTOL}

    def timed(clock, ranks, method):  # a new problem each time, so all pay for its first checks
        result, seconds = clock(
            ranks, partial(tb.solve, study.problem(steps), 2.0, method, **options)
        )
        if not study.root:
            return None
        answer = result.grad if solver == "adjoint" else result.objective
        predicted = result.predict_speedup(real + simulated, **NETWORK)
        return seconds, answer, result.iterations, predicted

    rounds = []
    for _ in range(study.repeats):  # in turn, so that a slow spell of the machine spoils no ratio
        rounds.append([timed(*case) for case in cases])
        study.meet()
    if study.root:
        quickest = [min(runs, key=itemgetter(0)) for runs in zip(*rounds, strict=True)]
        (sequential, exact, *_), *runs = quickest
        for ranks, run, predicted in zip(real + simulated, runs, runs[0][-1], strict=True):
            seconds, answer, iterations, _ = run
            error = relative(answer, exact)
            study.require(f"The {solver} solver, N = {steps}, {ranks} ranks", error, RTOL)
            found = iterations, seconds, sequential, error, predicted
            yield Run(solver, steps, ranks, ranks not in real, *found)


def _measure(study, ranks, solve):
    """The result and the wall-clock time on the first `ranks` ranks, while the others sleep."""
    world, result, seconds = study.comm, None, 0.0
    comm = world.Split(int(world.rank < ranks)) if world.size > 1 else None
    if world.rank < ranks:
        start = time.perf_counter()
        result = solve(comm=comm, progress=False)
        seconds = time.perf_counter() - start
    study.meet()
    if comm is not None:
        comm.Free()
    return result, seconds


def _simulate(ranks, solve):
    return time_ranks(ranks, lambda comm: solve(comm=comm, progress=False), **NETWORK)


def _tables(study, runs):
    columns = ["Solver", "N", "Ranks", "How", "Iterations", "Time (s)", "Sequential (s)"]
    columns.append("Speed-up")
    caption = f"{CAPTION} Each time is the least of {study.repeats}."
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
        f"{caption} The paper's figures were measured on a cluster, with another step function.",
        [*columns, "Paper: iterations", "Paper: speed-up"],
        [
            [*r.cells(), *published.WEAK_SCALING.get((r.solver, r.steps), ("", ""))]
            for r in runs
            if r.ranks == most_ranks(study, r.steps)
        ],
    )


def _draw(study, runs, kind, *axes):
    sizes = list(zip(("tab:blue", "tab:orange", "tab:green"), study.sizes, strict=False))
    for ax, solver in zip(axes, SOLVERS, strict=True):
        for (colour, steps), simulated in product(sizes, (False, True)):
            series = [r for r in runs if (r.solver, r.steps) == (solver, steps)]
            if shown := [r for r in series if r.simulated == simulated]:
                ax.set_prop_cycle(color=[colour])
                points = [r.ranks for r in shown], [getattr(r, kind) for r in shown]
                plot.scaling(*points, ax, kind=kind, label=f"N = {steps}", simulated=simulated)
        ax.set_title(f"The {solver} solver")
        ax.label_outer()
        ax.get_legend().remove()  # one for both, where it hides no curve
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
