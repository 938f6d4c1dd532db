"""Whether a function gives the same result when it is asked again."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from tapebraid._checks.directions import any_bar, minus
from tapebraid._checks.probe import Probe, Sample
from tapebraid._errors import AdjointError
from tapebraid._vectors.space import Data, Space

_RANDOM = "gave different results in consecutive calls with the same arguments"
_HISTORY = "gave another result for the same arguments after a call at another time point"


def require_repeatable(
    probe: Probe, point: Sample, others: Sequence[Sample], *, gradient: bool
) -> bool:
    """Refuse a function that is random or has a memory. False if it could not be tried.

    Round-off may vary, as with threads, and an inner iteration may start from its last answer.
    """
    by_hand = gradient and probe.rules.hand_adjoint is not None
    for other in (sample.points()[-1] for sample in others):
        with suppress(Exception):  # A synthetic state may be outside the domain, so try the next.
            fault = _fault(probe, point, other)
            remembers = by_hand and not fault and _adjoint_remembers(probe, point, other)
            break
    else:
        return False
    if fault:
        raise ValueError(
            f"{probe.title} {fault}, {point.place}. Time points are visited many times and in any "
            "order, so the result must depend on (u, p, at) alone. Put what one step hands to the "
            "next into the state, take the time from at.t, and draw random numbers beforehand or "
            "from np.random.default_rng(at.index)."
        )
    if remembers:
        raise AdjointError(
            f"The adjoint of {probe.name} {_HISTORY}, {point.place}. It is not called right "
            "after the function: recompute stages and factors from (u, p, at), and clear any "
            "buffer that it adds to."
        )
    return True


def require_apart(probe: Probe, point: Sample, other: Probe, samples: Sequence[Sample]) -> None:
    """Refuse a function that reads what `other` leaves behind, when that is called on `samples`."""
    results = []
    with suppress(Exception):  # Either function may be undefined at these synthetic states.
        for sample in (samples[0].points()[0], samples[-1].points()[-1]):
            other.value(sample)
            results.append(probe.value(point))
    if len(results) == 2 and _matters(probe, probe.target, results[0], results[1], results[0]):
        raise ValueError(
            f"{probe.title} reads something that {other.name} leaves behind, such as an attribute "
            "or a shared array. They are not called in turn, and no derivative follows that path. "
            "Compute the value again from (u, p, at), or make it a part of the state."
        )


def _fault(probe: Probe, point: Sample, other: Sample) -> str | None:
    """How the result at `point` varies, when it is repeated and after a call at `other`."""
    target, first, second = probe.target, probe.value(point), probe.value(point)
    gap = _gap(target, first, second)
    visible = gap > max(1e-10, 100 * probe.eps) * np.array(target.norms(first))
    if visible.any():
        # A warm-started iteration settles when it is repeated. Noise and counters do not.
        later = [probe.value(point) for _ in range(5)]
        last = np.maximum(_gap(target, later[2], later[3]), _gap(target, later[3], later[4]))
        if (visible & (last > 0.2 * gap)).any():
            return _RANDOM
    probe.value(other)
    pairs = (first, second), (second, probe.value(point))
    moved = minus(target, first, point.u) if probe.space is target else first
    return _HISTORY if any(_matters(probe, target, x, y, moved) for x, y in pairs) else None


def _adjoint_remembers(probe: Probe, point: Sample, other: Sample) -> bool:
    bar = any_bar(probe.target, probe.value(point))
    u_bar, p_bar = first = probe.adjoint(point, bar)
    probe.value(other)
    spaces, later = (probe.space, probe.parameters.space), probe.adjoint(point, bar)
    moved = minus(probe.space, u_bar, bar) if probe.space is probe.target else u_bar, p_bar
    return any(_matters(probe, *each) for each in zip(spaces, first, later, moved, strict=True))


def _gap(space: Space, x: Data, y: Data) -> Data:
    return np.array(space.norms(minus(space, x, y)))


def _matters(probe: Probe, space: Space, x: Data, y: Data, moved: Data) -> bool:
    """Whether `x` and `y` differ by more than the tolerance of an inner iteration explains.

    `moved` is the increment of a step, or the whole result of any other function.
    """
    gap, size = _gap(space, x, y), np.array(space.norms(x))
    least = max(1e-3 / probe.reach, 1e-6, 100 * probe.eps) * size
    return bool(((gap > least) & (gap > 0.01 * np.array(space.norms(moved)))).any())
