"""Real ranks drift apart in a burst of iterations, and still agree and fail together."""

import signal
import time
from functools import partial
from unittest import mock

import launches
import numpy as np
import pytest
from diffusion import P, advance, advance_adjoint, answer, by_hand, grid, heat, pipelined
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._driver.cycle import Cycle
from tapebraid._driver.pipeline import PipelinedIteration
from tapebraid._planning.pipeline import Convergence

SIZE, T = 3, grid(192)
METHOD = tb.Parareal(12, coarse="chebyshev")
PLACES = {"forwards": (PipelinedIteration, "_run_cycle"), "backwards": (Cycle, "reverse")}


def solve(comm, place="forwards", hook=lambda count: None):
    """In long bursts. The step, or its adjoint, adds what ``hook(passes begun that way)`` gives."""
    owner, name = PLACES[place]
    original, begun = getattr(owner, name), []

    def counting(*arguments, **options):
        begun.append(None)
        return original(*arguments, **options)

    def extra(here):
        return (here == place and hook(len(begun))) or 0.0

    def adjoint(u, p, at, bar):
        u_bar, p_bar = advance_adjoint(u, p, at, bar)
        return u_bar + extra("backwards"), p_bar

    step = by_hand(lambda u, p, at: advance(u, p, at) + extra("forwards"), adjoint)
    with pipelined(8.0, Convergence(0.1, 0.1)) as bursts, mock.patch.object(owner, name, counting):
        result = tb.solve(heat(step, T), P, METHOD, comm=comm)
    assert bursts[0] > 6
    return [*result.grad, *result.grad_u0, result.objective, *result.history.state]


def slow_rank(comm, place):
    """The rank at the end of the sweeps stays in its second pass until the first is in its fifth.

    If the ranks waited for each other after each pass, that would never be.
    """
    first, last = (0, SIZE - 1) if place == "forwards" else (SIZE - 1, 0)
    side, told = comm.Dup(), []

    def hook(count):
        if not told and (comm.rank, count) == (first, 5):
            told.append(side.send(None, dest=last))
        if not told and (comm.rank, count) == (last, 2):
            for _ in range(3000):
                if side.iprobe(source=first):
                    break
                time.sleep(0.01)
            told.append(side.iprobe(source=first))

    found = solve(comm, place, hook)
    if comm.rank == last:
        side.recv(source=first)
    side.Free()
    return found, comm.bcast(told, root=last)


def boom():
    raise KeyError("boom")


FAULTS = {
    "error": (boom, KeyError),
    "NaN": (lambda: np.nan, tb.NonFiniteError),
    "Ctrl-C": (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
}
CASES = [(fault, place, rank) for fault in FAULTS for place in PLACES for rank in range(SIZE)]


def failing(comm, fault, place, rank):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    (act, kind), done, message = FAULTS[fault], [], None

    def hook(count):
        if comm.rank == rank and count >= 4 and not (done and fault == "Ctrl-C"):
            done.append(True)
            return act()
        return None

    try:
        solve(comm, place, hook)
    except kind as error:
        message = str(error)
    return message, solve(comm)


def scenarios(comm):
    return {
        "plain": partial(solve, comm),
        **{place: partial(slow_rank, comm, place) for place in PLACES},
        **{case: partial(failing, comm, *case) for case in CASES},
    }


@pytest.fixture(scope="module")
def outcomes(mpirun):
    return launches.launch(mpirun, SIZE, "test_pipeline_on_ranks")


def test_all_ranks_have_the_answer_of_a_plain_loop(outcomes):
    (first, *others), (objective, _, grad, grad_u0) = outcomes["plain"], answer(T)
    assert_allclose(first[:9], [*grad, *grad_u0, objective], rtol=1e-8)
    assert others == [first] * (SIZE - 1)


@pytest.mark.parametrize("place", PLACES)
def test_a_slow_rank_falls_iterations_behind_and_changes_no_bit(outcomes, place):
    assert outcomes[place] == [(plain, [True]) for plain in outcomes["plain"]]


@pytest.mark.parametrize(("fault", "place", "rank"), CASES)
def test_a_fault_in_mid_burst_reaches_all_ranks_and_they_solve_again(outcomes, fault, place, rank):
    for (message, again), plain in zip(
        outcomes[fault, place, rank], outcomes["plain"], strict=True
    ):
        assert message is not None
        assert fault != "error" or "boom" in message
        assert again == plain
