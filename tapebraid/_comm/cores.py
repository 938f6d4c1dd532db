"""The cores that this process may use, and its fair share of them."""

import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")


def cores(process: int = 0) -> set[int]:
    """The cores that a process may run on, by default this one."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


class Placement(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: set[int]


def placement() -> Placement:
    return Placement(platform.node(), cores())


def share_of_cores(ranks: int, placements: Sequence[Placement] = ()) -> int:
    """How many threads this process can keep busy without taking a core from another rank.

    `placements` are those of all `ranks`; without them, all are taken to be on this machine. The
    launcher may know of more ranks here, which belong to other communicators.
    """
    own = cores()
    here = [each.cores for each in placements if each.host == platform.node()]
    told = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    count = next((int(count) for count in told if count.isdecimal()), len(here) or ranks)
    if max(count, len(here)) <= 1:
        return len(own)
    rivals = sum(not own.isdisjoint(theirs) for theirs in here)
    allocation = own.union(*here)
    with suppress(OSError):  # a launcher that binds its ranks keeps the cores of all of them
        allocation |= cores(os.getppid())
    return max(min(len(own) // max(rivals, 1), len(allocation) // max(count, 1)), 1)
