"""TODO"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Opaque


@dataclass(frozen=True)
class ArgSort(Opaque):
    axis: int
    kind: Any
    """It decides the order of equal entries."""
    costly = True

    def evaluate(self, *x: Any) -> Any:
        return np.argsort(x[0], self.axis, kind=self.kind)


@dataclass(frozen=True)
class Sort(ArgSort):
    """NumPy's own, which has its way of ordering 0.0 and -0.0."""

    def evaluate(self, *x: Any) -> Any:
        return np.sort(x[0], self.axis, kind=self.kind)
