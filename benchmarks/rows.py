"""The comparisons.

To add one, write a function that does the work and returns a `Sample`, name it in a `Side`, and
add a `Row` to `all_rows`. Sides that are equal are measured once, for all the rows that use them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from .comparison import Row, as_fast, peak_memory, the_memory, the_time
from .harness import Side

AUTOGRAD = {"autograd": 'pip install ".[autograd]"'}
JAX = {"jax": 'pip install ".[jax]"'}
MPI = {"mpi4py": 'pip install ".[mpich]"'}
PYMGRIT = MPI | {"pymgrit": "pip install pymgrit"}
BACKENDS = {"manual": {}, "jax": JAX, "autograd": AUTOGRAD}


def side(function: str, needs: dict[str, str] | None = None, **options: Any) -> Side:
    """A side whose ``function``, "module:name", is in this package."""
    return Side(f"benchmarks.{function}", options, needs or {})


def once(slow: Side) -> Side:
    """The same side, run a single time."""
    return replace(slow, once=True)


def _wake(function: str, backend: str, steps: int) -> Side:
    return side(function, BACKENDS[backend], model="wake", steps=steps, backend=backend)


def _piggyback_rows(quick: bool, xbraid: str | None) -> list[Row]:
    """One MGRIT iteration, the same on every side, to the same residual."""
    steps, levels = (15_000, 2) if quick else (60_000, 3)
    cycle: dict[str, Any] = {"steps": steps, "levels": levels, "coarsening": 4, "atol": 1e-9}
    manual = side("solver:piggyback", backend="manual", **cycle)
    jax = side("solver:piggyback", JAX, backend="jax", **cycle)
    states = side("solver:piggyback", backend="manual", gradient=False, **cycle)
    two_ranks = replace(manual, ranks=2, needs=MPI)
    peer = side("compiled:xbraid", path=xbraid, **cycle)
    pymgrit = side("pymgrit_peer:states", PYMGRIT, **cycle)
    loop = side("loops:numpy_loop", steps=steps)
    work = f'wake, N = {steps}, piggyback, "manual"'
    in_jax = work.replace("manual", "jax")
    like_for_like = [
        Row("xbraid", work, manual, "XBraid", peer, [as_fast(3)]),
        Row("xbraid-jax", in_jax, jax, "XBraid", peer, [as_fast(3)]),
        Row("memory", f"{work}, peak memory", manual, "XBraid", peer, [peak_memory(250)]),
        Row("two-ranks", f"{work}, 2 ranks", two_ranks, "1 rank", manual, [as_fast(1.5)]),
    ]
    states_only = work.replace("piggyback", "states only")
    return [
        *(replace(row, same_iterations=True) for row in like_for_like),
        Row("pymgrit", states_only, states, "PyMGRIT", pymgrit, [as_fast(15)]),
        Row(
            "numpy-loop",
            work,
            manual,
            "a NumPy loop over the same functions",
            loop,
            [the_time(5), peak_memory(350)],
        ),
    ]


def _autograd_rows(model: str, steps: int, target: float, **backend: str) -> list[Row]:
    loop = partial(side, "loops:autograd_loop", AUTOGRAD, model=model, steps=steps, **backend)
    plain = Row(
        f"autograd-{model.replace('_', '-')}",
        f'{model}, N = {steps}, "autograd", default options',
        side("solver:default", AUTOGRAD, model=model, steps=steps, **backend),
        "autograd through a plain loop",
        once(loop()),
        [as_fast(target)],
    )
    tuned = replace(plain, against="that loop with `gc` off", theirs=once(loop(collector=False)))
    return [plain, replace(tuned, name=f"{plain.name}-no-gc", goals=[as_fast()])]


def _scan_row(steps: int) -> Row:
    return Row(
        "scan",
        f'wake, N = {steps}, `Sequential`, "jax"',
        _wake("solver:sequential", "jax", steps),
        "a hand-written `lax.scan` gradient",
        side("loops:jax_scan", JAX, steps=steps),
        [the_time(1.5)],
    )


def _overhead_row(steps: int) -> Row:
    ours = side("solver:point_by_point", steps=steps, step_seconds=20e-6)
    return Row(
        "point-by-point",
        f"a point-by-point step of 20 µs, N = {steps}, default options",
        ours,
        "time inside the user's functions",
        ours,
        [the_time(1.2, per="inside_seconds")],
        checks=[(ours, once(side("references:point_by_point", steps=steps)))],
    )


def _tenfold_row(name: str, model: str, steps: int, memory: float | None) -> Row:
    sizes = 10 * steps, steps
    long, short = (side("solver:default", AUTOGRAD, model=model, steps=n) for n in sizes)
    references = [once(side(f"references:{model}", steps=n)) for n in sizes]
    return Row(
        name,
        f"{model}, N = {10 * steps}, default options",
        long,
        f"N = {steps}",
        short,
        [the_time(14), the_memory(memory)],
        checks=list(zip((long, short), references, strict=True)),
    )


def _losing_rows(steps: int) -> list[Row]:
    """MGRIT takes many times the steps of a sequential loop, which few cores cannot win back."""
    ours = {backend: _wake("solver:default", backend, steps) for backend in BACKENDS}
    work = {backend: f'wake, N = {steps}, "{backend}", default options' for backend in BACKENDS}
    in_c = side("compiled:sequential", steps=steps)
    rows = [Row("c-loop", work["manual"], ours["manual"], "a loop in C", in_c, [the_time()])]
    for backend in BACKENDS:
        loop = _wake("solver:sequential", backend, steps)
        theirs = once(loop) if backend == "autograd" else loop
        name, against = f"sequential-{backend}", "`Sequential`, same backend"
        rows.append(Row(name, work[backend], ours[backend], against, theirs, [the_time()]))
    return rows


def _many_ranks_rows(quick: bool) -> list[Row]:
    """A gradient to 1e-6. Each `atol` is about the loosest that gives it, which the row checks."""
    steps, ranks = (15_000, 16) if quick else (240_000, 256)

    def work(composed: bool, factors: list[int], **stop: Any) -> dict[str, Any]:
        method = {"levels": 3, "coarsening": [2, 2] if quick else factors, "relaxation": "F"}
        stop = {"rtol": 1e-6} if quick else {"rtol": 0, **stop}
        return {"steps": steps, "composed": composed, "method": method, **stop}

    plain = work(False, [16, 4], adjoint="piggyback", atol=5e-5)
    composed = work(True, [16, 8], atol=1e-7)
    loop, wake = side("simulated:sequential", steps=steps), f'wake, N = {steps}, "manual"'
    rows = [
        Row(
            name,
            f"{wake}{note}, {ranks} simulated ranks, gradient to 1e-6",
            side("simulated:simulated", ranks=ranks, **options),
            "`Sequential`, same backend",
            loop,
            [as_fast(10)],
            tolerance=1e-6,
        )
        for name, note, options in [
            ("simulated", "", plain),
            ("simulated-composed", ", `composed=True`", composed),
        ]
    ]
    found = {2: replace(side("simulated:real", MPI, **plain), ranks=2)}
    found |= {n: side("simulated:simulated", ranks=n, **plain) for n in (ranks // 4, ranks)}
    prediction = side("simulated:predicted", ranks=list(found), **plain)
    for name, (n, ours) in zip(("real", "some", "many"), found.items(), strict=True):
        what = f"{wake}, {n} {'real' if ours.ranks > 1 else 'simulated'} ranks"
        against, goal = "`predict_speedup` on 1 rank", the_time(per=f"on {n}")
        rows.append(Row(f"predict-{name}", what, ours, against, prediction, [goal]))
    return rows


def all_rows(quick: bool = False, xbraid: str | None = None) -> list[Row]:
    """Every row, at full size or small; ``xbraid`` is the path of an installed XBraid."""
    wake = 2_000 if quick else 60_000
    return [
        *_piggyback_rows(quick, xbraid),
        *_autograd_rows("wake", wake, 8, backend="autograd"),
        *_autograd_rows("fisher", 1_024 if quick else 32_768, 15),
        *_autograd_rows("van_der_pol", 1_000 if quick else 100_000, 30),
        _scan_row(wake),
        _overhead_row(256 if quick else 4_096),
        _tenfold_row("tenfold", "fisher", 1_024 if quick else 16_384, memory=11),
        _tenfold_row("control", "control", 1_000 if quick else 100_000, memory=None),
        *_losing_rows(wake),
        *_many_ranks_rows(quick),
    ]
