"""What the command lines of `benchmarks.grids`, `benchmarks.ranks` and others have in common."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from .harness import Runs, Side, measure
from .report import machine

Row = TypeVar("Row")


def parser_for(
    prog: str, description: str | None, listing: Sequence[str], cap_gib: int | None
) -> argparse.ArgumentParser:
    """`listing` has a line of help for each row, and `cap_gib` is the default of --cap, if any."""
    parser = argparse.ArgumentParser(
        prog=prog,
        description=description,
        epilog="\n".join(["rows:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, cap_help = parser.add_argument, f"memory of a process (default: {cap_gib})"
    add("rows", nargs="*", metavar="ROW", help="rows to measure (default: all)")
    add("--repeats", type=int, default=1, metavar="R", help="processes of each (default: 1)")
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    if cap_gib is None:
        parser.set_defaults(cap=None)
    else:
        add("--cap", type=float, default=cap_gib, metavar="GIB", help=cap_help)
    add("--json", type=Path, metavar="FILE", help="also write every run's figures here")
    return parser


def parse(
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    all_rows: Callable[[bool], Mapping[str, Row]],
) -> tuple[argparse.Namespace, dict[str, Row]]:
    """The checked arguments, and the rows that they ask for."""
    args = parser.parse_intermixed_args(argv)
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {args.repeats}")
    if args.cap is not None and not 0 < args.cap < math.inf:
        parser.error(f"--cap must be a positive number of GiB, got {args.cap}")
    if args.json and (args.json.is_dir() or not args.json.parent.is_dir()):
        parser.error(f"--json must name a file in a directory that exists, got {args.json}")
    known = all_rows(args.quick)
    if unknown := [name for name in args.rows if name not in known]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(known)}")
    return args, {name: known[name] for name in args.rows or known}


def measure_into(
    results: dict[Side, Runs],
    sides: Sequence[Side],
    args: argparse.Namespace,
    recorded_rows: Callable[[], dict[str, Any]],
) -> bool:
    """Fill `results` run by run. Returns False if Ctrl-C has cut that short."""
    try:
        for so_far in measure(sides, args.repeats, log=partial(print, file=sys.stderr)):
            results.update(so_far)
            if args.json:  # It is written after every run, so that stopping early loses nothing.
                record = {"machine": machine(), "quick": args.quick, "cap_gib": args.cap}
                text = json.dumps(record | {"rows": recorded_rows()}, indent=1)
                args.json.write_text(text + "\n")
    except KeyboardInterrupt:
        return False
    return True
