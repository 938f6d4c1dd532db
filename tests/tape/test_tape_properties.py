"""⟨Jx, y⟩ = ⟨x, Jᵀy⟩ for programs on the tape, and both sides against a complex step."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tape_programs import KINDS, LOCAL, MESSAGES, Do, Program, check, programs

from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks

pytestmark = pytest.mark.slow


def run(program):
    def on_rank(comm):
        def allgather(item):
            with connect(comm) as channel, channel.together():
                return channel.allgather(item)

        return check(program, comm, allgather)

    return set().union(*run_ranks(program.size, on_rank))


# Each action reads a value that is read again later, so that = in place of += shows.
ALONE = {
    "sum": [Do("subtract"), Do("turn")],
    "clone": [Do("clone")],
    "step": [Do("step")],
    "access": [Do("access")],
    "send": [Do("send")],
    "recv": [Do("send", s=2, d=0), Do("send", i=1, s=2, d=0), Do("recv")],
    "allreduce": [Do("allreduce")],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("action", ALONE)
def test_each_action(action, kind):
    assert action in run(Program(kind, 3, ALONE[action], outputs=[0, 1, -2, -1]))


@settings(max_examples=200)
@given(programs(LOCAL, st.just(1)))
def test_random_programs(program):
    run(program)


@settings(max_examples=60)
@given(programs(["send", "send", "recv", "step", "+="], st.integers(1, 5)))
def test_random_message_patterns(program):
    run(program)


@settings(max_examples=150)
@given(programs(LOCAL + 2 * MESSAGES, st.integers(2, 4)))
def test_random_programs_with_messages_and_replicated_values(program):
    run(program)


def test_random_programs_on_mpi_ranks(mpirun):
    # Hypothesis draws on one rank only: it steers by timings, which differ between ranks.
    script = """
        from hypothesis import given, settings, strategies as st
        from mpi4py import MPI
        from tape_programs import LOCAL, MESSAGES, check, programs

        comm, drawn = MPI.COMM_WORLD, []
        if comm.rank == 0:
            sample = settings(max_examples=15, derandomize=True, database=None, deadline=None)
            sample(given(programs(LOCAL + 4 * MESSAGES, st.just(3)))(lambda p: drawn.append(p)))()
        kinds = set().union(*(check(p, comm, comm.allgather) for p in comm.bcast(drawn)))
        kinds = set().union(*comm.allgather(kinds))
        if comm.rank == 0:
            print(*sorted(kinds))
    """
    assert mpirun(3, script).stdout.split() == sorted(ALONE)
