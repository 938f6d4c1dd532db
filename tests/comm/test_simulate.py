"""`tb.simulate`: its clocks, its errors, and its communicator wherever one is taken.

Networks take whole seconds or more here, so that the ranks' own work cannot change a count of hops.
"""

import gc
import signal
import threading
import time

import numpy as np
import pytest
from diffusion import U0, P, answer, assert_right, heat
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._comm.transport import Lane

HOP = 1000.0
METHOD = tb.Parareal(8, coarse="chebyshev")


def send(comm, message, dest):
    comm.post(message, dest, Lane.DATA)


def receive(comm, source):
    return comm.wait(source, Lane.DATA, alert=False)


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def relay(comm, message=None, work=lambda: None):
    """Each rank in turn does its work, and passes the message on."""
    if comm.rank:
        message = receive(comm, comm.rank - 1)
    work()
    if comm.rank + 1 < comm.size:
        send(comm, message, comm.rank + 1)


@pytest.mark.parametrize("ranks", [1, 2, np.int64(7), 300])
def test_each_rank_is_called_once_and_the_first_gives_the_value(ranks):
    seen = []

    def work(comm):
        seen.append((comm.rank, comm.size, comm.Get_rank(), comm.Get_size()))
        return f"from {comm.rank}"

    value, seconds = tb.simulate(ranks, work, latency=HOP)
    assert value == "from 0" and type(seconds) is float and 0 <= seconds < HOP
    assert sorted(seen) == [(rank, ranks, rank, ranks) for rank in range(ranks)]


# The network


@pytest.mark.parametrize("ranks", [1, 2, 9])
def test_latencies_add_up_until_the_last_rank_ends(ranks):
    assert tb.simulate(ranks, relay, latency=HOP)[1] // HOP == ranks - 1


def test_messages_travel_at_the_same_time_and_keep_their_order():
    def work(comm):
        if comm.rank == 0:
            return [receive(comm, source) for source in (3, 1, 2) for _ in range(2)]
        send(comm, comm.rank, 0)
        return send(comm, -comm.rank, 0)

    value, seconds = tb.simulate(4, work, latency=HOP)
    assert (value, seconds // HOP) == ([3, -3, 1, -1, 2, -2], 1)


def test_an_early_message_does_not_set_a_clock_back():
    def work(comm):
        if comm.rank == 0:
            send(comm, None, 3)
        relay(comm)
        if comm.rank == 3:
            receive(comm, 0)

    assert tb.simulate(4, work, latency=HOP)[1] // HOP == 3


MEGABYTE = {
    "array": np.zeros(125_000),
    "strided": np.zeros(250_000)[::2],
    "Fortran order": np.zeros((500, 250), order="F"),
    "nest": {"a": np.zeros(125_000, "f4"), "b": [bytes(500_000)]},
}


@pytest.mark.parametrize("name", MEGABYTE)
def test_bytes_take_their_time_on_top_of_the_latency(name):
    _, seconds = tb.simulate(
        3, lambda comm: relay(comm, MEGABYTE[name]), latency=2 * HOP, bandwidth=1e6 / (5 * HOP)
    )
    assert seconds // HOP == 2 * (2 + 5)


# The processor


def test_work_counts_and_adds_up_along_messages():
    assert tb.simulate(3, lambda comm: relay(comm, work=lambda: burn(0.02)), latency=0)[1] >= 0.06


def test_work_after_the_last_message_of_any_rank_counts():
    assert tb.simulate(3, lambda comm: burn(0.03 * (comm.rank == 1)))[1] >= 0.03


def test_work_of_a_thread_that_a_rank_starts_counts():
    def on_thread():
        thread = threading.Thread(target=burn, args=(0.03,))
        thread.start()
        thread.join()

    assert tb.simulate(2, lambda comm: relay(comm, work=on_thread), latency=0)[1] >= 0.059


def test_neither_sleep_nor_the_work_of_other_ranks_counts():
    """The bound is in processor time, of which a busy machine adds as much to either side."""
    start = time.process_time()
    _, seconds = tb.simulate(4, lambda comm: (burn(0.03), time.sleep(0.1)))
    assert 0.03 <= seconds <= time.process_time() - start - 3 * 0.03


# Errors


@pytest.fixture
def nothing_left_running():
    threads, callbacks = set(threading.enumerate()), list(gc.callbacks)
    yield
    assert set(threading.enumerate()) <= threads
    assert gc.callbacks == callbacks
    assert tb.simulate(2, relay, latency=HOP)[1] // HOP == 1


@pytest.mark.usefixtures("nothing_left_running")
@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.parametrize("error", [KeyError("boom"), SystemExit(3)], ids=repr)
def test_an_error_is_raised_and_not_the_deadlock_that_follows(rank, error):
    def work(comm):
        if comm.rank == rank:
            raise error
        tb.solve(heat(), P, METHOD, comm=comm)

    with pytest.raises(type(error)) as caught:
        tb.simulate(3, work)
    assert caught.value is error


@pytest.mark.usefixtures("nothing_left_running")
def test_a_cycle_of_waiting_ranks_is_reported():
    def work(comm):
        with tb.Tape(comm) as tape:
            tape.recv(source=(comm.rank + 1) % 3)

    with pytest.raises(tb.TapebraidError, match="Deadlock: rank . waits for a value from rank"):
        tb.simulate(3, work)


@pytest.mark.usefixtures("nothing_left_running")
@pytest.mark.parametrize("absent", [0, 2])
def test_a_rank_that_leaves_out_a_solve_is_reported(absent):
    with pytest.raises(tb.TapebraidError, match=f"rank {absent}"):
        tb.simulate(3, lambda comm: comm.rank == absent or tb.solve(heat(), P, comm=comm))


@pytest.mark.usefixtures("nothing_left_running")
@pytest.mark.parametrize("ranks", [1, 3])
def test_ctrl_c_stops_all_ranks(ranks):
    main, calls = threading.main_thread().ident, []

    @tb.step(compile=False)
    def step(u, p, at):
        calls.append(at.index)
        if len(calls) == 50:
            signal.pthread_kill(main, signal.SIGINT)
        time.sleep(0.002)
        return u * p

    problem = tb.Problem(step, 1.0, np.arange(1001.0))
    with pytest.raises(KeyboardInterrupt):
        tb.simulate(ranks, lambda comm: tb.solve(problem, 1.0, tb.Sequential(), comm=comm))
    assert len(calls) < 1000


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("ranks", x) for x in (0, -1, 2.5, "4", None, 4097)),
        *(("latency", x) for x in (-1, np.nan, np.inf, "1", None)),
        *(("bandwidth", x) for x in (0, -1, np.nan, "1", None)),
        ("function", 3),
    ],
)
def test_bad_arguments(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        tb.simulate(**{"ranks": 2, "function": relay, name: value})


# The communicator


@pytest.mark.parametrize("method", [None, tb.Sequential(), METHOD], ids=repr)
def test_solve_states_and_save(method, tmp_path):
    def work(comm):
        result = tb.solve(heat(), P, method, comm=comm)
        result.save(tmp_path / "run.npz")
        return result, result.states()

    (result, states), seconds = tb.simulate(4, work, latency=HOP)
    assert_right(result)
    assert_allclose(states, answer()[1], rtol=1e-8)
    assert seconds > 3 * HOP
    assert_right(tb.solve(heat(), P, METHOD, guess=tb.load(tmp_path / "run.npz")))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("call", ["states", "save", "solve"])
def test_a_collective_call_after_the_end_works_or_says_why_not(ranks, call, tmp_path):
    (result, comm), _ = tb.simulate(ranks, lambda c: (tb.solve(heat(), P, METHOD, comm=c), c))
    calls = {
        "states": result.states,
        "save": lambda: result.save(tmp_path / "run.npz"),
        "solve": lambda: tb.solve(heat(), P, comm=comm),
    }
    try:
        calls[call]()
    except BaseException as error:  # A KeyboardInterrupt would otherwise end pytest.
        assert isinstance(error, Exception) and "simulate" in str(error), repr(error)


def test_ranks_do_not_share_the_arrays_of_their_results():
    results = []
    tb.simulate(3, lambda comm: results.append(tb.solve(heat(), P, METHOD, comm=comm)))
    for array in (results[0].grad, results[0].grad_u0, results[0].final):
        array[:] = 0
    assert_right(results[1])
    assert_right(results[2])


def test_minimize():
    data = answer()[1][::16]
    t = heat().t
    problem = tb.Problem(heat().step, U0, t, tb.least_squares(t, t[::16], data))
    best, _ = tb.simulate(3, lambda comm: tb.minimize(problem, 1.1 * P, gtol=1e-8, comm=comm))
    assert_allclose(best.p, P, rtol=1e-5)


def test_fit():
    step, t = tb.ode(lambda t, y, p: -p * y), np.array([0.2, 0.5, 1.0])
    runs = [tb.Experiment(y0, t, y0 * np.exp(-0.7 * t)) for y0 in (1.0, 2.0, 3.0)]
    best, _ = tb.simulate(2, lambda comm: tb.fit(step, runs, 1.0, comm=comm))
    assert best.converged and best.p == pytest.approx(0.7, rel=1e-5)
    assert best.predict([2.0]) == pytest.approx(np.exp(-1.4), rel=1e-5)


def test_tape():
    product = tb.objective(compile=False)(lambda u, p, at: p * u * u)

    def work(comm):
        with tb.Tape(comm) as tape:
            p, u = tape.parameter(2.0), tape.state(1.0 + comm.rank)
            tape.send(u, dest=(comm.rank + 1) % 3)
            v = tape.recv(source=(comm.rank - 1) % 3)
            total = tape.allreduce(product(v, p, tb.TimePoint(0.0, 1.0)))
        return tape.gradient(total, (u, p))

    assert tuple(tb.simulate(3, work)[0]) == (4.0, 1.0 + 4 + 9)
