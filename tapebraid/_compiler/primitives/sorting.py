"""Sorting as operations. Neither has a derivative: sorted values get theirs from a gather."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Opaque
from tapebraid._compiler.ir.types import NDArray


@dataclass(frozen=True)
class ArgSort(Opaque):
    """``np.argsort`` along `axis`."""

    axis: int
    kind: Any
    """NumPy's name of the algorithm, which decides the order of equal entries."""
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        return np.argsort(x[0], self.axis, kind=self.kind)


class Sort(ArgSort):
    """``np.sort`` itself, for where the order that it gives to 0.0 and -0.0 can matter."""

    def evaluate(self, *x: NDArray) -> Any:
        return np.sort(x[0], self.axis, kind=self.kind)
