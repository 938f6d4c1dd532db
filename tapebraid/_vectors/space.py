"""What the tape needs of a vector space: linear algebra on blocks of points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Data = NDArray[Any]
"""A block of points of one space, along the first axis."""


class Cursor(NamedTuple):
    """Access to the single points of a block, in the user's form. Made for tight loops."""

    get: Callable[[int], Any]
    """A private copy of point i."""
    put: Callable[[int, Any], None]
    """Check a value and copy it to point i."""
    add: Callable[[int, Any], None]
    """Check a value and add it to point i."""


class Space(ABC):
    """A real inner-product space whose points are stored in blocks."""

    eps: float
    """The precision of the least precise part of a point."""
    nbytes: int
    """The size of one point."""
    is_complex: bool = False

    @property
    def planned_bytes(self) -> int:
        """The size of a point, as it is assumed when work is cut into batches.

        Unlike `nbytes`, it is the same on all ranks that hold parts of one state.
        """
        return self.nbytes

    @abstractmethod
    def empty(self, count: int) -> Data:
        """A block whose points are yet to be written."""

    @abstractmethod
    def zeros(self, count: int) -> Data:
        """A block of zero vectors."""

    @abstractmethod
    def assign(self, y: Data, a: complex, x: Data) -> None:
        """y = a x"""

    @abstractmethod
    def accumulate(self, y: Data, a: complex, x: Data) -> None:
        """y += a x"""

    @abstractmethod
    def dot(self, x: Data, y: Data) -> float:
        """The sum over points of Re<x_i, y_i>."""

    @abstractmethod
    def finite(self, x: Data) -> NDArray[np.bool_]:
        """For each point, whether it is free of NaN and infinity."""

    @abstractmethod
    def cursor(self, x: Data) -> Cursor:
        """Read and write the points of `x` one by one."""

    @abstractmethod
    def like(self, value: Any) -> "Space":
        """The space of `value`, a state of the same kind as these but perhaps of another size."""

    @abstractmethod
    def jitter(self, x: Data, phase: Data, size: float) -> Data:
        """A copy of `x`, perturbed by the relative amount `size`.

        `phase` has an angle for each point, which fixes the direction of its perturbation.
        """

    @abstractmethod
    def export(self, x: Data) -> Any:
        """The points of `x` for the user, with time on the first axis."""

    def gap(self, x: Data, y: Data, weights: Data | None = None) -> float:
        """``dot(x - y, weights)``, by default with ``x - y`` as the weights."""
        difference = self.combine((1, x), (-1, y))
        return self.dot(difference, difference if weights is None else weights)

    def pack(self, x: Data) -> Any:
        """A copy of `x` as arrays that can travel in a message."""
        return np.array(x, order="C")

    def unpack(self, message: Any) -> Data:
        return np.asarray(message)

    def norms(self, x: Data) -> list[float]:
        """The norm of each leaf of `x` over all points, or of all of `x` if it is opaque."""
        return [self.dot(x, x) ** 0.5]

    def first_non_finite(self, x: Data) -> int | None:
        """The row of the first point that holds NaN or infinity, or None."""
        bad = np.flatnonzero(~self.finite(x))
        return int(bad[0]) if len(bad) else None

    def assign_sum(self, y: Data, terms: Sequence[tuple[complex, Data]]) -> None:
        """y = the sum of a x over the pairs (a, x)"""
        self.assign(y, *terms[0])
        for a, x in terms[1:]:
            self.accumulate(y, a, x)

    def combine(self, *terms: tuple[complex, Data]) -> Data:
        """A new block: the sum of a x over the pairs (a, x)."""
        out = self.empty(len(terms[0][1]))
        self.assign_sum(out, terms)
        return out

    def block(self, values: Iterable[Any]) -> Data:
        """A block of copies of the user's values."""
        values = list(values)
        out = self.empty(len(values))
        put = self.cursor(out).put
        for i, value in enumerate(values):
            put(i, value)
        return out

    def copies(self, x: Data) -> Iterator[Any]:
        """A private copy of each point of `x`, in the user's form."""
        return map(self.cursor(x).get, range(len(x)))

    def value(self, x: Data) -> Any:
        """A copy of the first point of `x`, for the user."""
        return self.cursor(x).get(0)

    def derivative(self, x: Data) -> Any:
        """Like `value`, with None for the parts that are not differentiated."""
        return self.value(x)
