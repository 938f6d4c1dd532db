"""Measure gradients on simulated ranks against sequential stepping, and print Markdown tables."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from ..harness import Runs, Side, measure
from ..report import machine
from .rows import all_rows
from .tables import TOLERANCE, Outcome, markdown


def _parser() -> argparse.ArgumentParser:
    listing = [
        f"  {name:20}{case.problem}, {case.steps} steps on {case.ranks} ranks"
        for name, cases in all_rows().items()
        for case in cases
    ]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.ranks",
        description=__doc__,
        epilog="\n".join(["rows:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="rows to measure (default: all)")
    add("--repeats", type=int, default=1, metavar="R", help="processes of each (default: 1)")
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    add("--cap", type=float, default=12, metavar="GIB", help="memory of a process (default: 12)")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures here")
    return parser


def _record(outcome: Outcome) -> dict[str, Any]:
    sides = {
        name: {
            "runs": [sample.figures | {"method": sample.method} for sample in runs.samples],
            "missing": runs.missing,
            "error": runs.error,
        }
        for name, runs in outcome.runs.items()
    }
    return asdict(outcome.case) | {"sides": sides}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a run broke, or if its answer is not that of sequential stepping."""
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {args.repeats}")
    if not 0 < args.cap < math.inf:
        parser.error(f"--cap must be a positive number of GiB, got {args.cap}")
    if args.json and (args.json.is_dir() or not args.json.parent.is_dir()):
        parser.error(f"--json must name a file in a directory that exists, got {args.json}")
    known = all_rows(args.quick)
    if unknown := [name for name in args.rows if name not in known]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(known)}")
    rows = {name: known[name] for name in args.rows or known}
    results: dict[Side, Runs] = {}

    def outcomes(row: str) -> list[Outcome]:
        return [
            Outcome(case, {k: results.get(s, Runs()) for k, s in case.sides(args.cap).items()})
            for case in rows[row]
        ]

    interrupted = False
    sides = [s for cases in rows.values() for case in cases for s in case.sides(args.cap).values()]
    try:
        for so_far in measure(sides, args.repeats, log=partial(print, file=sys.stderr)):
            results.update(so_far)
            if args.json:  # It is written after every run, so that stopping early loses nothing.
                found = {row: [*map(_record, outcomes(row))] for row in rows}
                record = {"machine": machine(), "quick": args.quick, "cap_gib": args.cap}
                args.json.write_text(json.dumps(record | {"rows": found}, indent=1) + "\n")
    except KeyboardInterrupt:
        interrupted = True
    every = [outcome for row in rows for outcome in outcomes(row)]
    print(markdown(every, args.quick))
    if any(x.error > TOLERANCE for x in every) or any(runs.error for runs in results.values()):
        return 1
    return 130 if interrupted else 0


if __name__ == "__main__":
    sys.exit(main())
