"""Ranks that wait for each other get an error, and ranks that wait for a slow one do not."""

import random
import time
from functools import partial

import launches
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

SIZE = 3
# From whom each rank receives before it has sent anything, and the links of the cycle.
CYCLES = {
    "ring": ({0: 2, 1: 0, 2: 1}, ["rank 0", "rank 1", "rank 2"]),
    "two, while the third has finished": ({1: 2, 2: 1}, ["rank 1", "rank 2"]),
    "two, while the third waits for one": ({0: 1, 1: 2, 2: 1}, ["rank 1", "rank 2"]),
    "one": ({1: 1}, ["rank 1"]),
}


def ring(comm, rounds, pause=lambda: None):
    """One value goes round and round, so all ranks but one are waiting at any time."""
    with tb.Tape(comm) as tape:
        u = p = tape.parameter(1.0)
        for turn in range(rounds):
            if comm.rank or turn:
                u = tape.recv((comm.rank - 1) % SIZE)
            pause()
            if comm.rank < SIZE - 1 or turn < rounds - 1:
                tape.send(u + p, (comm.rank + 1) % SIZE)
        return tape.gradient(tape.allreduce(float(comm.rank == SIZE - 1) * u), p)


def cycle(comm, name):
    sources = CYCLES[name][0]
    with pytest.raises(tb.TapebraidError) as caught, tb.Tape(comm) as tape:
        for rank in range(SIZE):  # Earlier messages must not be taken for ones under way.
            tape.send(tape.state(1.0), rank)
        for rank in range(SIZE):
            tape.recv(rank)
        if comm.rank in sources:
            tape.recv(sources[comm.rank])
    return str(caught.value).splitlines()[0], ring(comm, 2)


def eager(comm):
    """Every wait looks for a cycle at once, so that probes and values cross in every order."""
    from tapebraid._comm import mpi

    rng = random.Random(comm.rank)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mpi, "_PROBE_SECONDS", 0.0)
        return [ring(comm, 4, lambda: time.sleep(rng.choice([0, 0, 1e-3]))) for _ in range(10)]


def alone(comm):
    from mpi4py import MPI

    with pytest.raises(tb.TapebraidError) as caught, tb.Tape(MPI.COMM_SELF) as tape:
        tape.recv(0)
    return str(caught.value)


def scenarios(comm):
    cycles = {name: partial(cycle, comm, name) for name in CYCLES}
    return {"eager": partial(eager, comm), "alone": partial(alone, comm), **cycles}


@pytest.fixture(scope="module")
def outcomes(mpirun):
    return launches.launch(mpirun, SIZE, "test_deadlocks")


@pytest.mark.parametrize("name", CYCLES)
def test_a_cycle_is_raised_on_all_ranks_which_then_work(outcomes, name):
    for text, gradient in outcomes[name] + run_ranks(SIZE, partial(cycle, name=name)):
        assert text.startswith("Deadlock")
        assert all(rank in text for rank in CYCLES[name][1])
        assert gradient == 2 * SIZE


def test_slow_ranks_are_no_deadlock(outcomes):
    assert outcomes["eager"] == [[4 * SIZE] * 10] * SIZE


def test_a_rank_on_its_own_cannot_wait_for_itself(outcomes):
    assert all("from itself" in text for text in outcomes["alone"])
