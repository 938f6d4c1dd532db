"""Measure gradients on large grids against C, Devito and JAX, and print Markdown tables."""

import argparse
import json
import math
import os
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..harness import Runs, Side, measure
from ..report import machine
from .rows import Outcome, Setup, all_rows
from .tables import Outcomes, markdown


def _parser() -> argparse.ArgumentParser:
    listing = [
        f"  {name:16}{case.points}, {case.steps} steps: {', '.join(case.contenders)}"
        for name, (*_, case) in all_rows().items()
    ]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.grids",
        description=__doc__,
        epilog="\n".join(["rows:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="rows to measure (default: all)")
    add("--only-ours", action="store_true", help="skip the peers")
    add("--repeats", type=int, default=1, metavar="R", help="processes of each (default: 1)")
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    add("--cap", type=float, default=4, metavar="GIB", help="memory of a process (default: 4)")
    add("--devito", default=sys.executable, metavar="PYTHON", help="an interpreter with Devito")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures here")
    return parser


def _record(outcome: Outcome) -> dict[str, Any]:
    case = outcome.case
    contenders = {
        name: {
            "runs": [sample.figures for sample in runs.samples],
            "missing": runs.missing,
            "error": runs.error,
        }
        for name, runs in outcome.runs.items()
    }
    size = {"problem": case.problem, "side": case.side, "steps": case.steps}
    return size | {"difference": outcome.difference, "contenders": contenders}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a contender broke, or if the answers of a row differ."""
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {args.repeats}")
    if not 0 < args.cap < math.inf:
        parser.error(f"--cap must be a positive number of GiB, got {args.cap}")
    if args.json and (args.json.is_dir() or not args.json.parent.is_dir()):
        parser.error(f"--json must name a file in a directory that exists, got {args.json}")
    if (devito := shutil.which(args.devito)) is None:
        parser.error(f"--devito must be a Python interpreter, got {args.devito}")
    known = all_rows(args.quick)
    if unknown := [name for name in args.rows if name not in known]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(known)}")
    rows = {name: known[name] for name in args.rows or known}
    # A link is not resolved, since it is what makes an interpreter that of a virtual environment.
    setup = Setup(args.cap, os.path.abspath(devito), args.only_ours)
    sides = {case: setup.sides(case) for cases in rows.values() for case in cases}
    results: dict[Side, Runs] = {}

    def outcomes() -> Outcomes:
        found = {
            case: Outcome(case, {name: results.get(side, Runs()) for name, side in named.items()})
            for case, named in sides.items()
        }
        return {row: [found[case] for case in cases] for row, cases in rows.items()}

    interrupted = False
    in_turn = [side for named in sides.values() for side in named.values()]
    try:
        for so_far in measure(in_turn, args.repeats, log=partial(print, file=sys.stderr)):
            results.update(so_far)
            if args.json:  # It is written after every run, so that stopping early loses nothing.
                found = {row: [*map(_record, each)] for row, each in outcomes().items()}
                record = {"machine": machine(), "quick": args.quick, "cap_gib": args.cap}
                args.json.write_text(json.dumps(record | {"rows": found}, indent=1) + "\n")
    except KeyboardInterrupt:
        interrupted = True
    print(markdown(outcomes(), setup, args.quick))
    agreed = all(outcome.agrees for found in outcomes().values() for outcome in found)
    if not agreed or any(runs.error for runs in results.values()):
        return 1
    return 130 if interrupted else 0


if __name__ == "__main__":
    sys.exit(main())
