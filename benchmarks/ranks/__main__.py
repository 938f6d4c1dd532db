"""Measure gradients on simulated ranks against sequential stepping, and print Markdown tables."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from ..command_line import measure_into, parse, parser_for
from ..harness import Runs, Side
from .rows import all_rows
from .tables import TOLERANCE, Outcome, markdown


def _parser() -> argparse.ArgumentParser:
    listing = [
        f"  {name:20}{case.problem}, {case.steps} steps on {case.ranks} ranks"
        for name, cases in all_rows().items()
        for case in cases
    ]
    return parser_for("python -m benchmarks.ranks", __doc__, listing, cap_gib=12)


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
    args, rows = parse(_parser(), argv, all_rows)
    results: dict[Side, Runs] = {}

    def outcomes(row: str) -> list[Outcome]:
        return [
            Outcome(case, {k: results.get(s, Runs()) for k, s in case.sides(args.cap).items()})
            for case in rows[row]
        ]

    def recorded() -> dict[str, Any]:
        return {row: [*map(_record, outcomes(row))] for row in rows}

    sides = [s for cases in rows.values() for case in cases for s in case.sides(args.cap).values()]
    finished = measure_into(results, sides, args, recorded)
    every = [outcome for row in rows for outcome in outcomes(row)]
    print(markdown(every, args.quick))
    if any(x.error > TOLERANCE for x in every) or any(runs.error for runs in results.values()):
        return 1
    return 0 if finished else 130


if __name__ == "__main__":
    sys.exit(main())
