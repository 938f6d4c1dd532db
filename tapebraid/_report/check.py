"""The entry point, which runs the laws of the space, the checklist and the gradient's tests."""

from typing import Any

import numpy as np

from tapebraid._checks.checklist import Examination, Tests, When
from tapebraid._checks.subjects import Found, SolutionSamples, subjects
from tapebraid._comm.channel import connect
from tapebraid._engines.parameters import Parameters
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model import adapters
from tapebraid._model.bound import BoundProblem, bind
from tapebraid._model.integers import Counts
from tapebraid._model.problem import Problem
from tapebraid._report.gradient import Window, check_gradient, check_zeros
from tapebraid._report.laws import Laws
from tapebraid._report.report import Report
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


def check(problem: Problem, p: Any) -> Report:
    """Test the functions of a problem and their derivatives, and report what is wrong.

    It tries the laws of a `VectorSpace`; whether each function is repeatable and keeps time points
    apart; each adjoint and hand-written tangent against finite differences and against each other;
    and the gradient in a Taylor test. Only the first 256 steps are taken, though functions are
    tried at times all over the grid. It runs on this process alone, and changes nothing.

    Parameters
    ----------
    problem : Problem
    p : number, array, or a dict, tuple or list of these
        Prefer ordinary values: at 0 or 1, a wrong term can vanish.

    Returns
    -------
    report
        Print it. ``report.ok`` is whether no test failed. An error in one of your functions is
        a failed test, and is not raised.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
    adopt_parameters(p)
    report = Report()
    with connect(None) as channel, np.errstate(all="ignore"), report._catching("problem", "run"):
        if problem.space is None or _laws(problem, problem.space, p).check(report):
            _check_functions(report, bind(problem, p, channel))
    return report


def _laws(problem: Problem, ops: VectorSpace, p: Tree) -> Laws:
    """The step is called directly here, because binding a problem relies on these laws."""
    integers, times = Counts(problem, p), problem._timeline.for_steps(range(1), 1, 0)
    at, u0 = next(times.points()), problem.u0
    rules = adapters.point_rules(problem.step, "step")
    if callable(u0) or adapters.is_pair(u0):
        space, data = adopt_parameters(integers.p())
        u0 = adapters.initial_rules(u0, rules.backend).plain(0.0, space.value(data), at)

    def step(u: Any) -> Any:
        # This finds the integers in p that must stay integers. It does so on a copy of the state,
        # as a faulty space could spoil the user's u0.
        integers.state(u)
        space, data = adopt_parameters(integers.p())
        seen = next(Parameters(space, problem.per_step).points(data, times.rows))
        return rules.plain(u, seen, at)

    return Laws(ops, u0, step)


def _check_functions(report: Report, bound: BoundProblem) -> None:
    functions, tests, working = subjects(bound), Tests(gradient=bound.has_objective), []
    for subject in functions:
        exam = Examination(bound, subject, tests, rows=report._rows)
        if exam.run(When.START):
            working.append(exam)
    if not any(exam.subject.role == "step" for exam in working):
        return
    window, complete = Window(bound), len(working) == len(functions)
    states = window.states()
    total = window.total(states, bound.p) if complete else 0.0
    found = Found(_repeated(states, bound.timeline.steps), states[-1:], total)
    solution = SolutionSamples(bound, found)
    for exam in working:
        with report._catching(exam.probe.name, "call"):
            exam.run(When.SOLUTION, solution.samples(exam.subject), solution.scale_of(exam.subject))
    if complete and bound.has_objective:
        check_gradient(report, window, states, loose=any(exam.is_loose for exam in working))
        check_zeros(report, window, {leaf for exam in working for leaf in exam.active})


def _repeated(u: Data, steps: int) -> Trajectory:
    """The first states `u`, repeated over the whole grid so that late times can be tried too."""
    pieces = (range(steps + 1)[start : start + len(u)] for start in range(0, steps + 1, len(u)))
    return Trajectory(*((points, u[: len(points)]) for points in pieces))
