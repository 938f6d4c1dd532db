"""Where in time a function is called."""

from typing import Any, NamedTuple


class TimePoint(NamedTuple):
    """The place in time of the state that a step or an objective is given.

    Attributes
    ----------
    t : float, or shape (k,) when vectorized
        The time of the state.
    dt : float, or shape (k,) when vectorized on a non-uniform grid
        For a step, the step to take. For an objective, the step that led here; 0 at index 0.
    index : int, or shape (k,) when vectorized
        The number of the point on the finest grid, whatever the level.
    level : int
        0 on the finest grid, and one more for each coarsening.
    """

    t: Any
    dt: Any
    index: Any = 0
    level: int = 0
