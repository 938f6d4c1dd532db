"""The cores that this process may use, and its fair share of them."""

import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cache

_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")
SIMULATED_RANKS = ContextVar("simulated_ranks", default=0)
"""In the thread of a simulated rank: how many there are. They share this process's memory."""


def cores(process: int = 0) -> set[int]:
    """The cores that a process may run on, by default this one."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


Placement = tuple[str, frozenset[int]]
"""Where a rank runs: its host and its cores."""


def placement() -> Placement:
    return platform.node(), frozenset(cores())


@cache
def ranks_on_this_machine() -> int:
    """As the launcher has told this process; 0 if it has not."""
    told = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    return next((int(count) for count in told if count.isdecimal()), 0)


def share_of_cores(ranks: int, placements: Mapping[Placement, int]) -> int:
    """How many threads this process can keep busy without taking a core from another rank.

    `placements` tells how many of the `ranks` ranks run where. If it is empty, all are taken to be
    on this machine. The launcher's count of ranks on this machine is used where there is one, since
    it includes those that belong to other communicators.

    The answer is the smaller of two shares: this process's cores divided among the ranks that may
    run on them, and all of the job's cores on this machine divided among all ranks here.
    """
    own = cores()
    here = [x for (host, x), n in placements.items() if host == platform.node() for _ in range(n)]
    count = ranks_on_this_machine() or len(here) or ranks
    if max(count, len(here)) <= 1:
        return len(own)
    rivals = sum(not own.isdisjoint(theirs) for theirs in here)
    allocation = own.union(*here)
    # A launcher that binds each rank to a few cores may itself still use all cores of the job.
    with suppress(OSError):
        allocation |= cores(os.getppid())
    return max(min(len(own) // max(rivals, 1), len(allocation) // max(count, 1)), 1)
