"""Whether a vectorized function takes a Fourier transform along time in place of space.

Its inverse undoes the mixing of time points, so no comparison of batches can show this slip.
"""

from tapebraid._checks.probe import Probe, Sample
from tapebraid._errors import BatchError
from tapebraid._vectors.arrays import ArraySpace


def require_transforms_in_space(probe: Probe, point: Sample) -> None:
    """The time axis is the one that grows with the batch, wherever the function has moved it.

    A transform along all axes passes: it leaves out none of space.
    """
    if not probe.rules.vectorized or not isinstance(probe.space, ArraySpace):
        return
    once = probe.transforms(point.u, point.times, probe.p)
    if not any(each.shape[axis] == 1 for each in once for axis in each.axes):
        return
    twice = probe.transforms(point.u.repeat(2, 0), point.times, probe.p)
    for one, two in zip(once, twice, strict=False):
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
