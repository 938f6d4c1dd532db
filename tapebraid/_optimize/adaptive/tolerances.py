"""The error that a step may make, and an absolute tolerance that follows the units of the state."""

import numbers
from typing import Any

import numpy as np

from tapebraid._arguments import Default, default
from tapebraid._vectors.space import Data

STRICTEST = 1e3
"""The most by which a step must beat the tolerances, so that the sum of all errors meets them."""
SMALL = 1e-9
"""An automatic atol begins at this part of the size of the state."""
AUTOMATIC = default(SMALL)
"""The default of `atol`. It equals the number that it is for a state of size 1."""


class Tolerances:
    """atol + rtol |u|, for a state with `size` entries and the round-off `eps`.

    An automatic atol begins as one number for the whole state. Small entries may then be all wrong,
    which is harmless for the round-off in a symmetric field, but not for an entry in other units.
    Only their effect tells these apart, so `lower` is called once the results have proved poor.
    """

    def __init__(self, rtol: Any, atol: Any, size: int, eps: float) -> None:
        self._rtol, self.atol = checked_tolerances(rtol, atol)
        if self.atol.size not in (1, size):
            raise ValueError(f"atol has {self.atol.size} entries, but the state has {size}.")
        self.is_automatic, self._eps = atol is None, eps
        self.strictness = 4.0
        """By how much each step must beat the tolerances."""
        self.relative = max(self._rtol or SMALL, 1e3 * eps)
        """The relative accuracy of the results that an automatic atol aims for."""

    def errors(self, u: Data, better: Data, sizes: Data, strictness: float) -> Data:
        """For each row, the error of `u`, where 1 is just acceptable."""
        allowed = (self.atol + self._rtol * sizes) / strictness
        allowed = np.maximum(allowed, 32 * self._eps * sizes) + np.finfo(float).tiny
        return np.asarray((abs(u - better) / allowed).max(axis=1))

    def lower(self, u: Data, better: Data, noise: Data) -> bool:
        """Lower atol for the entries whose errors it excuses. False if there are none.

        Each argument has a row for each time. `noise` is the round-off of the step to there.
        """
        sizes = abs(better).astype(float)
        peaks, allowed = sizes.max(axis=0), self.relative * sizes
        excused = ((abs(u - better) > allowed / 10) & (self.atol > allowed / 10)).any(axis=0)
        # No step is short enough to beat round-off. Nor is the far tail of a decay or of a front
        # worth following.
        least = (100 * STRICTEST * noise - max(self.relative, 1e-8) * sizes).max(axis=0)
        least = np.maximum(least, np.maximum(1e-20 * peaks, 1e-40 * peaks.max()))
        lowered = np.maximum(np.minimum(self.atol / 1e3, SMALL * peaks), least)
        chosen = excused & (lowered < self.atol / 2)
        self.atol = np.where(chosen, lowered, self.atol)
        return bool(chosen.any())


def checked_tolerances(rtol: Any, atol: Any) -> tuple[float, Data]:
    """An automatic atol is given as that of a state of size 1."""
    given = SMALL if atol is None else atol
    if not isinstance(rtol, numbers.Real) or np.asarray(given).dtype.kind not in "iuf":
        raise TypeError(f"rtol and atol must be numbers, not {rtol!r} and {atol!r}.")
    both = np.append(given, float(rtol))
    if not (((both >= 0) & (both < np.inf)).all() and both.any()):
        raise ValueError(
            f"rtol and atol must be finite, at least 0 and not both 0, but are {rtol} and {atol}."
        )
    return float(rtol), both[:-1]


def given_atol(atol: Any) -> Any:
    """None if the user has left it to us."""
    return None if isinstance(atol, Default) else atol
