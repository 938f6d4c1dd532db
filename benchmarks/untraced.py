"""Time steps that cannot be compiled against the same steps in the first release, 087dc0c.

Unpack that release with ``git archive 087dc0c | tar -x -C PATH``, and give ``--baseline PATH``.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from . import report
from .command_line import measure_into, parse, parser_for
from .comparison import Goal, Row, judge, the_time
from .harness import ROOT, Runs, Side
from .sample import Sample, answer, timed_again

CASES = {
    "history": (1000, "Euler on van der Pol's equation, with a list that it reads and extends"),
    "mask": (1000, "20 cells, with an index into those that a mask selects"),
    "own_rule": (1000, "20 cells, with a primitive whose rule was given to autograd"),
    "lorenz": (500, "RK4 on Lorenz's equations"),
    "newton": (500, "backward Euler on 10 cells, with Newton's method as a `while`"),
    "burgers": (1000, "Burgers' equation on 256 points"),
    "vectorized": (1000, "Burgers' equation on 64 points, with `vectorized=True`"),
    "vectorized_long": (16000, "Burgers' equation on 64 points, with `vectorized=True`"),
    "reaction": (200, "reaction and diffusion on 64 × 64 points"),
    "with_objective": (1000, "Euler on van der Pol's equation, with an uncompiled objective too"),
    "root": (100, "backward Euler on 4 cells, with `tb.root`"),
}
"""By the name of a function in `untraced_steps`, its number of steps and what it is.

The first three cannot be traced. The others are given ``compile=False``.
"""
_FIRST_CALL = Goal("× the time of a first call", None, "first_call_seconds", "first_call_seconds")


def gradient(case: str, steps: int, sequential: bool) -> Sample:
    """A gradient by `tb.Sequential` or by the default method, with either version's package."""
    import tapebraid as tb  # not at the top: a worker chooses the package, and pins itself, first

    from . import untraced_steps

    problem, p = getattr(untraced_steps, case)(steps)
    method = tb.Sequential() if sequential else None
    _, result, figures = timed_again(lambda: tb.solve(problem, p, method))
    if (engine := getattr(getattr(result, "stats", None), "engine", "autograd")) != "autograd":
        raise RuntimeError(f"{case} was expected to be called at every point, but ran on {engine}")
    found = answer(objective=result.objective, grad=result.grad)
    return Sample(found, figures, repr(result.method))


def rows(baseline: str | Path, quick: bool = False) -> dict[str, Row]:
    """Each case by each of the two methods, against the package in the folder `baseline`.

    Give their ``sides()`` to `harness.measure`, and the rows and its results to `report.markdown`.
    """
    needs, found = {"autograd": 'pip install ".[autograd]"'}, {}
    for case, (steps, work) in CASES.items():
        for method in ("sequential", "default"):
            count = 40 if quick else steps
            options = {"case": case, "steps": count, "sequential": method == "sequential"}
            ours = Side("benchmarks.untraced:gradient", options, needs)
            theirs = replace(ours, checkout=str(Path(baseline).resolve()))
            name = f"untraced-{case.replace('_', '-')}-{method}"
            text = f"{work}, {count} steps, by the {method} method"
            # The default method of that release is iterative, and stops at its tolerance.
            tolerance = 1e-6 if method == "default" else 1e-8
            goals = [the_time(1), _FIRST_CALL]
            found[name] = Row(name, text, ours, "087dc0c", theirs, goals, tolerance=tolerance)
    return found


def _checkout(path: str) -> Path:
    if Path(path).resolve() == ROOT or not Path(path, "tapebraid/__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"must be another checkout, with a tapebraid/, got {path}")
    return Path(path)


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a side broke or gave a wrong answer. A missed target is only reported."""
    listing = [f"  {name:36}{row.work}" for name, row in rows(ROOT).items()]
    parser = parser_for("python -m benchmarks.untraced", __doc__, listing, cap_gib=None)
    parser.add_argument(
        "--baseline", type=_checkout, required=True, metavar="PATH", help="a checkout of 087dc0c"
    )
    args, names = parse(parser, argv, lambda quick: rows(ROOT, quick))
    chosen = list(map(rows(args.baseline, args.quick).__getitem__, names))
    results: dict[Side, Runs] = {}
    sides = [side for row in chosen for side in row.sides()]
    finished = measure_into(
        results, sides, args, lambda: report.record(chosen, [], results, args.quick)["rows"]
    )
    print(report.markdown(chosen, results, args.quick))
    if any(judge(row, results).status in ("failed", "wrong") for row in chosen):
        return 1
    return 0 if finished else 130


if __name__ == "__main__":
    sys.exit(main())
