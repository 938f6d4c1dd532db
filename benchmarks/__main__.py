"""Measure tapebraid against its peers and against plain loops, and print a Markdown table."""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from . import baseline, report
from .comparison import judge
from .compiled import find_xbraid
from .harness import ROOT, Runs, Side, measure
from .page import QUOTED
from .rows import all_rows


def _parser() -> argparse.ArgumentParser:
    listing = [f"  {r.name:28}{r.work}\n{'':30}against {r.against}" for r in all_rows()]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["rows:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="rows to measure (default: all)")
    add("--quoted", action="store_true", help="add the rows that docs/performance.md quotes")
    add("--repeats", type=int, metavar="R", help="runs of each side (default: 3, or 1 if quick)")
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    add("--xbraid", type=Path, metavar="PATH", help="an installed XBraid (braid.h and libbraid.a)")
    add(
        "--baseline", type=Path, metavar="PATH", help="another checkout, to time our sides with too"
    )
    add("--only-ours", action="store_true", help="with --baseline, skip the peers")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures here")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a side broke or gave a wrong answer. A missed target is only reported."""
    parser = _parser()
    args = parser.parse_intermixed_args(argv)
    repeats = args.repeats if args.repeats is not None else 1 if args.quick else 3
    if repeats < 1:
        parser.error(f"--repeats must be at least 1, got {repeats}")
    if args.json and (args.json.is_dir() or not args.json.parent.is_dir()):
        parser.error(f"--json must name a file in a directory that exists, got {args.json}")
    xbraid = str(args.xbraid.resolve()) if args.xbraid else None
    if xbraid:
        try:
            find_xbraid(xbraid)
        except FileNotFoundError as error:
            parser.error(f"--xbraid: {error}")
    checkout = str(args.baseline.resolve()) if args.baseline else ""
    if checkout and (
        checkout == str(ROOT) or not Path(checkout, "tapebraid/__init__.py").is_file()
    ):
        parser.error(f"--baseline must be another checkout, with a tapebraid/, got {args.baseline}")
    if args.only_ours and not checkout:
        parser.error("--only-ours leaves nothing to compare with: give --baseline PATH too")
    known = {row.name: row for row in all_rows(args.quick, xbraid)}
    if unknown := [name for name in args.rows if name not in known]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(known)}")
    names = [*args.rows, *(QUOTED if args.quoted else [])]
    rows = [known[name] for name in dict.fromkeys(names or known)]

    pairs = list(baseline.pairs(rows, checkout)) if checkout else []
    rows = [] if args.only_ours else rows
    twins = {pair.ours: [pair.theirs] for pair in pairs}
    firsts = [side for row in rows for side in row.sides()] + list(twins)
    sides = [side for first in firsts for side in (first, *twins.get(first, []))]
    results: dict[Side, Runs] = {}
    interrupted = False
    try:
        for results in measure(sides, repeats, log=partial(print, file=sys.stderr)):
            if args.json:  # after every run, so that stopping early loses nothing measured
                changes = [baseline.compare(pair, results) for pair in pairs]
                record = report.record(rows, changes, results, args.quick)
                args.json.write_text(json.dumps(record, indent=1) + "\n")
    except KeyboardInterrupt:
        interrupted = True
    tables = [report.markdown(rows, results, args.quick)] if rows else []
    if pairs:
        changes = [baseline.compare(pair, results) for pair in pairs]
        tables.append(report.against_baseline(changes, checkout))
    print(*tables, sep="\n\n")
    if any(judge(row, results).status in ("failed", "wrong") for row in [*rows, *pairs]):
        return 1
    return 130 if interrupted else 0


if __name__ == "__main__":
    sys.exit(main())
