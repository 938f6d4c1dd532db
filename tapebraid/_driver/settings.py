"""The options of a solve, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from tapebraid._arguments import whole_number


@dataclass(frozen=True)
class Settings:
    gradient: bool
    rtol: float
    atol: float
    max_iter: int
    adjoint: str
    anderson: int
    check: bool = True

    def __post_init__(self) -> None:
        _tolerance(self.rtol, "rtol")
        _tolerance(self.atol, "atol")
        whole_number(self.max_iter, "max_iter", 1)
        whole_number(self.anderson, "anderson", 0)
        if self.adjoint not in ("frozen", "piggyback"):
            raise ValueError(f'adjoint must be "frozen" or "piggyback", not {self.adjoint!r}.')

    def met(self, residual: float, norm: float) -> bool:
        """The test that the state and the adjoint each have to pass."""
        return residual <= self.atol + self.rtol * norm < math.inf


def default_rtol(eps: float) -> float:
    return 1e-8 if eps < 1e-12 else max(1e-4, 100 * eps)


def _tolerance(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}.")
