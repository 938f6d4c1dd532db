"""`tb.ode`: Runge-Kutta steps, written in array operations and traced like a user's own step."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from tapebraid import _engines
from tapebraid._engines.timepoint import TimePoint
from tapebraid._model.function import Function, step
from tapebraid._model.implicit import root
from tapebraid._model.tableaux import TABLEAUX
from tapebraid._vectors.static import is_setting
from tapebraid._vectors.tree import StructureError, Tree, flatten

Leaves = list[Any]
"""The arrays of a state, or of its slope, in order."""

_INSIDE = 2.0**-50
"""How far the stages at the ends of a step are moved into it, relative to the time.

It is a few units of round-off: more than the error in a time grid, or in a comparison with it.
"""


def ode(
    rate: Callable[..., Any],
    scheme: str = "dopri5",
    *,
    backend: str = "autograd",
    compile: bool | None = None,
) -> Function:
    """The step of a Runge-Kutta scheme for dy/dt = rate(t, y, p).

    With this step, a flat list of numbers as `u0` is an array.

    Parameters
    ----------
    rate : callable ``(t, y, p)``
        Returns the structure and shapes of y; a list will do for an array. At the two ends of a
        step it sees times just inside, so an input may jump at a point of the grid.
    scheme : {"euler", "rk4", "dopri5", "implicit-euler", "radau5"}
        Their orders are 1, 4, 5, 1 and 5. The last two are for stiff equations.
    backend, compile
        As for `step`.
    """
    if not callable(rate) or isinstance(rate, Function):
        raise TypeError(f"rate must be an undecorated function (t, y, p), not {rate!r}.")
    _require_three_arguments(rate)
    if not isinstance(scheme, str) or scheme not in TABLEAUX:
        raise ValueError(f"scheme must be one of {', '.join(TABLEAUX)}, not {scheme!r}.")
    decorate, (nodes, rows, implicit) = step(backend=backend, compile=compile), TABLEAUX[scheme]
    xp, merged = _engines.load(backend).numpy, _engines.load(backend).merged

    def advance(u: Tree, p: Tree, at: TimePoint) -> Tree:
        start, structure = flatten(u, is_setting)
        times, dt = _stage_times(nodes, at), at.dt

        def slope(y: Leaves, t: Any) -> Leaves:
            # Copies go in and out, since rate may work in place or reuse a buffer.
            given = rate(t, structure.build([1 * leaf for leaf in y]), p)
            try:
                found = [given] if structure.kind is None else structure.leaves(given)
            except StructureError as error:
                raise ValueError(f"rate returned {error}. It must match the state.") from None
            return [_shaped(xp, *pair) for pair in zip(found, y, strict=True)]

        # If rate branches, a trace follows each path. Merging the paths when it returns keeps their
        # number from being multiplied at every stage.
        f = merged(slope)

        def defects(stages: list[Leaves]) -> list[Leaves]:
            """The residuals Y_i - y - dt Σ a_ij f(Y_j) of an implicit scheme's stage equations."""
            slopes = list(map(f, stages, times))
            return [
                [a - b for a, b in zip(y, _moved(start, dt, row, slopes), strict=True)]
                for y, row in zip(stages, rows, strict=True)
            ]

        if implicit:
            return structure.build(root(defects, [start] * len(rows))[-1])
        y, slopes = start, []
        for t, row in zip(times, rows, strict=True):
            slopes.append(f(y, t))
            y = _moved(start, dt, row, slopes)
        return structure.build(y)

    advance.__name__ = f"{scheme}({getattr(rate, '__name__', type(rate).__name__)})"
    function = decorate(advance)
    # `source` is the user's own function behind this step, which compiled code is cached under.
    function._rules.source, function._takes_lists = rate, True
    function._recipe = partial(ode, backend=backend, compile=compile), (rate, scheme)
    return function


def _require_three_arguments(rate: Callable[..., Any]) -> None:
    try:
        inspect.signature(rate).bind(0, 0, 0)
    except ValueError:  # compiled functions may have no signature
        pass
    except TypeError:
        raise TypeError(
            "rate must take the three arguments (t, y, p), with all parameters together in p. For "
            "a function f(t, y, a, b), pass lambda t, y, p: f(t, y, *p)."
        ) from None


def _stage_times(nodes: Sequence[float], at: TimePoint) -> list[Any]:
    """The times t + c dt of the stages, with those at the ends of the step moved just inside.

    If rate jumps at a point of the grid, each step then sees only its own side of the jump.
    """
    blur = _INSIDE * (abs(at.t) + abs(at.t_next)) + 1e-300
    # This is about `blur`, with the sign of dt, but never more than a quarter of the step.
    inside = at.dt * (blur / (abs(at.dt) + 4 * blur))
    ends: dict[float, Any] = {0: at.t + inside, 1: at.t_next - inside}
    return [ends[c] if c in ends else at.t + c * at.dt for c in nodes]


def _moved(start: Leaves, dt: Any, weights: Sequence[float], slopes: list[Leaves]) -> Leaves:
    """start + dt Σ weight · slope"""
    terms = [[w * k for k in slope] for w, slope in zip(weights, slopes, strict=True) if w]
    return [y + dt * sum(rest, first) for y, first, *rest in zip(start, *terms, strict=True)]


def _shaped(xp: Any, slope: Any, y: Any) -> Any:
    """What rate returned for the array `y`, as a new array of the same shape."""
    if slope is None or isinstance(slope, dict):
        raise TypeError(f"rate must return dy/dt as numbers, but returned {slope!r}.")
    slope, shape = xp.array(slope), getattr(y, "shape", ())
    if slope.shape != shape and {slope.shape, shape} != {(), (1,)}:
        raise ValueError(
            f"rate returned shape {slope.shape} for a state of shape {shape}. It takes (t, y, p), "
            "in this order, and must return one value for each entry of y."
        )
    return slope.reshape(shape)
