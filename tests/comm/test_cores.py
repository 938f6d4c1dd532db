"""The threads of all ranks on a machine fill the cores that they were given, and no more."""

import os
import threading

import pytest

from tapebraid._comm import cores
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks

SIXTEEN, ALL = set(range(16)), set(range(64))
BOUND = [set(range(first, first + 4)) for first in range(0, 16, 4)]
# The cores of each rank and of its parent, the ranks that the launcher counts, and the share.
LAUNCHES = {
    "alone": ([SIXTEEN], ALL, None, 16),
    "unbound in an allocation": ([SIXTEEN] * 4, SIXTEEN, 4, 4),
    "unbound, of an unknown launcher": ([SIXTEEN] * 4, SIXTEEN, None, 4),
    "confined after the launch": ([SIXTEEN] * 4, ALL, 4, 4),
    "bound": (BOUND, SIXTEEN, 4, 4),
    "bound, and started by a script": (BOUND, None, 4, 4),
    "bound to sockets": ([set(range(8)), set(range(8, 16))] * 2, SIXTEEN, 4, 4),
    "unbound, each solving alone": ([SIXTEEN], SIXTEEN, 4, 4),
    "bound, each solving alone": (BOUND[:1], SIXTEEN, 4, 4),
    "two of eight ranks": ([SIXTEEN] * 2, SIXTEEN, 8, 2),
    "more ranks than cores": ([{0, 1}] * 3, {0, 1}, 3, 1),
}


def shares(monkeypatch, masks, parent, told, hosts):
    rank = threading.local()

    def affinity(process):
        return set(parent if process and parent else masks[rank.number])

    def program(comm):
        rank.number = comm.rank
        with connect(comm) as channel, channel.together():
            return cores.share_of_cores(channel.size, channel.placements)

    monkeypatch.setattr(os, "cpu_count", lambda: len(ALL))
    monkeypatch.setattr(os, "sched_getaffinity", affinity, raising=False)
    monkeypatch.setattr(cores.platform, "node", lambda: f"node{rank.number % hosts}")
    monkeypatch.setattr(cores, "ranks_on_this_machine", cores.ranks_on_this_machine.__wrapped__)
    for name in cores._LOCAL_RANKS:
        monkeypatch.delenv(name, raising=False)
    if told:
        monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", str(told))
    return run_ranks(len(masks), program)


@pytest.mark.parametrize("launch", LAUNCHES)
def test_ranks_on_one_machine(launch, monkeypatch):
    masks, parent, told, share = LAUNCHES[launch]
    assert shares(monkeypatch, masks, parent, told, hosts=1) == [share] * len(masks)


def test_ranks_on_other_machines_take_no_cores(monkeypatch):
    assert shares(monkeypatch, [SIXTEEN] * 3, SIXTEEN, None, hosts=2) == [8, 16, 8]
