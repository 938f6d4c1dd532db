"""Where in time a function is called."""

from typing import Any, NamedTuple


class _Fields(NamedTuple):
    t: Any
    dt: Any
    index: Any = 0
    level: int = 0


class TimePoint(_Fields):
    """The place in time of the state that a step or an objective is given.

    It is a named tuple of its first four attributes.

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
    t_next : like `t`
        For a step, the grid's own time of the point that it arrives at, from which ``t + dt`` may
        differ by round-off. For an objective, `t`. If it is not given, ``t + dt``.
    """

    _t_next: Any = None

    def __new__(
        cls, t: Any, dt: Any, index: Any = 0, level: int = 0, *, t_next: Any = None
    ) -> "TimePoint":
        self = tuple.__new__(cls, (t, dt, index, level))
        self._t_next = t_next
        return self

    @property
    def t_next(self) -> Any:
        return self.t + self.dt if self._t_next is None else self._t_next

    def _replace(self, /, **changes: Any) -> "TimePoint":
        """A copy with other fields. With another `t` or `dt`, it ends at their sum."""
        t_next = None if changes.keys() & {"t", "dt"} else self._t_next
        t_next = changes.pop("t_next", t_next)
        return TimePoint(*super()._replace(**changes), t_next=t_next)

    __replace__ = _replace
