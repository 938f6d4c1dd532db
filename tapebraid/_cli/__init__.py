"""The ``tapebraid`` command."""

import argparse
import contextlib
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from tapebraid._cli import blas, demo, doctor
from tapebraid._comm.launch import launcher
from tapebraid._errors import TapebraidError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain(f"{message} (see {self.prog} --help)")
        sys.exit(2)


def _steps(text: str) -> int:
    with contextlib.suppress(ValueError):
        if int(text) >= 1:
            return int(text)
    raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")


def _finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a finite number, got {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tapebraid", description="Gradients of long time integrations, parallel in time."
    )
    parser.add_argument(
        "--version", action="version", version=f"tapebraid {doctor.version('tapebraid')}"
    )
    commands = parser.add_subparsers(dest="command", title="commands")
    solve = commands.add_parser(
        "demo",
        help="solve the wake problem and show its gradient",
        description="Solve the wake problem and show its gradient. Also runs under mpiexec.",
    )
    solve.add_argument(
        "--steps", type=_steps, default=60000, metavar="N", help="time steps (default: 60000)"
    )
    solve.add_argument(
        "--rho", type=_finite, default=2.0, metavar="R", help="damping parameter (default: 2)"
    )
    solve.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    solve.add_argument(
        "--plot", type=Path, metavar="FILE", help="save pictures of the residuals and the wake"
    )
    commands.add_parser("doctor", help="report on backends, MPI and BLAS threads")
    return parser


def _complain(message: str) -> None:
    """Print an error as one line. All ranks raise the same error, so only rank 0 prints it."""
    started = launcher()
    if started is None or started.rank == 0:
        headline = message.partition("\n\n")[0]  # What follows is another rank's traceback.
        print("tapebraid: error:", *headline.split(), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return the exit status."""
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        if options.command == "demo":
            blas.limit_threads()
            demo.run(options.steps, options.rho, options.json, options.plot)
        elif options.command == "doctor":
            doctor.run()
        else:
            parser.print_help()
    except (TapebraidError, ValueError, OSError) as error:
        _complain(str(error))
        return 1
    except MemoryError as error:
        _complain(f"Out of memory; use fewer steps or more machines. {error}")
        return 1
    except KeyboardInterrupt:
        _complain("interrupted")
        return 130
    return 0


def run() -> NoReturn:
    """The entry point of the command: `main`, in a process of its own."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Not every encoding has a ρ.
    sys.exit(main())
