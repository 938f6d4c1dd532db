"""One run of one side, in its own process: ``worker FUNCTION OPTIONS RANKS CORES OUTPUT``."""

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


def main(function: str, options: str, ranks: str, cores: str, output: str) -> None:
    """Call ``function`` ("module:name") with JSON ``options``; rank 0 writes its sample as JSON."""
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
    if rank == 0:
        Path(output).write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
