"""What an inner solve is asked to do, to what precision, and what comes of it."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

MAX_DENSE = 4096
"""The most unknowns of one point for which a dense Jacobian is formed."""


class Settings(NamedTuple):
    is_root: bool
    rtol: float
    atol: float
    max_iter: int

    @property
    def name(self) -> str:
        return "tb.root" if self.is_root else "tb.fixed_point"

    @property
    def letter(self) -> str:
        """What the user's function is called in the manual."""
        return "f" if self.is_root else "g"

    @property
    def subject(self) -> str:
        return f"{self.name}: {self.letter}"


class Outcome(NamedTuple):
    solution: Any
    converged: Any
    """For each point."""
    stalled: Any
    """For each point, whether it stopped for lack of progress, which was put down to round-off."""
    x: Any
    """Where the user's function was last evaluated."""
    value: Any
    """What it gave there."""


@dataclass(frozen=True)
class Precision:
    """The thresholds of one floating-point type, as Python floats so as to promote nothing."""

    eps: float
    tiny: float
    """Below this, round-off in a number is no longer relative to it."""
    noise: float
    """eps^(2/3): an iteration that stalls below this relative error has met round-off."""
    half: float
    """eps^(1/2): half the digits."""
    quarter: float


@cache
def precision_of(dtype: np.dtype[Any]) -> Precision:
    info = np.finfo(dtype)
    eps = float(info.eps)
    return Precision(eps, float(info.tiny) / eps, eps ** (2 / 3), eps**0.5, eps**0.25)
