"""The entry point: from a problem and its parameters to states, objective and gradient."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any

import numpy as np

from tapebraid._checks import suite
from tapebraid._checks.restarts import noting_disproofs, restarting
from tapebraid._checks.subjects import Found
from tapebraid._comm.channel import Channel, connect
from tapebraid._comm.cores import SIMULATED_RANKS, share_of_cores
from tapebraid._comm.failure import failed_level
from tapebraid._driver.forward import NO_GRADIENT, forward
from tapebraid._driver.guess import Guess
from tapebraid._driver.log import Log, progress_bar
from tapebraid._driver.memory import refuse_early
from tapebraid._driver.options import FROZEN, MAX_ITER, NO_ANDERSON, Goal, Request
from tapebraid._driver.result import Result
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solution import Solution
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import ConvergenceError
from tapebraid._methods.method import Method
from tapebraid._model.bound import BoundProblem
from tapebraid._model.held_integers import holding_integers
from tapebraid._model.inputs import Inputs
from tapebraid._model.problem import Problem
from tapebraid._planning.fastest import make_plan
from tapebraid._vectors.tree import Tree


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
    max_iter: int = MAX_ITER,
    adjoint: str = FROZEN,
    anderson: int = NO_ANDERSON,
    threads: int | None = None,
    check: bool = True,
    strict: bool = True,
    on_state: Callable[[Any, TimePoint], object] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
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
    memory : number, optional
        The most bytes that a rank may spend on stored states; the others are computed again. By
        default a small trajectory is kept whole, and of a large one about 2√N states, or fewer if
        the process is short of memory. About 15 states for the work itself come on top.

    Returns
    -------
    Result

    Raises
    ------
    ConvergenceError, NonFiniteError, AdjointError, BatchError
        On every rank, as is any error from your own functions.
    MemoryError
        Before the first step, if `memory` or the process's own is too little.
    """
    options = rtol, atol, max_iter, adjoint, anderson, threads, check, strict, on_state, progress
    request = Request(method, comm, gradient, guess, *options, memory)
    return solve_for(problem, p, request)


def solve_for(problem: Problem, p: Tree, request: Request) -> Result:
    """`solve`, for the parts of the library that may also ask for other seeds or for `reverse`."""
    return _solve(problem, p, request, comm=request.comm)


@holding_integers
@restarting
def _solve(problem: Problem, p: Tree, request: Request, *, comm: Any) -> Result:
    log = Log()
    with connect(comm, "tb.solve") as channel, _without_warnings():
        with channel.together():
            bound, goal, guess = _bind(problem, p, request, channel)
            plan = make_plan(
                bound,
                request.method,
                gradient=goal.gradient or goal.reversible,
                rtol=goal.rtol,
                iterative=request.asks_to_iterate,
                cooldown=guess.cooldown,
                earlier=guess.plan,
            )
            suite.before(bound, _tests(goal))
            log.bar = progress_bar(request.progress, channel.rank, "solve", unit=" passes")

        with closing(log), noting_disproofs(bound):
            solution = forward(bound, goal, plan, guess, log)
            with channel.together():
                if solution.failure is None or not goal.strict:
                    _verify(solution, goal)
                    if request.on_state is not None:
                        channel.allreduce(0)  # No state is reported if any rank has found a fault.
                        log.close()
                        _report_states(solution, request.on_state)
                result = Result(solution, plan, log, comm)
    if solution.failure is not None and goal.strict:
        raise ConvergenceError(solution.failure, result)
    return result


def _bind(
    problem: Problem, p: Tree, request: Request, channel: Channel
) -> tuple[BoundProblem, Goal, Guess]:
    """Check every argument, and only then trace the functions."""
    request.check_types()
    inputs = Inputs(problem, p)
    has_objective = problem.objective is not None or problem.terminal is not None
    goal = Goal.of(request, inputs.space.eps, has_objective)
    guess = Guess.of(request.guess, inputs)
    channel.require_same(**{"An option": [goal]}, guess=guess.form)
    # A simulated rank stands for one core.
    own = 1 if SIMULATED_RANKS.get() else None
    threads = request.threads or own or share_of_cores(channel.size, channel.placements)
    refuse_early(inputs, request, goal, channel.size)
    return BoundProblem(inputs, channel, int(threads), request.budget), goal, guess


def _verify(solution: Solution, goal: Goal) -> None:
    """Hold the traces to the functions, and test hand-written derivatives, on the states found."""
    found = Found(solution.states, solution.final, solution.total)
    suite.after(solution.bound, found, _tests(goal), converged=solution.failure is None)


def solve_with_seeds(problem: Problem, p: Tree, request: Request, seeds: Seeds) -> Result:
    """A new solve whose `grad` is what `reverse` would give, for when that cannot be used."""
    anew = replace(request, gradient=True, seeds=seeds, reversible=False, on_state=None)
    result = solve_for(problem, p, anew)
    if result.grad_u0 is None:
        raise ConvergenceError(NO_GRADIENT, result)
    return result


def reverse(problem: Problem, p: Tree, request: Request, result: Result, seeds: Seeds) -> Tree:
    """The gradient by p that `seeds` define, of a finished solve. Collective.

    `result` is what `solve_for` gave for the same first three arguments, and the request was
    `reversible`. The functions' data must not have changed since.
    """
    assert result._solution is not None
    try:
        return _reverse(problem, p, request, iter([result._solution]), seeds, comm=request.comm)
    except ConvergenceError as error:
        if error.result is None and failed_level(error) is None:  # It is not an inner solve's.
            error.result = result
        raise


@holding_integers
@restarting
def _reverse(
    problem: Problem,
    p: Tree,
    request: Request,
    kept: Iterator[Solution],
    seeds: Seeds,
    *,
    comm: Any,
) -> Tree:
    # The decorators call this again after a restart. The kept solution is then invalid, and since
    # the first call has taken it from the iterator, the problem is solved anew.
    if (solution := next(kept, None)) is None:
        return solve_with_seeds(problem, p, request, seeds).grad
    bound, goal = solution.bound, replace(solution.goal, gradient=True, seeds=seeds)
    with connect(comm, "a reverse solve") as channel, _without_warnings(), noting_disproofs(bound):
        with channel.together():
            bound.reconnect(channel)
            suite.before(bound, _tests(goal))
        gradient = solution.vjp(seeds)
        with channel.together():
            _verify(solution, goal)
    return bound.p_space.derivative(gradient.p)


def _tests(goal: Goal) -> suite.Tests:
    return suite.Tests(goal.gradient, goal.check, goal.seeds.reach_objectives)


def _without_warnings() -> AbstractContextManager[object]:
    """Silence NumPy's warnings. Overflow on a coarse level is handled, and results are checked."""
    quiet: dict[str, Any] = {kind: "ignore" for kind, now in np.geterr().items() if now == "warn"}
    return np.errstate(**quiet)


def _report_states(solution: Solution, on_state: Callable[[Any, TimePoint], object]) -> None:
    bound = solution.bound
    for index, state in bound.channel.watch(solution.states.in_order()):
        on_state(bound.space.value(state), next(bound.timeline.for_objective_at(index).points()))
