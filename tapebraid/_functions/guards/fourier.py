"""Whether a vectorized function takes a Fourier transform along time in place of space.

Its inverse undoes the mixing of time points, so no comparison of batches can show this slip.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from tapebraid import _backends
from tapebraid._backends.batch import batch_of
from tapebraid._backends.timepoint import TimePoint
from tapebraid._errors import BatchError
from tapebraid._functions.guards.probe import Probe, Sample
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.tree import flatten

if TYPE_CHECKING:
    from tapebraid._backends.autograd.transforms import Transform


def require_transforms_in_space(probe: Probe, point: Sample) -> None:
    """The time axis is the one that grows with the batch, wherever the function has moved it.

    A transform along all axes passes: it leaves out none of space.
    """
    rules = probe.rules
    if not rules.vectorized or rules.hand_adjoint or not isinstance(probe.space, ArraySpace):
        return
    once = _transforms(probe, probe.space, point, 1)
    if not any(each.shape[axis] == 1 for each in once for axis in each.axes):
        return
    for one, two in zip(once, _transforms(probe, probe.space, point, 2), strict=False):
        if (one.place, one.axes, len(one.shape)) != (two.place, two.axes, len(two.shape)):
            return  # the calls have taken different paths
        along_time = any((one.shape[axis], two.shape[axis]) == (1, 2) for axis in one.axes)
        if along_time and len(one.axes) < len(one.shape):
            where = "" if one.place is None else f"\n  at {one.place[0]}:{one.place[1]}"
            raise BatchError(
                f"{probe.title} takes np.fft.{one.name} along the time axis. With vectorized=True "
                "the last axis holds independent time points, and that is the one NumPy transforms "
                "by default. Name the axes of space in each transform and its inverse, as in "
                f"np.fft.fft(u, axis=0) or np.fft.fft2(u, axes=(0, 1)).{where}"
            )


def _transforms(probe: Probe, space: ArraySpace, point: Sample, count: int) -> list["Transform"]:
    """Those taken of a batch of `count` copies of `point`."""
    _backends.load("autograd")
    from tapebraid._backends.autograd.transforms import transforms

    leaves, structure = flatten(probe.parameters.batch(probe.p, point.times.rows))
    pairs = zip(leaves, probe.parameters.by_row, strict=True)
    p = structure.build(x.repeat(count, -1) if by_row else x for x, by_row in pairs)
    fields: list[Any] = [np.repeat(x, count) if np.ndim(x) else x for x in point.times.batch()]
    at = TimePoint(*fields, t_next=point.times.t_next.repeat(count))
    with batch_of(count), np.errstate(all="ignore"):
        return transforms(probe.rules.call, (space.batch(point.u.repeat(count, 0)), p), (at,))
