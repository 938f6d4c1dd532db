"""The free memory of a process, read from files that stand in for the system's."""

import resource

import pytest

from tapebraid._comm import headroom


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(headroom, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(headroom, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(headroom, "ranks_on_this_machine", lambda: 0)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    write("proc/meminfo", "MemTotal: 4000 kB\nMemAvailable: 1000 kB\n")
    return write


def test_ranks_share_what_the_machine_has(write, monkeypatch):
    assert headroom.free_bytes() == 1_024_000
    monkeypatch.setattr(headroom, "ranks_on_this_machine", lambda: 4)
    assert headroom.free_bytes() == 256_000


def test_a_group_further_up_may_set_the_limit_and_its_cached_files_give_way(write):
    write("proc/self/cgroup", "0::/job/step\n")
    write("groups/job/step/memory.max", "max\n")
    write("groups/job/memory.max", "9000\n")
    write("groups/job/memory.current", "8000\n")
    write("groups/job/memory.stat", "anon 5000\nactive_file 1000\ninactive_file 2000\n")
    assert headroom.free_bytes() == 4000


def test_the_older_kind_of_control_group(write):
    write("proc/self/cgroup", "5:cpu,cpuacct:/a\n4:memory:/not/mounted/here\n")
    write("groups/memory/memory.limit_in_bytes", "9000\n")
    write("groups/memory/memory.usage_in_bytes", "2000\n")
    assert headroom.free_bytes() == 7000


@pytest.mark.parametrize(("kind", "left"), [("RLIMIT_AS", 1024), ("RLIMIT_DATA", 7168)])
def test_a_limit_of_the_process_counts_what_it_has_already(write, monkeypatch, kind, left):
    write("proc/self/status", "Name: python\nVmSize: 9 kB\nVmData: 3 kB\n")
    limits = {getattr(resource, kind): (10_240, 10_240)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: limits.get(k, [resource.RLIM_INFINITY]))
    assert headroom.free_bytes() == left
