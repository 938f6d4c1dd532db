"""Ranks that run the same functions on different engines still give the plain loop's answer."""

import threading
from functools import cache, partial
from unittest import mock

import autograd.numpy as anp
import launches
import loops
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._compiler.llvm import jit

pytestmark = pytest.mark.slow

P, STEPS = np.array([0.8, 1.3]), 67
METHODS = {
    "default": {},
    "Sequential": {"method": tb.Sequential()},
    "checkpoints": {"method": tb.Sequential(checkpoints=3)},
    "Parareal": {"method": tb.Parareal(8)},
    "Parareal, intervals across ranks": {"method": tb.Parareal(2)},
    "MGRIT": {"method": tb.MGRIT()},
    "F-cycle, piggyback": {"method": tb.MGRIT(3, (2, 4), cycle="F"), "adjoint": "piggyback"},
    "Shooting": {"method": tb.Shooting(8)},
}
ODDITIES = ["step", "objective", "coarse step", "fine step", "llvmlite"]
here = threading.local()


def chatter():
    print(end="")  # a function that prints at every point is not compiled


def swing(u, p, at):
    return u + at.dt * anp.array([u[1], -p[1] * anp.sin(u[0]) - p[0] * u[1]])


def energy(u, p, at):
    return at.dt * p[1] * u[0] ** 2


def problem(oddity=None):
    def step(u, p, at):
        if oddity == "step" or oddity == ("coarse step" if at.level else "fine step"):
            chatter()
        return swing(u, p, at)

    def objective(u, p, at):
        if oddity == "objective":
            chatter()
        return energy(u, p, at)

    t = np.linspace(0, 1, STEPS + 1)
    return tb.Problem(step, np.ones(2), t, objective, terminal=lambda u, p, at: u[1])


@cache
def expected():
    return loops.sequential(problem(), P)


def solved(comm, oddity, odd_rank, options):
    here.oddity = oddity if comm.rank == odd_rank else None
    result = tb.solve(problem(here.oddity), P, comm=comm, **options)
    return result.objective, result.grad, result.grad_u0, result.notes


def check(outcomes):
    for *found, _ in outcomes:
        for x, y in zip(found, expected(), strict=True):
            assert_allclose(x, y, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("oddity", ODDITIES)
def test_one_rank_is_odd(oddity, method):
    with mock.patch.object(jit, "available", lambda: here.oddity != "llvmlite"):
        for size, rank in (2, 0), (3, 1), (3, 2):
            options = METHODS[method]
            outcomes = run_ranks(
                size, partial(solved, oddity=oddity, odd_rank=rank, options=options)
            )
            check(outcomes)
            if oddity != "coarse step" or "MGRIT" in method:
                assert any(note.startswith("the ") for note in outcomes[rank][-1])


def scenarios(comm):
    return {name: partial(solved, comm, "step", 0, options) for name, options in METHODS.items()}


def test_real_ranks_of_which_the_first_prints(mpirun):
    outcomes = launches.launch(mpirun, 2, "test_unlike_ranks", timeout=120)
    for name in METHODS:
        check(outcomes[name])
