"""An error on one real MPI rank is raised on all, and leaves them fit to solve again."""

import errno
import itertools
import threading
import time
from functools import partial

import launches
import numpy as np
import pytest

import tapebraid as tb

SIZE, STEPS = 3, 48
T = np.linspace(0, 1, STEPS + 1)
GRAD = (1 + 1 / STEPS) ** -(STEPS + 1)


def problem(hook=lambda place, at: None, t=T):
    """u' = p u and J = u(1). Each function first calls `hook`, and adds what it returns."""

    def called(place, at=None):
        return hook(place, at) or 0.0

    step = tb.step(lambda u, p, at: called("step", at) + u / (1 - p * at.dt))
    objective = tb.objective(lambda u, p, at: called("objective", at) + u * (at.index == STEPS))
    objective.def_adjoint(lambda u, p, at, bar: (bar * (at.index == STEPS), None))

    @step.def_adjoint
    def _(u, p, at, bar):
        q = 1 / (1 - p * at.dt)
        return called("adjoint", at) + q * bar, at.dt * q**2 * u * bar

    return tb.Problem(step, (lambda p: called("u0") + 1.0, lambda p, bar: 0.0), t, objective)


class TwoArguments(Exception):
    def __init__(self, code, *, where):
        super().__init__(f"boom {code} in {where}")
        self.code = code


class OwnNew(RuntimeError):
    def __new__(cls, a, b):
        return super().__new__(cls)

    def __str__(self):
        return "boom, whatever the arguments"


class Unpicklable(Exception):
    def __init__(self):
        super().__init__("boom")
        self.lock, self.code = threading.Lock(), 7


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no text")


class Final(KeyError):
    def __init_subclass__(cls):
        raise TypeError("no subclasses")


def local_class():
    class Local(ValueError):
        pass

    return Local


def only_here():
    return type("OnlyHere", (ZeroDivisionError, LookupError), {})("boom")


LOCAL, LATER_NAMESAKE = local_class(), local_class()
# What to raise, and the classes by which every rank must be able to catch it.
ERRORS = {
    "ValueError": (lambda: ValueError("boom"), [ValueError]),
    "KeyError": (lambda: KeyError("boom"), [KeyError]),
    "OSError": (lambda: OSError(errno.ENOENT, "boom", "data.h5"), [FileNotFoundError]),
    "AssertionError": (lambda: AssertionError("boom"), [AssertionError]),
    "Unicode": (lambda: UnicodeDecodeError("ascii", b"\xff", 0, 1, "boom"), [UnicodeDecodeError]),
    "LinAlgError": (lambda: np.linalg.LinAlgError("boom"), [np.linalg.LinAlgError]),
    "ConvergenceError": (lambda: tb.ConvergenceError("boom", lambda: 0), [tb.ConvergenceError]),
    "two arguments": (lambda: TwoArguments(7, where="cell"), [TwoArguments]),
    "own __new__": (lambda: OwnNew(1, 2), [OwnNew]),
    "unpicklable": (Unpicklable, [Unpicklable]),
    "unprintable": (Unprintable, [Unprintable]),
    "final": (lambda: Final("boom"), [KeyError]),
    "local": (lambda: LOCAL("boom"), [LOCAL]),
    "unknown elsewhere": (only_here, [ZeroDivisionError, LookupError]),
    "KeyboardInterrupt": (lambda: KeyboardInterrupt("boom"), [KeyboardInterrupt]),
    "SystemExit": (lambda: SystemExit(7), [SystemExit]),
}
PLACES = ["step", "adjoint", "objective", "on_state", "guess", "u0"]
CULPRITS = [(0,), (1,), (2,), (1, 2), (0, 1, 2)]
METHODS = {"given": tb.MGRIT(2, 2), "open": tb.MGRIT(), "sequential": tb.Sequential()}
# Every place meets every culprit and method, while the classes take turns.
CASES = [
    (*case, name)
    for case, name in zip(
        itertools.product(PLACES, CULPRITS, METHODS), itertools.cycle(ERRORS), strict=False
    )
] + [("step", (1,), "open", name) for name in ERRORS]
# Python makes a RuntimeError of this one wherever it passes through a generator.
ERRORS["StopIteration"] = (lambda: StopIteration("boom"), [StopIteration])
CASES = [*dict.fromkeys(CASES), ("on_state", (1,), "sequential", "StopIteration")]


def attempt(solve):
    try:
        solve()
    except BaseException as error:
        return error
    return None


def failing(comm, place, culprits, method, name):
    make, kinds = ERRORS[name]
    armed = comm.rank in culprits

    def the_fault(here, at):
        # A point well inside this rank's stretch is reached in the thick of the solve.
        if armed and here == place and (at is None or at.index == 16 * comm.rank + 6):
            raise make()

    solve = partial(
        tb.solve,
        problem(the_fault),
        -1.0,
        comm=comm,
        guess=(lambda t: the_fault("guess", None) or 1.0) if place == "guess" else None,
        on_state=lambda u, at: the_fault("on_state", at),
    )
    error = attempt(partial(solve, METHODS[method]))
    armed = False
    again = method if (place, culprits) == ("adjoint", (1,)) else "sequential"  # the quickest
    return {
        "caught": all(isinstance(error, kind) for kind in kinds),
        "text": "" if type(error) is Unprintable else str(error),
        "code": getattr(error, "code", None) or getattr(error, "errno", None),
        "again": solve(METHODS[again]).grad,
    }


def not_finite(comm, place, method):
    def nan(here, at):
        return np.nan if here == place and comm.rank == 1 and at.index == 22 else 0.0

    error = attempt(lambda: tb.solve(problem(nan), -1.0, METHODS[method], comm=comm))
    return type(error), str(error)


def backing_off(comm, name):
    """Only the last rank fails, and only on the coarsest of three levels."""

    def coarse(here, at):
        if here == "step" and at.level == 2 and comm.rank == SIZE - 1:
            raise ERRORS[name][0]()

    result = tb.solve(problem(coarse), -1.0, tb.MGRIT(coarsening=2), comm=comm)
    return result.grad, result.method.levels, result.notes, result.history


def busy_neighbours(comm):
    """Rank 1 fails while the others have minutes of work ahead."""
    slow, steps = False, []

    def hook(here, at):
        if slow and here == "step":
            if comm.rank == 1:
                raise ValueError("boom")
            steps.append(at.index)
            time.sleep(0.05)

    def guess(t):
        nonlocal slow
        slow = t > 0
        return 1.0

    long = problem(hook, np.linspace(0, 1, 6001))
    error = attempt(lambda: tb.solve(long, -1.0, tb.MGRIT(2), comm=comm, guess=guess))
    return type(error), len(steps)


DIFFERENT = {
    "p": {"p": np.nextafter(-1.0, 0)},
    "t": {"problem": problem(t=2 * T)},
    "t ": {"problem": problem(t=T[:-1])},
    "method": {"method": tb.Parareal(4)},
    "An option": {"rtol": 1e-5},
    "guess": {"guess": 1.0},
}


def differing(comm, name):
    arguments = {"problem": problem(), "p": -1.0} | (DIFFERENT[name] if comm.rank == 2 else {})
    error = attempt(lambda: tb.solve(**arguments, comm=comm))
    return type(error), str(error)


def unconverged(comm):
    error = attempt(lambda: tb.solve(problem(), -1.0, tb.MGRIT(3), comm=comm, max_iter=1))
    return type(error), error.result.states().shape


def before_an_inner_solve(comm):
    """As in an optimiser: one rank fails between solves, while the others start the next."""

    def run():
        with tb.Tape(comm):
            if comm.rank == 1:
                raise KeyError("boom")
            tb.solve(problem(), -1.0, comm=comm)

    return isinstance(attempt(run), KeyError), tb.solve(problem(), -1.0, comm=comm).grad


NAN_CASES = list(itertools.product(["step", "adjoint", "objective"], ["given", "open"]))
BACK_OFF = ["LinAlgError", "local", "KeyError", "unpicklable"]


def scenarios(comm):
    calls = [(failing, *case) for case in CASES] + [(not_finite, *case) for case in NAN_CASES]
    calls += [(backing_off, name) for name in BACK_OFF] + [(differing, n) for n in DIFFERENT]
    calls += [(busy_neighbours,), (unconverged,), (before_an_inner_solve,)]
    return {(f.__name__, *arguments): partial(f, comm, *arguments) for f, *arguments in calls}


@pytest.fixture(scope="module")
def outcomes(mpirun):
    return launches.launch(mpirun, SIZE, "test_mpi_errors")


@pytest.mark.parametrize(("place", "culprits", "method", "name"), CASES, ids=str)
def test_an_error_is_raised_on_every_rank(outcomes, place, culprits, method, name):
    found = outcomes["failing", place, culprits, method, name]
    told = [each["text"] for each in found if "Raised on rank" in each["text"]]
    assert len(told) >= SIZE - 1
    for text in told:
        assert any(f"Raised on rank {rank}:" in text for rank in culprits)
        assert "in the_fault" in text
        assert "boom" in text.splitlines()[0] or name in ("unprintable", "SystemExit")
    assert len({each["code"] for each in found}) == 1
    for each in found:
        assert each["caught"]
        assert each["again"] == pytest.approx(GRAD, rel=1e-8)


@pytest.mark.parametrize(("place", "method"), NAN_CASES)
def test_nan_on_one_rank_is_raised_on_all(outcomes, place, method):
    for kind, text in outcomes["not_finite", place, method]:
        assert kind is tb.NonFiniteError
        assert "at index 22" in text
        assert "rank 1" in text


@pytest.mark.parametrize("name", BACK_OFF)
def test_all_ranks_back_off_together(outcomes, name):
    first, *others = outcomes["backing_off", name]
    assert first[0] == pytest.approx(GRAD, rel=1e-8)
    assert first[1] == 2
    assert "boom" in first[2][-1]
    assert others == [first] * (SIZE - 1)


def test_busy_ranks_are_stopped(outcomes):
    for kind, steps in outcomes["busy_neighbours",]:
        assert kind is ValueError
        assert steps < 500  # of the 2000 that each rank owns


@pytest.mark.parametrize("name", DIFFERENT)
def test_arguments_that_differ_are_refused_on_all_ranks(outcomes, name):
    for kind, text in outcomes["differing", name]:
        assert kind is ValueError
        assert text.startswith(f"{name.strip()} differs between rank 0 and rank 2")


def test_every_rank_gets_the_last_iterate(outcomes):
    assert outcomes["unconverged",] == [(tb.ConvergenceError, (STEPS + 1,))] * SIZE


def test_an_error_stops_ranks_that_are_starting_an_inner_solve(outcomes):
    assert outcomes["before_an_inner_solve",] == [(True, pytest.approx(GRAD, rel=1e-8))] * SIZE


def test_an_uncaught_error_ends_the_job(mpirun):
    script = """
        import tapebraid as tb
        from test_mpi_errors import problem

        def hook(place, at):
            if place == "adjoint" and at.index == 22:
                raise KeyError("boom")

        tb.solve(problem(hook), -1.0, comm=tb.world())
        print("went on")
    """
    job = mpirun(SIZE, script, check=False, timeout=60)
    assert job.returncode == 1
    assert "KeyError: 'boom'" in job.stderr
    assert "went on" not in job.stdout


def test_a_collective_call_on_one_rank_gives_an_error_or_a_reminder(mpirun):
    run = mpirun(
        2,
        """
        import contextlib, io, tapebraid as tb
        from tapebraid._comm import mpi

        comm = tb.world()
        problem = tb.Problem(lambda u, p, at: p * u, 1.0, [0, 1, 2])
        result = tb.solve(problem, 0.5, comm=comm)
        try:
            result.states() if comm.rank == 0 else tb.solve(problem, 0.5, comm=comm)
        except tb.TapebraidError as error:
            assert "Rank 0 is at result.states, but rank 1 is at tb.solve" in str(error)
        else:
            raise AssertionError

        class Stderr(io.StringIO):
            def flush(self):
                comm.send(self.getvalue(), 1)

        mpi._REMINDER_SECONDS = 0.0
        if comm.rank == 1:  # comes only once rank 0 has missed it
            print(comm.recv(source=0))
        with contextlib.redirect_stderr(Stderr()) if comm.rank == 0 else contextlib.nullcontext():
            assert result.states(-1) == 0.25
        """,
    )
    assert "rank 0 is still waiting for the others at result.states" in run.stdout
