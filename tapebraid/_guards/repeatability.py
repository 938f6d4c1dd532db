"""Whether a function gives the same result when it is asked again."""

from collections.abc import Callable

import numpy as np

from tapebraid._errors import AdjointError
from tapebraid._guards.directions import any_bar
from tapebraid._guards.probe import Probe, Sample
from tapebraid._vectors.space import Data, Space

_RANDOM = "gave different results in consecutive calls with the same arguments"
_HISTORY = "gave another result for the same arguments after a call at another time point"


def require_repeatable(probe: Probe, point: Sample, other: Sample, *, gradient: bool) -> bool:
    """Refuse a function that is random or has a memory. False if it could not be tried.

    Round-off may vary, as with threads, and an inner iteration may start from its last answer.
    """
    space, target = probe.space, probe.target
    adjoint_fault = None
    try:
        first = probe.value(point)
        moved = target.combine((1, first), (-1, point.u)) if space is target else first
        fault = _fault(
            probe, target, first, moved, lambda: probe.value(point), lambda: probe.value(other)
        )
        if not fault and gradient and probe.rules.hand_adjoint is not None:
            adjoint_fault = _adjoint_fault(probe, point, other)
    except Exception:
        return False
    if fault:
        raise ValueError(
            f"{probe.title} {fault}, {point.place}. Time points are visited many times and in any "
            "order, so the result must depend on (u, p, at) alone. Put what one step hands to the "
            "next into the state, take the time from at.t, and draw random numbers beforehand or "
            "from np.random.default_rng(at.index)."
        )
    if adjoint_fault:
        raise AdjointError(
            f"The adjoint of {probe.name} {adjoint_fault}, {point.place}. It is not called right "
            "after the function: recompute stages and factors from (u, p, at), and clear any "
            "buffer that it adds to."
        )
    return True


def _adjoint_fault(probe: Probe, point: Sample, other: Sample) -> str | None:
    space, p_space = probe.space, probe.parameters.space
    bar = any_bar(probe.target, probe.value(point), np.random.default_rng(0))
    u_bar, p_bar = probe.adjoint(point, bar)
    moved = space.combine((1, u_bar), (-1, bar)) if space is probe.target else u_bar
    probe.value(other)
    later = probe.adjoint(point, bar)
    if _matters(probe, space, u_bar, later[0], moved) or _matters(
        probe, p_space, p_bar, later[1], p_bar
    ):
        return _HISTORY
    return None


def _fault(
    probe: Probe,
    space: Space,
    first: Data,
    moved: Data,
    again: Callable[[], Data],
    elsewhere: Callable[[], Data],
) -> str | None:
    second = again()
    size, gap = np.array(space.norms(first)), _gap(space, first, second)
    visible = gap > max(1e-10, 100 * probe.eps) * size
    if visible.any():
        # A warm-started iteration settles when it is repeated. Noise and counters do not.
        later = [again() for _ in range(5)]
        last = np.maximum(_gap(space, later[2], later[3]), _gap(space, later[3], later[4]))
        if (visible & (last > 0.2 * gap)).any():
            return _RANDOM
    elsewhere()
    repeated = again()
    if any(_matters(probe, space, x, y, moved) for x, y in ((first, second), (second, repeated))):
        return _HISTORY
    return None


def _gap(space: Space, x: Data, y: Data) -> Data:
    return np.array(space.norms(space.combine((1, x), (-1, y))))


def _matters(probe: Probe, space: Space, x: Data, y: Data, moved: Data) -> bool:
    """Whether `x` and `y` differ by more than the tolerance of an inner iteration explains."""
    gap, size = _gap(space, x, y), np.array(space.norms(x))
    least = max(1e-3 / probe.reach, 1e-6, 100 * probe.eps) * size
    return bool(((gap > least) & (gap > 0.01 * np.array(space.norms(moved)))).any())
