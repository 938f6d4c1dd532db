"""Ctrl-C ends a solve promptly, on one process and on real ranks, and the next solve works."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import threading
from functools import partial

import launches
import numpy as np
import pytest
from test_mpi_errors import GRAD, problem

import tapebraid as tb

pytestmark = pytest.mark.mpi

ENDLESS = """
import signal, sys, time
import numpy as np
import tapebraid as tb
from test_mpi_errors import problem

comm = tb.world()
signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGINT))

def hook(place, at):
    if place == "step" and at.level == 1 and at.index > 0:
        print("stepping", flush=True)
        time.sleep(0.1)

long = problem(hook, np.linspace(0, 1, 8001))
try:
    tb.solve(long, -1.0, tb.MGRIT(2), comm=comm)
except KeyboardInterrupt:
    if sys.argv[1] == "uncaught":
        raise
    grad = tb.solve(long, -1.0, tb.Sequential(), comm=comm).grad
    assert abs(grad - 48 / 8000 * (1 + 1 / 8000) ** -49) < 1e-14  # J is the 48th state
    print("solved again", flush=True)
"""


@contextlib.contextmanager
def started(*command):
    job = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=launches.importing_tests(),
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    )
    limit = threading.Timer(90, job.terminate)
    limit.start()
    with job:
        try:
            yield job
        finally:
            limit.cancel()
            job.terminate()


def interrupted(size, number, handling):
    """The output and the exit status of a solve that would take minutes, but for this signal."""
    launcher = ["mpiexec", "-n", str(size)] * (size > 1)
    with started(*launcher, sys.executable, "-c", ENDLESS, handling) as job:
        assert any("stepping" in line for line in job.stdout)
        job.send_signal(number)
        return job.communicate(timeout=60)[0], job.returncode


@pytest.mark.parametrize(("size", "number"), [(1, signal.SIGINT), (3, signal.SIGUSR1)])
def test_an_interrupt_can_be_caught(size, number):
    output, status = interrupted(size, number, "caught")
    assert (output.count("solved again"), status) == (size, 0), output


@pytest.mark.parametrize(("size", "number"), [(1, signal.SIGINT), (3, signal.SIGUSR1)])
def test_an_uncaught_interrupt_ends_the_job(size, number):
    output, status = interrupted(size, number, "uncaught")
    assert "KeyboardInterrupt" in output
    assert status != 0


def test_mpich_passes_ctrl_c_on_and_open_mpi_ends_the_job():
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    output, status = interrupted(3, signal.SIGINT, "caught")
    expected = (0, False) if "open-mpi" in version else (3, True)
    assert (output.count("solved again"), status == 0) == expected, output


def at_any_moment(comm):
    """Signals land anywhere, in the midst of messages too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    shared, kinds, timers = random.Random(0), [], []

    def hook(place, at):
        if place == "step" and not timers and comm.rank == target:
            timers.append(threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)))
            timers[0].start()

    endless = problem(hook, np.linspace(0, 1, 7))
    for _ in range(40):
        target = shared.randrange(comm.size)
        delay = shared.uniform(0, 0.02)
        try:
            tb.solve(endless, -1.0, Never(), comm=comm, guess=0.0, max_iter=10**9)
        except BaseException as error:
            kinds.append(type(error))
        timers.clear()
    restored = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return kinds, restored, tb.solve(problem(), -1.0, comm=comm).grad


class Never(tb.Method):
    """Spends most of its time on messages, and gets no nearer."""

    def spacing(self, steps):
        return 1

    def iterate(self, grid, u):
        return u


def own_handler(comm):
    """A handler that only takes note is left in place, and the solve goes on."""
    noted = []
    signal.signal(signal.SIGINT, lambda *arguments: noted.append(True))

    def hook(place, at):
        if place == "step" and not noted:
            signal.raise_signal(signal.SIGINT)

    return tb.solve(problem(hook), -1.0, tb.Sequential(), comm=comm).grad, noted


def scenarios(comm):
    return {f.__name__: partial(f, comm) for f in (at_any_moment, own_handler)}


@pytest.fixture(scope="module")
def outcomes(mpirun):
    return launches.launch(mpirun, 3, "test_interrupts")


def test_ctrl_c_on_one_rank_at_any_moment_reaches_all(outcomes):
    for kinds, restored, grad in outcomes["at_any_moment"]:
        assert kinds == [KeyboardInterrupt] * 40
        assert restored
        assert grad == pytest.approx(GRAD, rel=1e-8)


def test_a_handler_of_the_users_own_is_kept(outcomes):
    assert outcomes["own_handler"] == [(pytest.approx(GRAD, rel=1e-10), [True])] * 3


def test_ctrl_c_ends_the_job_though_a_rank_does_not_answer(mpirun):
    script = """
        import signal, time
        import tapebraid as tb
        import tapebraid._comm.interrupts
        from test_mpi_errors import problem

        signal.signal(signal.SIGINT, signal.default_int_handler)
        tapebraid._comm.interrupts.GRACE_SECONDS = 0.3
        comm = tb.world()

        def hook(place, at):
            if place == "u0":
                time.sleep(600) if comm.rank else signal.raise_signal(signal.SIGINT)

        tb.solve(problem(hook), -1.0, comm=comm)
    """
    job = mpirun(2, script, check=False, timeout=60)
    assert job.returncode != 0
    assert "KeyboardInterrupt" in job.stderr
