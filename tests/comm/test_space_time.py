"""A state split in space, on 2 x 2 real ranks: partners make the same calls in the same order."""

import os
import signal
import time
import zlib
from functools import partial
from pathlib import Path

import launches
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tapebraid as tb

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "space_time.py"
STEPS = 16
SMALL = (15, 8, np.array([0.002, 2.0]))
LOPSIDED = (20_000, 10, np.array([1e-10, 2.0]))
"""Points, those of them on the first space rank, and p."""


def loop(points, p):
    u, total = 0.5 * np.exp(-40 * (np.arange(points) / points - 0.4) ** 2), 0.0
    for _ in range(STEPS):
        laplacian = (np.roll(u, 1) - 2 * u + np.roll(u, -1)) * points**2
        u = u + (p[0] * laplacian + p[1] * u * (1 - u)) / STEPS
        total = total + u @ u / points / STEPS
    return total, u


def gradient(points, p):
    return [loop(points, p + 1e-40j * e)[0].imag * 1e40 for e in np.eye(2)]


class Partners:
    """A space communicator that ends the job if partners have made different calls."""

    def __init__(self, comm):
        self.comm, self.rank, self.size, self.calls = comm, comm.rank, comm.size, 0

    def note(self, *call):
        self.calls = zlib.crc32(repr(call).encode(), self.calls)

    def _swap(self, kind, value):
        self.note(kind)
        sent = self.comm.isend((self.calls, value), 1 - self.rank)
        while not self.comm.Iprobe():
            time.sleep(1e-5)  # MPI's own waits spin, which is slow with more ranks than cores
        calls, theirs = self.comm.recv()
        sent.wait()
        if calls != self.calls:
            print("partners are out of step", flush=True)
            self.comm.Abort(3)
        return theirs

    def allreduce(self, value):
        return value + self._swap("sum", value)

    def sendrecv(self, value, dest, source):
        return self._swap("halo", value)


def build(example, space, points, first, hook=lambda u, at: u):
    ring = example.Ring(Partners(space), points)
    ring.x = np.split(np.arange(points) / points, [first])[space.rank]
    given = example.fisher(ring, STEPS)

    @tb.step
    def step(u, p, at):
        ring.comm.note(at.index, at.level)
        return hook(given.step(u, p, at), at)

    step.def_adjoint(given.step.adjoint)
    return tb.Problem(step, given.u0, given.t, given.objective, space=ring)


CASES = {
    "any depth": (SMALL, {"method": tb.MGRIT()}),
    "piggyback": (SMALL, {"method": tb.MGRIT(2, 2), "adjoint": "piggyback", "anderson": 2}),
    "lopsided Parareal": (LOPSIDED, {"method": tb.Parareal(8)}),
    "lopsided checkpoints": (LOPSIDED, {"method": tb.Sequential(checkpoints=4)}),
    "lopsided budget": (LOPSIDED, {"method": tb.Sequential(), "memory": 4 * 160_000}),
    "lopsided budget for Parareal": (LOPSIDED, {"method": tb.Parareal(2), "memory": 26 * 160_000}),
}


def scenarios(world):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    example = launches.example("space_time")
    space, times = example.split(world, 2)

    def solved(size, hook=lambda u, at: u, **options):
        result = tb.solve(build(example, space, *size[:2], hook), size[2], comm=times, **options)
        final = np.concatenate(space.allgather(result.states(-1)))
        return result.objective, result.grad, final, result.iterations, result.notes

    def troubled(trouble, **options):
        """The later pair meets `trouble`, while of the earlier pair one rank lags behind."""
        armed = True

        def hook(u, at):
            if armed and times.rank == 0 and space.rank == 1:
                time.sleep(0.005)
            return trouble(u, at) if armed and times.rank == 1 else u

        problem = build(example, space, *SMALL[:2], hook)
        solve = partial(tb.solve, problem, SMALL[2], comm=times)
        try:
            result = solve(guess=lambda t: -0.1 * problem.u0, **options)
            outcome = result.grad, result.notes
        except (Exception, KeyboardInterrupt) as error:
            outcome = type(error), str(error)
        armed = False
        return outcome, solve(tb.Sequential()).grad

    def nan_on_one_part(u, at):
        return np.where(u < 0, np.nan, u) if space.rank == 0 else u  # as the guess is negative

    def raising(u, at):
        if at.index == 14:
            raise ValueError("boom")
        return u

    def ctrl_c_on_one_rank(u, at):
        if at.index == 14 and space.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)
        return u

    def resized():
        """Only the second rank's part grows between two solves with the same functions."""
        ring = example.Ring(Partners(space), 15)
        given = example.fisher(ring, STEPS)
        for size in (7, 8):
            given.u0 = np.full(size if space.rank else 8, 0.5)
            result = tb.solve(given, SMALL[2], tb.Sequential(), comm=times)
        return result.final

    def checked():
        return tb.check(build(example, space, *SMALL[:2]), SMALL[2]).ok

    found = {name: partial(solved, size, **options) for name, (size, options) in CASES.items()}
    return found | {
        "back off": partial(troubled, nan_on_one_part, method=tb.MGRIT(coarsening=2)),
        "raise": partial(troubled, raising, method=tb.MGRIT(2)),
        "Ctrl-C": partial(troubled, ctrl_c_on_one_rank, method=tb.MGRIT(2)),
        "check": checked,
        "resized": resized,
    }


@pytest.fixture(scope="module")
def outcomes(mpirun):
    return launches.launch(mpirun, 4, "test_space_time")


@pytest.mark.parametrize("name", CASES)
def test_two_by_two_ranks_equal_a_serial_loop(outcomes, name):
    (points, _, p), options = CASES[name]
    objective, final = loop(points, p)
    first = outcomes[name][0]
    assert_allclose(first[0], objective, rtol=1e-8)
    assert_allclose(first[1], gradient(points, p), rtol=1e-7)
    assert_allclose(first[2], final, atol=1e-7)
    assert first[3] > 2 or isinstance(options["method"], tb.Sequential)
    for other in outcomes[name]:
        np.testing.assert_equal(other, first)


def test_nan_in_one_part_makes_all_back_off(outcomes):
    for (grad, notes), _ in outcomes["back off"]:
        assert_allclose(grad, gradient(15, SMALL[2]), rtol=1e-7)
        assert "from 3 levels to 2 levels, because NonFiniteError" in notes[1]


def test_an_error_of_both_partners_reaches_all(outcomes):
    for (kind, text), again in outcomes["raise"]:
        assert kind is ValueError
        assert text.startswith("boom")
        assert_allclose(again, gradient(15, SMALL[2]), rtol=1e-10)


def test_ctrl_c_on_one_rank_stops_all(outcomes):
    for rank, ((kind, text), again) in enumerate(outcomes["Ctrl-C"]):
        assert kind is (tb.TapebraidError if rank % 2 else KeyboardInterrupt)
        assert "shares a state" in text or not rank % 2
        assert_allclose(again, gradient(15, SMALL[2]), rtol=1e-10)


def test_the_check_keeps_partners_in_step(outcomes):
    assert outcomes["check"] == [True] * 4


def test_guards_do_not_go_by_the_size_of_a_part(outcomes):
    u = 0.5
    for _ in range(STEPS):
        u += 2 * u * (1 - u) / STEPS
    assert_allclose(outcomes["resized"], np.full((4, 8), u), rtol=1e-12)


def test_the_example_runs_as_its_docstring_says(mpirun):
    printed = mpirun(4, ["-m", "mpi4py", EXAMPLE, "--space", "2", "--quick"]).stdout
    assert printed.startswith("2 x 2 ranks: J = ")
    assert float(printed.split()[6].rstrip(",")) == pytest.approx(loop(15, SMALL[2])[0], rel=1e-8)
