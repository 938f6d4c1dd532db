"""The cores that this process may use, and its fair share of them."""

import os

_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")


def cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def share_of_cores(ranks: int) -> int:
    """How many threads this process can keep busy without taking a core from another rank.

    Unless the launcher says how many ranks this machine has, all `ranks` are taken to be here.
    """
    told = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    here = next((int(count) for count in told if count.isdecimal()), ranks)
    return max(min(len(cores()), (os.cpu_count() or 1) // max(here, 1)), 1)
