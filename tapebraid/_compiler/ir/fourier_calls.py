"""A Fourier transform that a function was seen to take."""

from typing import NamedTuple


class Transform(NamedTuple):
    """One call of a function of ``np.fft``, along `axes` of an array of `shape`."""

    name: str
    shape: tuple[int, ...]
    axes: frozenset[int]
    place: tuple[str, int] | None
    """The user's file and line."""
