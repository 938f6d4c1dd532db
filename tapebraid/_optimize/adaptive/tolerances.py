"""The error that a step may make, and an absolute tolerance that follows the units of the state."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from tapebraid._arguments import Default, default
from tapebraid._vectors.space import Data

STRICTEST = 1e3
"""The largest factor by which the tolerances of a step are tightened to limit the global error."""
SMALL = 1e-9
"""An automatic atol begins at this fraction of the size of the state."""
AUTOMATIC = default(SMALL)
"""The default of `atol`. A signature shows it as the value that it has for a state of size 1."""


class Tolerances:
    """The allowed error atol + rtol |u|, for a state of `size` entries and the precision `eps`.

    An `atol` of None is automatic, and begins as one number for the whole state. Entries far below
    it may then have no correct digit. That is harmless if such an entry is only round-off, as in a
    symmetric field, but not if it is small because of its unit. Only the effect on the results
    tells these cases apart, so `lower` is called once the results have proved inaccurate.
    """

    def __init__(self, rtol: float, atol: ArrayLike | None, size: int, eps: float) -> None:
        self._rtol, self.atol = checked_tolerances(rtol, atol)
        if self.atol.size not in (1, size):
            raise ValueError(f"atol has {self.atol.size} entries, but the state has {size}.")
        self.is_automatic, self._eps = atol is None, eps
        self.strictness = 4.0
        """The factor by which the error of each step must stay below the tolerances."""
        self.relative = max(self._rtol or SMALL, 1e3 * eps)
        """The relative accuracy of the results that an automatic atol aims for."""

    def errors(self, u: Data, better: Data, sizes: Data, strictness: float) -> Data:
        """For each row, the error of `u` against the more accurate `better`; 1 is just allowed."""
        allowed = (self.atol + self._rtol * sizes) / strictness
        allowed = np.maximum(allowed, 32 * self._eps * sizes) + np.finfo(float).tiny
        return np.asarray((abs(u - better) / allowed).max(axis=1))

    def lower(self, u: Data, better: Data, noise: Data) -> bool:
        """Lower atol for the entries that miss rtol and pass only by atol. False if there are none.

        Each argument has a row for each time. `noise` is the round-off of the step to there.
        """
        sizes = abs(better).astype(float)
        peaks, allowed = sizes.max(axis=0), self.relative * sizes
        excused = ((abs(u - better) > allowed / 10) & (self.atol > allowed / 10)).any(axis=0)
        # atol has two floors. It stays above round-off, which shorter steps do not reduce, and
        # above the far tail of a decay or of a front, which is not worth the steps.
        least = (100 * STRICTEST * noise - max(self.relative, 1e-8) * sizes).max(axis=0)
        least = np.maximum(least, np.maximum(1e-20 * peaks, 1e-40 * peaks.max()))
        lowered = np.maximum(np.minimum(self.atol / 1e3, SMALL * peaks), least)
        chosen = excused & (lowered < self.atol / 2)
        self.atol = np.where(chosen, lowered, self.atol)
        return bool(chosen.any())


def checked_tolerances(rtol: float, atol: ArrayLike | None) -> tuple[float, Data]:
    """rtol as a float and atol as a vector. An atol of None gives that for a state of size 1."""
    given = SMALL if atol is None else atol
    if not isinstance(rtol, numbers.Real) or np.asarray(given).dtype.kind not in "iuf":
        raise TypeError(f"rtol and atol must be numbers, not {rtol!r} and {atol!r}.")
    both = np.append(given, float(rtol))
    if not (((both >= 0) & (both < np.inf)).all() and both.any()):
        raise ValueError(
            f"rtol and atol must be finite, at least 0 and not both 0, but are {rtol} and {atol}."
        )
    return float(rtol), both[:-1]


def given_atol(atol: ArrayLike) -> ArrayLike | None:
    """The user's `atol`, or None if it was left at its default."""
    return None if isinstance(atol, Default) else atol
