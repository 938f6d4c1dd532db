"""The comparisons.

To add one, write a function that does the work and returns a `Sample`, name it in a `Side`, and
add a `Row` to `all_rows`. Sides that are equal are measured once, for all the rows that use them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from .comparison import Goal, Row, as_fast, peak_memory, the_memory, the_time
from .examples import SCRIPTS
from .harness import Side

AUTOGRAD = {"autograd": 'pip install ".[autograd]"'}
JAX = {"jax": 'pip install ".[jax]"'}
MPI = {"mpi4py": 'pip install ".[mpich]"'}
PYMGRIT = MPI | {"pymgrit": "pip install pymgrit"}
LLVM = {"llvmlite": 'pip install ".[llvm]"'}


def side(function: str, needs: dict[str, str] | None = None, **options: Any) -> Side:
    """A side whose ``function``, "module:name", is in this package."""
    return Side(f"benchmarks.{function}", options, needs or {})


def once(slow: Side) -> Side:
    """The same side, run a single time."""
    return replace(slow, once=True)


def _ours(function: str, model: str, steps: int, backend: str | None = None) -> Side:
    backend = backend or ("numpy" if model == "wake" else None)
    needs = JAX if backend == "jax" else LLVM
    return side(f"solver:{function}", needs, model=model, steps=steps, backend=backend)


def _compiling(most: float) -> Goal:
    return Goal(" s to trace and compile", most, "compile_seconds", None)


def _piggyback_rows(quick: bool, xbraid: str | None) -> list[Row]:
    """One MGRIT iteration, the same on every side, to the same residual."""
    steps, levels = (15_000, 2) if quick else (60_000, 3)
    cycle: dict[str, Any] = {"steps": steps, "levels": levels, "coarsening": 4, "atol": 1e-9}
    ours = side("solver:piggyback", LLVM, backend="numpy", **cycle)
    manual = side("solver:piggyback", backend="manual", **cycle)
    states = side("solver:piggyback", LLVM, backend="numpy", gradient=False, **cycle)
    peer = side("compiled:xbraid", path=xbraid, **cycle)
    pymgrit = once(side("pymgrit_peer:states", PYMGRIT, **cycle))
    work, goals = f"wake, N = {steps}, piggyback", [as_fast(8), peak_memory(250), _compiling(2)]
    like_for_like = [
        Row("xbraid", work, ours, "XBraid", peer, goals),
        Row("xbraid-manual", f'{work}, "manual"', once(manual), "XBraid", peer, [as_fast()]),
    ]
    return [
        *(replace(row, same_iterations=True) for row in like_for_like),
        Row("pymgrit", f"wake, N = {steps}, states only", states, "PyMGRIT", pymgrit, [as_fast()]),
    ]


def _c_rows(steps: int, wake: int) -> list[Row]:
    """Default options, against a loop and its adjoint that were written by hand."""

    def row(model: str, *goals: Goal) -> Row:
        ours, theirs = (
            _ours("default", model, steps),
            side("compiled:ode", model=model, steps=steps),
        )
        return Row(model, f"RK4, {model}, N = {steps}", ours, "a loop in C", theirs, list(goals))

    first, in_c = (
        row("oscillator", as_fast(2), _compiling(0.3)),
        side("compiled:sequential", steps=wake),
    )
    two = replace(first, name="two-cores", work=f"{first.work}, 2 cores", goals=[as_fast(3)])
    loop, work = _ours("sequential", "wake", wake), f"wake, N = {wake}"
    smooth = "epidemic", "brusselator", "neuron", "predators", "glycolysis"
    return [
        first,
        replace(two, ours=replace(first.ours, cores=2)),
        *(row(model, as_fast(1.5)) for model in ("duffing", "reservoirs", "drug")),
        *(row(model, as_fast(2)) for model in smooth),
        Row("wake-c", f"{work}, `Sequential`", loop, "a loop in C", in_c, [the_time(1.5)]),
    ]


def _jax_rows(steps: int, width: int, wake: int) -> list[Row]:
    """Against JAX's fastest form, and against its fastest adjoint, which many parameters need."""
    goals = [as_fast(), Goal("× as fast as reverse mode", None, per="reverse_seconds", faster=True)]

    def row(name: str, work: str, ours: Side, scan: str, **options: Any) -> Row:
        theirs = side(f"scans:{scan}", JAX, **options)
        return Row(f"scan-{name}", work, ours, "a jitted `lax.scan`", theirs, goals)

    def ode(name: str, model: str, n: int, function: str = "default") -> Row:
        work = f"RK4, {model}, N = {n}, {function}"
        return row(name, work, _ours(function, model, n), "ode", model=model, steps=n)

    field, grid = _ours("sequential", f"field-{width}", 500), f"{width} × {width}, N = 500"
    loop, work = partial(_ours, "sequential", "wake", wake), f"wake, N = {wake}, `Sequential`"
    return [
        ode("duffing", "duffing", steps),
        ode("medium", "duffing", steps // 16),
        ode("oscillator", "oscillator", steps),
        ode("sequential", "oscillator", steps, "sequential"),
        ode("short", "oscillator", 200),
        row("field", f"{grid}, `Sequential`", field, "field", side=width, steps=500),
        row("wake", work, loop(), "wake", steps=wake),
        row("wake-jax", f'{work}, "jax"', loop("jax"), "wake", steps=wake),
    ]


def _python_rows(steps: int) -> list[Row]:
    """What one would write without a compiler."""
    ours, work = _ours("default", "wake", steps), f"wake, N = {steps}"
    by_hand = once(side("loops:numpy_loop", steps=steps))
    taped = once(side("loops:autograd_loop", AUTOGRAD, steps=steps // 6))
    ode = _ours("default", "van_der_pol", steps // 6)
    return [
        Row("numpy-loop", work, ours, "a NumPy loop, adjoint by hand", by_hand, [as_fast()]),
        Row(
            "autograd-loop",
            f"van_der_pol, N = {steps // 6}",
            ode,
            "autograd through a loop",
            taped,
            [as_fast()],
        ),
    ]


def _default_rows(sizes: list[tuple[str, int]]) -> list[Row]:
    """The default must not lose to sequential stepping. No steps stands for an example."""
    rows = []
    for model, steps in sizes:
        ours, loop = (
            _ours(name, model, steps) for name in ("default_and_sequential", "sequential")
        )
        name, work = f"default-{model}", f"{model}, N = {steps}"
        if not steps:
            name, work = f"example-{model}", f"examples/{model}.py"
            ours, loop = (replace(x, needs=LLVM | SCRIPTS[model]) for x in (ours, loop))
        goals, checks = [the_time(1.2, per="sequential")], [(ours, once(loop))]
        rows.append(Row(name.replace("_", "-"), work, ours, "`Sequential`", ours, goals, checks))
    return rows


def _checkpoint_row(steps: int) -> Row:
    ours, loop = (_ours(side, "oscillator", steps) for side in ("checkpointed", "sequential"))
    work = f"oscillator, N = {steps}, `Sequential(checkpoints=50)`"
    return Row("checkpoints", work, ours, "`Sequential`", loop, [the_time(3.0)])


def _mgrit_rows(steps: int) -> list[Row]:
    one, work = _ours("mgrit", "wake", steps), f"wake, N = {steps}, `MGRIT()`"
    ranks, threads = replace(one, ranks=2, needs=LLVM | MPI), replace(one, cores=2)
    memory = Goal("× the memory", 1.5, "added_mib", "trajectory_mib")
    loop, short = _ours("sequential", "wake", steps), _ours("mgrit", "wake", 600)
    fixed, few = Goal(" MiB", None, "added_mib", None), once(_ours("sequential", "wake", 600))
    return [
        Row("two-ranks", f"{work}, 2 ranks", ranks, "one core", one, [as_fast(1.7)]),
        Row("two-threads", f"{work}, 2 threads", threads, "one core", one, [as_fast(1.7)]),
        Row("memory", work, one, "the trajectory", loop, [memory]),
        Row("memory-fixed", "wake, N = 600, `MGRIT()`", short, "", short, [fixed], [(short, few)]),
        Row("mgrit-loses", work, one, "`Sequential`", loop, [the_time()]),
    ]


def _overhead_row(steps: int) -> Row:
    ours = side("solver:point_by_point", steps=steps, step_seconds=20e-6)
    return Row(
        "point-by-point",
        f"a point-by-point step of 20 µs, N = {steps}, `MGRIT()`",
        ours,
        "time inside the user's functions",
        ours,
        [the_time(1.2, per="inside_seconds")],
        checks=[(ours, once(side("references:point_by_point", steps=steps)))],
    )


def _tenfold_row(model: str, steps: int) -> Row:
    sizes = 10 * steps, steps
    long, short = (_ours("default", model, n) for n in sizes)
    references = [once(side(f"references:{model}", steps=n)) for n in sizes]
    return Row(
        f"tenfold-{model}",
        f"{model}, N = {10 * steps}",
        long,
        f"N = {steps}",
        short,
        [the_time(12), the_memory(10)],
        checks=list(zip((long, short), references, strict=True)),
    )


def all_rows(quick: bool = False, xbraid: str | None = None) -> list[Row]:
    """Every row, at full size or small; ``xbraid`` is the path of an installed XBraid."""
    wake, long, fisher = (2_000, 2**15, 1_024) if quick else (60_000, 2**20, 32_768)
    models = [("decay", 50), ("van_der_pol", 512), ("control", 256), ("pinene", 1_214)]
    others = [("lorenz", long), ("field-64", 500), ("oscillator", 200), ("brusselator", long // 8)]
    return [
        *_piggyback_rows(quick, xbraid),
        *_c_rows(long, wake),
        *_jax_rows(long, 32 if quick else 128, wake),
        *_python_rows(wake),
        *_default_rows([*models, ("fisher", fisher), ("wake", wake), *others]),
        *_default_rows([(name, 0) for name in SCRIPTS]),
        _checkpoint_row(2_000 if quick else 20_000),
        *_mgrit_rows(15_000 if quick else wake),
        _overhead_row(256 if quick else 4_096),
        _tenfold_row("fisher", fisher // 2),
        _tenfold_row("control", 1_000 if quick else 100_000),
    ]
