"""How much more memory this process can take, under whichever limit is the tightest."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tapebraid._comm.cores import SIMULATED_RANKS, ranks_on_this_machine

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_UNREADABLE = (OSError, ValueError, KeyError)


def free_bytes() -> int:
    """This rank's share of the free memory, or ``sys.maxsize`` if the system does not tell.

    It reads several files, so it should be asked only before a large allocation.
    """
    shared = min([*_in_the_machine(), *_in_control_groups()], default=sys.maxsize)
    own = min([shared // max(ranks_on_this_machine(), 1), *_under_own_limits()])
    return max(own, 0) // max(SIMULATED_RANKS.get(), 1)


def _table(path: Path) -> dict[str, int]:
    """The numbers of a file with lines such as ``MemFree: 12 kB``, in bytes."""
    lines = (line.split() for line in path.read_text(errors="replace").splitlines())
    return {
        words[0].rstrip(":"): int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdecimal()
    }


def _in_the_machine() -> Iterator[int]:
    try:
        yield _table(_PROC / "meminfo")["MemAvailable"]
    except _UNREADABLE:
        # Other systems than Linux tell at most how much memory there is in all.
        with suppress(*_UNREADABLE, AttributeError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _under_own_limits() -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave."""
    if sys.platform == "win32":
        return
    import resource

    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(*_UNREADABLE):
                limit -= _table(_PROC / "self/status")[name]
            yield limit


def _in_control_groups() -> Iterator[int]:
    """What a container or a batch system leaves. Any group above the process's may set it."""
    with suppress(*_UNREADABLE):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # This is version 2 of control groups.
                root, names = _CGROUPS, ("memory.max", "memory.current", "")
            elif "memory" in controllers.split(","):
                root = _CGROUPS / "memory"
                names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
            else:
                continue
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield from _in_group(root / group, *names)


def _in_group(folder: Path, limit: str, usage: str, prefix: str) -> Iterator[int]:
    """Nothing if the group has no limit. Cached files count as used, but they give way."""
    with suppress(*_UNREADABLE):
        left = int((folder / limit).read_text()) - int((folder / usage).read_text())
        with suppress(*_UNREADABLE):
            used = _table(folder / "memory.stat")
            left += used[f"{prefix}inactive_file"] + used[f"{prefix}active_file"]
        yield left
