"""Measure gradients on large grids against C, Devito and JAX, and print Markdown tables."""

import argparse
import os
import shutil
import sys
from collections.abc import Sequence
from typing import Any

from ..command_line import measure_into, parse, parser_for
from ..harness import Runs, Side
from .rows import Outcome, Setup, all_rows
from .tables import Outcomes, markdown


def _parser() -> argparse.ArgumentParser:
    listing = [
        f"  {name:16}{case.points}, {case.steps} steps: {', '.join(case.contenders)}"
        for name, (*_, case) in all_rows().items()
    ]
    parser = parser_for("python -m benchmarks.grids", __doc__, listing, cap_gib=4)
    add = parser.add_argument
    add("--only-ours", action="store_true", help="skip the peers")
    add("--devito", default=sys.executable, metavar="PYTHON", help="an interpreter with Devito")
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
    args, rows = parse(parser, argv, all_rows)
    if (devito := shutil.which(args.devito)) is None:
        parser.error(f"--devito must be a Python interpreter, got {args.devito}")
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

    def recorded() -> dict[str, Any]:
        return {row: [*map(_record, each)] for row, each in outcomes().items()}

    in_turn = [side for named in sides.values() for side in named.values()]
    finished = measure_into(results, in_turn, args, recorded)
    print(markdown(outcomes(), setup, args.quick))
    agreed = all(outcome.agrees for found in outcomes().values() for outcome in found)
    if not agreed or any(runs.error for runs in results.values()):
        return 1
    return 0 if finished else 130


if __name__ == "__main__":
    sys.exit(main())
