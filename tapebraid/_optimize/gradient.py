"""J and its gradient as a plain function of p, for any optimiser."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._model.problem import Problem
from tapebraid._optimize.search import BREAKDOWNS, CountingSolver
from tapebraid._vectors.arrays import ArraySpace


class ValueAndGrad(CountingSolver):
    """``p -> (J, grad)``, each solve starting from the state and adjoint of the last.

    Attributes
    ----------
    result : Result or None
        The last solve that succeeded.
    cycles : int
        Forward plus reverse cycles, over all calls.
    """

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        check_problem(problem)
        self._problem = problem
        super().__init__({"progress": False, **checked_options(options, ["gradient"])})
        self._guess = self.options.pop("guess", None)
        self._space: ArraySpace | None = None
        self.result: Result | None = None

    def __call__(self, p: Any) -> tuple[float, Any]:
        space = ArraySpace(p, "p", wide=True)
        warm = self.result is not None and space == self._space
        try:
            result = self.counted_solve(
                self._problem, p, guess=self.result if warm else self._guess
            )
        except BREAKDOWNS:
            if not warm:
                raise
            # States of a distant p can be a worse guess than none.
            result = self.counted_solve(self._problem, p, guess=self._guess)
        self.result, self._space = result, space
        return result.objective, result.grad


def value_and_grad(problem: Problem, **options: Any) -> ValueAndGrad:
    """A function ``p -> (J, grad)`` that warm-starts each solve from the last.

    It suits ``scipy.optimize.minimize(..., jac=True)``. With `comm`, calls are collective: run
    the same optimiser on every rank.

    Parameters
    ----------
    problem : Problem
    **options
        Those of `solve`, except `gradient`. `guess` serves wherever there is no warm start.

    Returns
    -------
    callable
        `grad` is shaped like `p`. The attribute ``result`` is the last solve, and ``cycles``
        counts the forward and reverse cycles of all calls.
    """
    return ValueAndGrad(problem, options)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
    if problem.objective is None and problem.terminal is None:
        raise ValueError("The problem has no J to differentiate. Give it objective or terminal.")


def checked_options(options: Any, reserved: Collection[str]) -> dict[str, Any]:
    """A copy of `options`, if all are keywords of `solve` and none is `reserved`."""
    if not isinstance(options, Mapping):
        raise TypeError(f"solve_options must be a dict of options of tb.solve, not {options!r}.")
    _, _, *keywords = inspect.signature(solve).parameters
    allowed = [name for name in keywords if name not in reserved]
    for name in options:
        if name not in allowed:
            raise TypeError(
                f"{name!r} is not an option to pass on to tb.solve here. "
                f"Choose from {', '.join(allowed)}."
            )
    return dict(options)
