"""Inner solves on NumPy arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tapebraid._numerics import differences
from tapebraid._numerics.equation import Equation, Layout
from tapebraid._numerics.failures import cannot_start, not_converged
from tapebraid._numerics.newton import newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import POINT, mixes_points
from tapebraid._numerics.settings import Outcome, Settings
from tapebraid._vectors.tree import Tree


def find(
    function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings, k: int | None
) -> tuple[Layout, Any]:
    """The packed solution and its layout, where the last axis may be a batch of `k` points."""
    with np.errstate(all="ignore"):
        equation = Equation(function, x0, args, settings, np, k)
        layout, x = equation.layout, equation.start
        value = equation(x)
        if not layout.batch:
            return layout, _solution(equation, value, _iterate(equation, value))
        # The last axis of x may only happen to be as long as the batch. A glance nearly always
        # tells; the full search is kept for when the iteration casts doubt.
        mixes = partial(mixes_points, layout.precision, equation, x, value)
        if not mixes(glance=True):
            outcome = _iterate(equation, value)
            sure = outcome.converged.all() and not outcome.stalled.any()
            if (sure and np.array_equal(equation(outcome.x), outcome.value)) or not mixes():
                return layout, _solution(equation, value, outcome)
    return find(function, x0, args, settings, None)


def _iterate(equation: Equation, value: Any) -> Outcome:
    precision, settings = equation.layout.precision, equation.settings
    if not settings.is_root:
        return picard(POINT, precision, settings, equation, equation.start, value)
    linearize = partial(differences.linearize, precision, settings, equation)
    return newton(POINT, precision, settings, equation, linearize, equation.start, value)


def _solution(equation: Equation, value: Any, outcome: Outcome) -> Any:
    """The solution, or the error for an iteration that began where the equation gave `value`."""
    failed, settings = np.flatnonzero(~outcome.converged), equation.settings
    if not len(failed):
        return outcome.solution
    residual = outcome.value if settings.is_root else outcome.value - outcome.x
    x, place = equation.start, ""
    if x.ndim == 2:
        place = f" at {len(failed)} of the {x.shape[1]} time points of a batch"
        x, value, residual = x[:, failed[0]], value[:, failed[0]], residual[:, failed[0]]
    if not (np.isfinite(x).all() and np.isfinite(value).all()):
        raise cannot_start(settings, place)
    raise not_converged(settings, residual, place)
