"""The entry point: from a problem and its parameters to states, objective and gradient."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from tapebraid._arguments import Default, default, whole_number
from tapebraid._checks import audit, suite
from tapebraid._comm.channel import connect
from tapebraid._comm.cores import share_of_cores
from tapebraid._driver import attempts
from tapebraid._driver.guess import Guess
from tapebraid._driver.iteration import Iteration, Outcome
from tapebraid._driver.log import Log, progress_bar
from tapebraid._driver.result import Result
from tapebraid._driver.settings import Settings, default_rtol
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import BareFormError, ConvergenceError
from tapebraid._methods.method import Method
from tapebraid._model.bound import Setup
from tapebraid._model.integers import holding_integers
from tapebraid._model.problem import Problem
from tapebraid._planning.fastest import ITERATIVE, default_method

_MAX_ITER, _FROZEN, _NO_ANDERSON = map(default, (100, "frozen", 0))


@holding_integers
@audit.retrying
def solve(
    problem: Problem,
    p: Any,
    method: Method | None = None,
    *,
    comm: Any = None,
    gradient: bool = True,
    guess: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iter: int = _MAX_ITER,
    adjoint: str = _FROZEN,
    anderson: int = _NO_ANDERSON,
    threads: int | None = None,
    check: bool = True,
    strict: bool = True,
    on_state: Callable[[Any, TimePoint], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve for the states, the objective J and its gradient. Collective.

    Parameters
    ----------
    problem : Problem
    p : number, array, or a dict, tuple or list of these
        The parameters, the same on every rank.
    method : Method, optional
        By default, the one expected to be fastest; ``result.notes`` says why. But ``MGRIT()``
        if `adjoint`, `anderson` or `max_iter` is set, or `rtol` is 0.
    comm : mpi4py communicator, optional
        The ranks to spread time over. None is this process alone.
    gradient : bool
    guess : state, callable ``t -> state``, or Result, optional
        By default, one sweep of the coarsest grid. A result brings its adjoint too.
    rtol, atol : float
        State and adjoint each need a residual of at most ``atol + rtol * norm``. Unless `rtol`
        is 0, J and each entry of the states and the gradient also need an estimated relative
        error of at most `rtol`, or one at the level of round-off; for a state, an error below
        `atol` passes too. None is 1e-8 for float64 and 1e-4 for float32.
    max_iter : int
        The most iterations, 100 by default; when frozen, for state and adjoint each.
    adjoint : {"frozen", "piggyback"}
        Converge the state and then replay a tape (the default), or update both in each iteration.
    anderson : int
        The depth of Anderson acceleration of both iterations; 0, the default, is off.
    threads : int, optional
        For compiled steps. By default, this process's share of the cores that it may use.
    check : bool
        False skips the first-use tests of derivatives, for a surrogate gradient or a step that is
        inexact on purpose. Shapes and NaN are still checked.
    strict : bool
        If False, return the last iterate in place of raising `ConvergenceError`.
    on_state : callable ``(u, at)``, optional
        Called for each time point of the solution, in order, on the rank that owns it.
    progress : bool, optional
        Show a progress bar on rank 0. By default on a terminal, in a notebook or under mpiexec.

    Returns
    -------
    Result

    Raises
    ------
    ConvergenceError, NonFiniteError, AdjointError, BatchError
        On every rank, as is any error from your own functions.
    """
    started = time.perf_counter()
    # Overflow on a coarse level is handled, and every result is checked: warnings only mislead.
    quiet: dict[str, Any] = {kind: "ignore" for kind, now in np.geterr().items() if now == "warn"}
    with connect(comm, "tb.solve") as channel, np.errstate(**quiet):
        with channel.together():
            _check(method, on_state)
            if threads is None:
                threads = share_of_cores(channel.size, channel.placements)
            setup = Setup(problem, p, channel, whole_number(threads, "threads", 1), kernels=False)
            rtol = default_rtol(setup.space.eps) if rtol is None else rtol
            gradient = bool(gradient) and setup.has_objective
            options: tuple[Any, ...] = max_iter, adjoint, anderson
            is_tuned = not (rtol and all(isinstance(x, Default) for x in options))
            max_iter, adjoint, anderson = (getattr(x, "plain", x) for x in options)
            settings = Settings(gradient, rtol, atol, max_iter, adjoint, anderson, bool(check))
            method = ITERATIVE if method is None and is_tuned else method
            channel.require_same(**{"An option": [settings]}, method=[method is None])
            first = Guess(guess, setup)
            setup.add_kernels()
            if method is None:
                method = default_method(setup.pilot, gradient=gradient, rtol=rtol, rest=first.rest)
            methods = [method, *attempts.candidates(method, setup.timeline.steps)]
            channel.require_same(method=[_fingerprint(each, setup) for each in methods])
            audit.before(setup)
            suite.before(setup, gradient=gradient, check=settings.check)
            elapsed = time.perf_counter() - started - channel.waited
            setup.serial_seconds = elapsed - setup.model.compile_seconds
            log = Log(progress_bar(progress, channel.rank, "solve", unit=" passes"))
        with closing(log), setup.reusing_memory():
            try:
                iteration, outcome = _run(setup, method, settings, first, log, strict)
            except BareFormError:
                suite.forbid_bare(setup)
                log.restart()
                iteration, outcome = _run(setup, method, settings, first, log, strict)
        converged = outcome is Outcome.CONVERGED
        with channel.together():
            if on_state is not None and (converged or not strict):
                _report_states(iteration, on_state)
            result = Result(iteration, log, converged, comm, started, method)
    if strict and not converged:
        raise ConvergenceError(attempts.failure(iteration, outcome), result)
    return result


def _run(
    setup: Setup, method: Method, settings: Settings, guess: Guess, log: Log, strict: bool
) -> tuple[Iteration, Outcome]:
    iteration, outcome = attempts.run(setup, method, settings, guess, log)
    converged, states = outcome is Outcome.CONVERGED, iteration.forward.states
    if converged or not strict:
        with audit.withdrawing(setup), setup.channel.together():
            start = time.perf_counter()
            audit.after(setup, states, iteration.forward.final)
            if converged:
                suite.after(setup, states, gradient=settings.gradient, check=settings.check)
            setup.serial_seconds += time.perf_counter() - start
    return iteration, outcome


def _check(method: Any, on_state: Any) -> None:
    if on_state is not None and not callable(on_state):
        raise TypeError(f"on_state must be a function (u, at), not {on_state!r}.")
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be an instance such as tb.MGRIT(), tb.Parareal(slices=8) or "
            f"tb.Sequential(), not {method!r}."
        )


def _fingerprint(method: Method, setup: Setup) -> list[Any]:
    """What is known of a method by value. Other attributes may rightly differ between ranks."""
    plain = (type(None), bool, int, float, str, tuple)
    options = vars(method).values() if type(method).__module__.startswith("tapebraid.") else ()
    simple = [value for value in options if isinstance(value, plain)]
    return [type(method).__name__, method.spacing(setup.timeline.steps), simple]


def _report_states(iteration: Iteration, on_state: Callable[[Any, TimePoint], object]) -> None:
    setup = iteration.scheme.setup
    for index, state in setup.channel.watch(iteration.forward.states.in_order()):
        [(_, times)] = setup.timeline.for_objective(range(index, index + 1))
        on_state(setup.space.value(state), next(times.points()))
