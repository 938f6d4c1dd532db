"""Hypothesis strategies."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from tapebraid._arguments import whole_number
from tapebraid._engines.timepoint import TimePoint
from tapebraid._extras import require
from tapebraid._model.problem import Problem
from tapebraid._vectors.arrays import ArraySpace, Leaf
from tapebraid.testing._problem import STATES, small_problem

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_LEVELS = 1024
"""Values are drawn from a grid with this many intervals in each half of their range.

Arbitrary floats would include denormals and the like, which test the arithmetic and not a step.
"""


def _hypothesis(module: str = "strategies") -> Any:
    return require(f"hypothesis.{module}", "testing", "A strategy of tapebraid.testing")


def states(like: Any, low: float = -1.0, high: float = 1.0) -> "SearchStrategy[Any]":
    """States or parameters with the structure, shapes and types of `like`.

    Parameters
    ----------
    like : number, array, or a dict, tuple or list of these
        Its values do not matter. Integers stand for float64.
    low, high : float
        The bounds of each entry, and of the real and imaginary parts of a complex one.
    """
    st, arrays = _hypothesis(), _hypothesis("extra.numpy").arrays
    space, entries = ArraySpace(like, "like"), _between((low, high), "(low, high)")

    def values(leaf: Leaf) -> Any:
        parts = st.builds(complex, entries, entries) if leaf.dtype.kind == "c" else entries
        wide = arrays(np.promote_types(leaf.dtype, float), leaf.shape, elements=parts)
        return wide.map(lambda x: x.item() if leaf.is_number else x.astype(leaf.dtype)[()])

    strategy: SearchStrategy[Any] = st.tuples(*map(values, space.leaves)).map(space.structure.build)
    return strategy


def time_points(
    t: tuple[float, float] = (0.0, 1.0), dt: tuple[float, float] = (0.001, 0.1), max_index: int = 0
) -> "SearchStrategy[TimePoint]":
    """Values of ``at``, on level 0.

    Parameters
    ----------
    t, dt : (low, high)
        The bounds of ``at.t`` and ``at.dt``. Include the long steps of your coarse levels.
    max_index : int
        The largest ``at.index``.
    """
    st = _hypothesis()
    index = st.integers(0, whole_number(max_index, "max_index", 0))
    strategy: SearchStrategy[TimePoint] = st.builds(
        TimePoint, _between(t, "t"), _between(dt, "dt"), index, st.just(0)
    )
    return strategy


def problems(
    max_steps: int = 24, *, periodic: bool = False
) -> "SearchStrategy[tuple[Problem, Any]]":
    """Pairs ``(problem, p)`` on which to test a method. They are written in plain NumPy.

    All are nonlinear, forced and strongly damped, and stable for any step size. They vary in the
    number of steps, the grid (uniform or not), the state (a number, a real or complex array, a
    nest), batching, per-step parameters and a terminal objective.

    Parameters
    ----------
    max_steps : int
    periodic : bool
    """
    st = _hypothesis()
    strategy: SearchStrategy[tuple[Problem, Any]] = st.builds(
        small_problem,
        steps=st.integers(1, whole_number(max_steps, "max_steps", 1)),
        state=st.sampled_from(list(STATES)),
        uniform=st.booleans(),
        vectorized=st.booleans(),
        per_step=st.booleans(),
        terminal=st.booleans(),
        periodic=st.just(bool(periodic)),
        seed=st.integers(0, 999),
    )
    return strategy


def _between(bounds: Any, name: str) -> Any:
    pair = isinstance(bounds, (tuple, list)) and len(bounds) == 2
    if not (pair and all(isinstance(x, numbers.Real) and math.isfinite(x) for x in bounds)):
        raise TypeError(f"{name} must be two finite numbers, not {bounds!r}.")
    low, high = map(float, bounds)
    if low > high:
        raise ValueError(f"{name} must give the lower bound first, but is {bounds!r}.")
    middle, half = (low + high) / 2, (high - low) / 2
    levels = _hypothesis().integers(-_LEVELS, _LEVELS)
    return levels.map(lambda k: min(max(middle + half * k / _LEVELS, low), high))
