"""The order in which `check` tries things."""

from typing import Any

import numpy as np

from tapebraid._checks.laws import Laws
from tapebraid._checks.report import Report
from tapebraid._checks.subjects import Found, SolutionSamples, subjects
from tapebraid._comm.channel import connect
from tapebraid._engines.parameters import Parameters
from tapebraid._model import adapters
from tapebraid._model.bound import BoundProblem, bind
from tapebraid._model.integers import Counts
from tapebraid._model.problem import Problem
from tapebraid._report.functions import check_batching, check_calls, check_derivatives
from tapebraid._report.gradient import check_gradient, check_zeros
from tapebraid._report.window import Tiled, Window
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.opaque import VectorSpace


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


def _laws(problem: Problem, ops: VectorSpace, p: Any) -> Laws:
    """Made without a `BoundProblem`, which relies on those laws."""
    integers, times = Counts(problem, p), problem._timeline.for_steps(range(1), 1, 0)
    at, u0 = next(times.points()), problem.u0
    rules = adapters.point_rules(problem.step, "step")
    if callable(u0) or adapters.is_pair(u0):
        space, data = adopt_parameters(integers.p())
        u0 = adapters.initial_rules(u0, rules.backend).plain(0.0, space.value(data), at)

    def step(u: Any) -> Any:
        integers.state(u)  # finds the counts in p; on a copy, which a faulty space may spoil
        space, data = adopt_parameters(integers.p())
        seen = next(Parameters(space, problem.per_step).points(data, times.rows))
        return rules.plain(u, seen, at)

    return Laws(ops, u0, step)


def _check_functions(report: Report, setup: BoundProblem) -> None:
    functions = subjects(setup)
    working = [subject for subject in functions if check_calls(report, setup, subject)]
    if not any(subject.role == "step" for subject in working):
        return
    window = Window(setup)
    _, states = window.march(window.start.u)
    found = Found(Tiled(states, setup.timeline.steps), states[-1:], 0.0)
    solution = SolutionSamples(setup, found)
    complete, loose = len(working) == len(functions), False
    felt: set[str] = set()
    if complete:
        solution._total = window.total(states, setup.p)
    for subject in working:
        with report._catching(subject.probe.name, "call"):
            samples = solution.samples(subject)
            if subject.probe.rules.vectorized:
                check_batching(report, setup, subject, samples)
            if setup.has_objective or subject.probe.rules.hand_adjoint is not None:
                early, leaves = check_derivatives(report, subject, samples, solution)
                loose, felt = loose or early, felt | leaves
    if complete and setup.has_objective:
        check_gradient(report, window, states, loose=loose)
        check_zeros(report, window, felt)
