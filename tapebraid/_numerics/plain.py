"""Runs Newton's method or the fixed-point iteration on NumPy arrays, and raises if it fails."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tapebraid._numerics import differences
from tapebraid._numerics.equation import Equation, Layout
from tapebraid._numerics.failures import cannot_start, not_converged
from tapebraid._numerics.newton import newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import POINT, Vector, anywhere, mixes_points
from tapebraid._numerics.settings import Outcome, Settings
from tapebraid._vectors.tree import Tree


def find(
    function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings, k: int | None
) -> tuple[Layout, Vector]:
    """The layout of x and the packed solution. `k` is the size of the caller's batch, or None."""
    with np.errstate(all="ignore"):
        equation = Equation(function, x0, args, settings, np, k)
        layout, x = equation.layout, equation.start
        value = equation(x)
        if not layout.batch:
            return layout, _solution(equation, value, _iterate(equation, value))
        # The last axis of x may have length k by chance, and its columns are then not independent.
        # One probe nearly always shows that. The full test costs more, and is made only if the
        # iteration fails, stalls, or ends with a value that a new call does not reproduce.
        mixes = partial(mixes_points, layout.precision, equation, x, value)
        if not mixes(glance=True):
            outcome = _iterate(equation, value)
            sure = outcome.converged.all() and not outcome.stalled.any()
            if (sure and np.array_equal(equation(outcome.x), outcome.value)) or not mixes():
                return layout, _solution(equation, value, outcome)
    # The columns are coupled, so solve for all of x as one system.
    return find(function, x0, args, settings, None)


def _iterate(equation: Equation, value: Vector) -> Outcome:
    precision, settings = equation.layout.precision, equation.settings
    if not settings.is_root:
        return picard(POINT, precision, settings, equation, equation.start, value)
    linearize = partial(differences.linearize, precision, settings, equation)
    return newton(POINT, precision, settings, equation, linearize, equation.start, value)


def _solution(equation: Equation, value: Vector, outcome: Outcome) -> Vector:
    """The solution in `outcome`, or a ConvergenceError. `value` is the function at the guess."""
    if not anywhere(~outcome.converged):
        return outcome.solution
    failed, settings = np.flatnonzero(~outcome.converged), equation.settings
    residual = outcome.value if settings.is_root else outcome.value - outcome.x
    x, place = equation.start, ""
    if x.ndim == 2:
        place = f" at {len(failed)} of the {x.shape[1]} time points of a batch"
        x, value, residual = x[:, failed[0]], value[:, failed[0]], residual[:, failed[0]]
    if not (np.isfinite(x).all() and np.isfinite(value).all()):
        raise cannot_start(settings, place)
    raise not_converged(settings, residual, place)
