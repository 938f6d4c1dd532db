"""Measure gradients of steps with loops and branches on one core, and print a Markdown table."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..command_line import measure_into, parse, parser_for
from ..harness import Runs, Side
from ..report import machine

TOLERANCE = 1e-5
"""A forward run gives only a difference quotient to compare the gradient with."""


class Row(NamedTuple):
    work: str
    against: str
    problem: str
    peer: str
    """The function of `sides` that runs the other side."""
    size: list[Any]
    peer_size: list[Any]

    def sides(self, cap_gib: float) -> list[Side]:
        needs = {"numba": "pip install numba"} if self.peer == "in_numba" else {}
        return [
            Side(
                f"benchmarks.control_flow.sides:{function}",
                {"problem": self.problem, "size": size, "cap_gib": cap_gib},
                needs,
            )
            for function, size in (("gradient", self.size), (self.peer, self.peer_size))
        ]


def all_rows(quick: bool = False) -> dict[str, Row]:
    def sized(problem: str, work: str, peer: str, n: int, steps: int) -> Row:
        size = [12, 3] if quick else [n, steps]
        against = f"its forward run {'in NumPy' if peer == 'in_numpy' else 'under Numba'}"
        return Row(f"{work.format(size[0])}, {size[1]:,} steps", against, problem, peer, size, size)

    def reformed(problem: str, work: str, against: str, steps: int) -> Row:
        steps = 200 if quick else steps
        sizes = ["loop", steps], ["other", steps]
        return Row(
            f"{work}, {steps:,} steps", f"the same with {against}", problem, "gradient", *sizes
        )

    rows = [
        sized(
            "channel", "Channel flow on {}², with a `while` for its pressure", "in_numpy", 61, 200
        ),
        sized("gauss_seidel", "Gauss-Seidel sweeps on {}², in scalar loops", "in_numba", 400, 100),
        sized(
            "tridiagonal", "A tridiagonal solve of {:,}, in scalar loops", "in_numba", 10**4, 1000
        ),
        reformed("newton", "Newton's method as a `while`, on a cubic", "`tb.root`", 10**5),
        reformed("newton_sinh", "The same on `math.sinh`", "`tb.root`", 10**5),
        reformed("doses", "100 doses, each under an `if`", "`np.where`", 10**5),
        reformed("cells", "An `if` for each of 200 cells", "`np.where`", 10**4),
    ]
    return {row.problem: row for row in rows}


def _error(ours: Runs, theirs: Runs) -> float:
    own, other = ours.samples[0].answer, theirs.samples[0].answer
    return float(np.max([np.abs(np.divide(own[key], other[key]) - 1) for key in own]))


def _line(row: Row, ours: Runs, theirs: Runs) -> str:
    cells = [ours.error or ours.missing or theirs.error or theirs.missing or "not run"]
    if ours.samples and theirs.samples:
        own, other = ours.medians(), theirs.medians()
        cells = [
            *(f"{x['seconds']:.3g} s" for x in (own, other)),
            f"{own['seconds'] / other['seconds']:.2f}×",
            *(f"{own[name]:.1f} s" for name in ("compile_seconds", "first_call_seconds")),
            ours.samples[0].method,
            f"{_error(ours, theirs):.0e}",
        ]
    return f"| {' | '.join([row.work, row.against, *cells])} |"


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a run broke, or if the two sides of a row have different answers."""
    listing = [f"  {name:16}{row.work}" for name, row in all_rows().items()]
    parser = parser_for("python -m benchmarks.control_flow", __doc__, listing, cap_gib=4)
    args, rows = parse(parser, argv, all_rows)
    results: dict[Side, Runs] = {}

    def runs(row: Row) -> list[Runs]:
        return [results.get(side, Runs()) for side in row.sides(args.cap)]

    def recorded() -> dict[str, Any]:
        return {name: [[x.figures for x in y.samples] for y in runs(rows[name])] for name in rows}

    sides = [side for row in rows.values() for side in row.sides(args.cap)]
    finished = measure_into(results, sides, args, recorded)
    print(machine(), end="\n\n")
    print(
        "| Work | Against | Gradient | Other | Ratio | Compiling | First solve | Engine | Error |"
    )
    print("|---" * 9 + "|")
    print(*(_line(row, *runs(row)) for row in rows.values()), sep="\n")
    complete = [pair for pair in map(runs, rows.values()) if all(x.samples for x in pair)]
    if any(x.error for x in results.values()) or not all(_error(*x) <= TOLERANCE for x in complete):
        return 1
    return 0 if finished else 130


if __name__ == "__main__":
    sys.exit(main())
