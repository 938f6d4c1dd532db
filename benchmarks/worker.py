"""One run of one side, in its own process. The arguments are those of `main`."""

import json
import os
import pkgutil
import sys
from dataclasses import asdict
from pathlib import Path

from .sample import Unavailable


def pin(rank: int, count: int) -> None:
    """Keep this process, its threads and its children on `count` cores, where the system allows."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0), reverse=True)  # core 0 serves most interrupts
        os.sched_setaffinity(0, {cores[(rank * count + i) % len(cores)] for i in range(count)})


def check_package(checkout: Path) -> None:
    """Exit if any module of tapebraid came from elsewhere, as from an editable installation."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None) if name.partition(".")[0] == "tapebraid" else None
        if file and not Path(file).is_relative_to(checkout / "tapebraid"):
            sys.exit(f"expected {name} from {checkout}, but it was imported from {file}")


def main(function: str, options: str, ranks: str, cores: str, checkout: str, output: str) -> None:
    """Call ``function`` ("module:name") with JSON ``options``; rank 0 writes its sample as JSON."""
    sys.path.insert(0, checkout)  # `benchmarks` is imported already, and so stays this one
    rank = 0
    if int(ranks) > 1:
        from mpi4py import MPI

        rank, size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
        if size != int(ranks):
            sys.exit(f"expected {ranks} ranks, got {size}: use the mpiexec of mpi4py's own MPI")
    pin(rank, int(cores))
    try:
        outcome = asdict(pkgutil.resolve_name(function)(**json.loads(options)))
    except Unavailable as missing:
        outcome = {"unavailable": str(missing)}
    check_package(Path(checkout))
    if rank == 0:
        Path(output).write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
