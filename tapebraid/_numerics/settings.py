"""The options of `tb.root` and `tb.fixed_point`, their outcome, and the thresholds of round-off."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

MAX_DENSE = 4096
"""The most unknowns of one point for which a dense Jacobian is formed."""


class Settings(NamedTuple):
    """The options of one call. `is_root` is true for f(x) = 0, and false for x = g(x)."""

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
        """How an error names the user's function."""
        return f"{self.name}: {self.letter}"


class Outcome(NamedTuple):
    """How an iteration ended. The arrays have the shapes that `points.py` describes."""

    solution: Any
    converged: Any
    """For each time point, whether `solution` is accepted."""
    stalled: Any
    """For each time point, whether progress stopped short of the target, seemingly at round-off."""
    x: Any
    """The iterate at which the user's function was last evaluated."""
    value: Any
    """The function's value at `x`."""


@dataclass(frozen=True)
class Precision:
    """The thresholds of one floating-point type. As Python floats, they leave float32 as it is."""

    eps: float
    tiny: float
    """The least normal number over eps. Below it, underflow spoils relative accuracy."""
    noise: float
    """eps^(2/3). An iteration that stalls below this relative error is taken to be at round-off."""
    half: float
    """eps^(1/2): the relative error of a number with half of its digits right."""
    quarter: float
    """eps^(1/4)."""


@cache
def precision_of(dtype: np.dtype[Any]) -> Precision:
    info = np.finfo(dtype)
    eps = float(info.eps)
    return Precision(eps, float(info.tiny) / eps, eps ** (2 / 3), eps**0.5, eps**0.25)
