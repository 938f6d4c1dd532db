"""Solves on real MPI ranks give what one process gives, and that is what a plain loop gives."""

import gc
import subprocess
import sys
import tracemalloc
from functools import cache, partial

import autograd.numpy as anp
import launches
import loops
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tapebraid as tb

P = np.array([0.8, 1.3])


@tb.step(vectorized=True)
def swing(u, p, at):
    z, w = u
    w = (w - at.dt * p[1] * anp.sin(z) + at.dt * anp.cos(at.t)) / (1 + at.dt * p[0])
    return anp.stack([z + at.dt * w, w])


@tb.objective(vectorized=True)
def energy(u, p, at):
    return at.dt * (p[1] * u[0] ** 2 + u[1] ** 2)


def pendulum(steps):
    return tb.Problem(
        swing,
        lambda p: anp.array([p[0], 0.5]),
        np.linspace(0, min(3, steps / 5), steps + 1),
        energy,
        terminal=lambda u, p, at: u[0] * u[1],
    )


CASES = {
    "default": (66, {}),
    "any depth": (66, {"method": tb.MGRIT()}),
    "default, piggyback": (66, {"adjoint": "piggyback"}),
    "two levels": (61, {"method": tb.MGRIT(2, 4, "F")}),
    "three levels, piggyback": (43, {"method": tb.MGRIT(3, (4, 2)), "adjoint": "piggyback"}),
    "F-cycle, Anderson": (32, {"method": tb.MGRIT(4, 2, cycle="F"), "anderson": 2}),
    "ranks without a C-point": (40, {"method": tb.MGRIT(2, 16, "F")}),
    "Parareal": (50, {"method": tb.Parareal(8)}),
    "Parareal, piggyback": (23, {"method": tb.Parareal(3), "adjoint": "piggyback"}),
    "Sequential": (30, {"method": tb.Sequential()}),
    "checkpoints": (30, {"method": tb.Sequential(checkpoints=2)}),
    "one step": (1, {"method": tb.MGRIT()}),
    "five points": (4, {"method": tb.MGRIT(3, 2)}),
    "three points, Parareal": (2, {"method": tb.Parareal(2), "adjoint": "piggyback"}),
    "three points, checkpoints": (2, {"method": tb.Sequential(checkpoints=1)}),
}


def solved(comm, steps, options):
    seen = []
    result = tb.solve(
        pendulum(steps), P, comm=comm, on_state=lambda u, at: seen.append((at.index, u)), **options
    )
    names = ("objective", "grad", "grad_u0", "final", "iterations")
    found = {name: getattr(result, name) for name in names}
    return found | {"states": result.states(), "some": result.states([-1, 0]), "seen": seen}


def restarted(comm):
    problem = pendulum(35)
    first = tb.solve(problem, P, tb.MGRIT(2), comm=comm)
    recomputed = tb.solve(problem, P, tb.Sequential(checkpoints=2), comm=comm)
    alone = tb.solve(problem, P, tb.MGRIT(2))
    results = {
        "cold": first,
        "same method": tb.solve(problem, P, tb.MGRIT(2), comm=comm, guess=first),
        "other C-points": tb.solve(problem, P, tb.MGRIT(2, 5), comm=comm, guess=first),
        "from checkpoints": tb.solve(problem, P, tb.MGRIT(2), comm=comm, guess=recomputed),
        "from one process": tb.solve(problem, P, tb.MGRIT(2), comm=comm, guess=alone),
    }
    return {name: (r.history.state, r.iterations, r.grad) for name, r in results.items()}


@tb.step
def decay(u, p, at):
    return u / (1 - p * at.dt)


decay.def_adjoint(
    lambda u, p, at, bar: (bar / (1 - p * at.dt), at.dt * np.sum(u * bar) / (1 - p * at.dt) ** 2)
)
mean = tb.objective(lambda u, p, at: np.mean(u))
mean.def_adjoint(lambda u, p, at, bar: (np.full_like(u, bar / u.size), None))


def wide(size, steps):
    return tb.Problem(decay, np.ones(size), np.linspace(0, 1, steps + 1), terminal=mean)


def exact(steps, p=-1.0):
    return (1 - p / steps) ** -(steps + 1)


def peak_memory(comm):
    problem, peaks = wide(8000, 672), []
    for method in (tb.MGRIT(2, 8), tb.Sequential()):
        gc.collect()
        tracemalloc.start()
        tb.solve(problem, -1.0, method, comm=comm, rtol=1e-3)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return peaks


def halves(comm):
    """Two groups solve different problems, and one does so twice as often."""
    color = comm.rank % 2
    half = comm.Split(color, -comm.rank)
    for _ in range(1 + color):
        result = tb.solve(wide(3, 40 + color), -1.0, tb.MGRIT(2), comm=half)
    size = half.size
    half.Free()
    return result.grad, result.stats.ranks, size


def own_messages(comm):
    """Messages with the tags that a solve uses are under way, and a receive for any is open."""
    from mpi4py import MPI

    right, left = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size
    sends = [comm.isend((comm.rank, tag), right, tag) for tag in range(5)]
    first = tb.solve(wide(3, 40), -1.0, tb.MGRIT(2), comm=comm).grad
    received = [comm.recv(source=left, tag=tag) for tag in range(5)]
    MPI.Request.waitall(sends)
    comm.Barrier()
    request = comm.irecv()
    second = tb.solve(wide(3, 40), -1.0, tb.MGRIT(2), comm=comm).grad
    early = request.Test()
    comm.Barrier()
    comm.send("late", right)
    return first, second, received, early, request.wait()


def large_messages(comm):
    """The limit of a count of bytes is lowered from 2 GB to below the size of a state."""
    from mpi4py import MPI
    from mpi4py.util import pkl5

    isend, sent, limit = pkl5._isend, [], pkl5._bigmpi.blocksize

    def spy(comm, send, message, dest, tag):
        def watched(comm, buffer, dest, tag):
            sent.append((tag, memoryview(buffer[0]).nbytes, buffer[1]))
            return send(comm, buffer, dest, tag)

        pickled.append(len(pkl5._pickle_dumps(message)[0]))
        return isend(comm, watched, message, dest, tag)

    pickled, pkl5._isend, pkl5._bigmpi.blocksize = [], spy, 10_000
    try:
        result = tb.solve(wide(40_000, 14), -1.0, tb.MGRIT(2, 2), comm=comm)
        final = result.states(-1)
    finally:
        pkl5._isend, pkl5._bigmpi.blocksize = isend, limit
    counts = [count for _, _, count in sent if not isinstance(count, MPI.Datatype)]
    tags, sizes, _ = zip(*sent, strict=True)
    return result.grad, final[[0, -1]], max(tags), max(sizes), max(counts), max(pickled)


def many_solves(comm):
    """MPI hands out the lowest free handle, so a leak shows in that of a new communicator."""

    def handle():
        extra = comm.Dup()
        number = extra.py2f()
        extra.Free()
        return number

    problem, before = wide(1, 4), handle()
    for i in range(200):
        try:
            result = tb.solve(problem, np.nan if i % 4 == comm.rank == 1 else -1.0, comm=comm)
        except ValueError:
            continue
        result.states(0)
    after = handle()
    leaked = comm.Dup()
    with_leak = handle()
    leaked.Free()
    return before, after, with_leak, result.grad


def scenarios(comm):
    found = {name: partial(solved, comm, *case) for name, case in CASES.items()}
    functions = [restarted]
    functions += {3: [halves, own_messages, large_messages], 2: [many_solves]}.get(comm.size, [])
    functions += [peak_memory] * (comm.size in (1, 7))
    return found | {function.__name__: partial(function, comm) for function in functions}


@pytest.fixture(scope="module")
def on(mpirun):
    return cache(lambda size: launches.launch(mpirun, size, "test_mpi"))


@pytest.mark.parametrize("name", CASES)
def test_one_rank_equals_the_plain_loop(on, name):
    [found], problem = on(1)[name], pendulum(CASES[name][0])
    objective, grad, grad_u0 = loops.sequential(problem, P)
    assert_allclose(found["objective"], objective, rtol=1e-8)
    assert_allclose(found["grad"], grad, rtol=1e-7)
    assert_allclose(found["grad_u0"], grad_u0, rtol=1e-7)
    assert_allclose(found["states"], loops.states(problem, P), atol=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [2, 3, pytest.param(7, marks=pytest.mark.slow)])
def test_ranks_equal_one_rank(on, size, name):
    [expected], found = on(1)[name], on(size)[name]
    assert found[0]["iterations"] == expected["iterations"]
    for key in ("objective", "grad", "grad_u0", "final", "states"):
        scale = np.abs(expected[key]).max()
        assert_allclose(found[0][key], expected[key], rtol=0, atol=1e-12 * scale)
    for other in found:
        for key in ("objective", "grad", "grad_u0", "final", "states", "iterations"):
            assert_array_equal(other[key], found[0][key])
        assert_array_equal(other["some"], found[0]["states"][[-1, 0]])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_on_state_sees_each_point_once_and_in_order(on, size, name):
    found = on(size)[name]
    indices, states = zip(*(pair for rank in found for pair in rank["seen"]), strict=True)
    assert list(indices) == list(range(CASES[name][0] + 1))
    assert_array_equal(states, found[0]["states"])


@pytest.mark.parametrize("size", [2, 3, 7])
def test_a_result_is_a_guess_across_ranks(on, size):
    [expected], grad = on(1)["restarted"], loops.sequential(pendulum(35), P)[1]
    for found in on(size)["restarted"]:
        for name, (residuals, iterations, gradient) in found.items():
            assert iterations == expected[name][1]
            assert_allclose(gradient, grad, rtol=1e-7)
            assert name == "cold" or residuals[0] < 1e-4 * found["cold"][0][0]


def test_a_rank_stores_only_its_own_stretch(on):
    [alone] = np.array(on(1)["peak_memory"])
    assert (alone > 672 * 8000 * 8).all()
    assert (np.max(on(7)["peak_memory"], axis=0) < alone / 4).all()


def test_only_the_given_communicator_is_used(on):
    for rank, (grad, used, size) in enumerate(on(3)["halves"]):
        assert used == size == 2 - rank % 2
        assert grad == pytest.approx(exact(40 + rank % 2), rel=1e-8)


def test_the_users_messages_are_untouched(on):
    for rank, (first, second, received, early, late) in enumerate(on(3)["own_messages"]):
        assert first == second == pytest.approx(exact(40), rel=1e-8)
        assert received == [((rank - 1) % 3, tag) for tag in range(5)]
        assert (early, late) == (False, "late")


def test_messages_beyond_the_largest_count_go_as_buffers(on):
    for grad, final, tag, size, count, pickled in on(3)["large_messages"]:
        assert grad == pytest.approx(exact(14), rel=1e-8)
        assert_allclose(final, (1 + 1 / 14) ** -14, rtol=1e-8)
        assert size >= 320_000
        assert count <= 10_000
        assert pickled < 10_000
        assert tag <= 3


def test_200_solves_leak_no_communicator(on):
    for before, after, with_leak, grad in on(2)["many_solves"]:
        assert before == after != with_leak
        assert grad == pytest.approx(exact(4), rel=1e-8)


def test_one_process_needs_no_mpi_library():
    script = """
import sys
sys.modules["mpi4py"] = None  # importing it now fails
import tapebraid as tb
from test_mpi import wide

result = tb.solve(wide(3, 40), -1.0, comm=tb.world())
print(result.grad, len(result.states()))
"""
    command = [sys.executable, "-c", script]
    grad, count = subprocess.check_output(command, env=launches.importing_tests()).split()
    assert (float(grad), int(count)) == (pytest.approx(exact(40), rel=1e-8), 41)
