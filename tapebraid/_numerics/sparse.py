"""Sparse matrices as a fixed pattern and an array of values."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._numerics.bands import Bands, narrow_bands
from tapebraid._numerics.factors import Factors, factor, solution
from tapebraid._numerics.matrices import result_dtype


@dataclass(frozen=True)
class Pattern:
    """The row and the column of each entry, as bytes, so that it compares by content."""

    shape: tuple[int, int]
    places: tuple[bytes, bytes]

    @staticmethod
    def of(shape: tuple[int, int], rows: Any, columns: Any) -> "Pattern":
        return Pattern(shape, (rows.astype(np.int64).tobytes(), columns.astype(np.int64).tobytes()))

    @property
    def rows(self) -> Any:
        return np.frombuffer(self.places[0], np.int64)

    @property
    def columns(self) -> Any:
        return np.frombuffer(self.places[1], np.int64)

    @property
    def transposed(self) -> "Pattern":
        return Pattern(self.shape[::-1], self.places[::-1])

    def repeated(self, count: int) -> "Pattern":
        """So many copies, as the blocks on the diagonal of one matrix."""
        (m, n), i = self.shape, np.arange(count)[:, None]
        return Pattern.of((m * count, n * count), self.rows + m * i, self.columns + n * i)

    def matrix(self, values: Any) -> Any:
        from scipy.sparse import csr_array

        return csr_array((values, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def sums(self) -> Any:
        """The matrix that adds each entry to its row."""
        count = len(self.rows)
        adding = Pattern.of((self.shape[0], count), self.rows, np.arange(count))
        return adding.matrix(np.ones(count))

    @cached_property
    def band(self) -> tuple[Bands, Any] | None:
        """If it is a narrow band: that, and which entry lies at each place of `ab`, or -1."""
        rows, columns = self.rows, self.columns
        if (bands := narrow_bands(rows, columns)) is None:
            return None
        lower, upper = bands
        entries = np.full((lower + upper + 1, self.shape[1]), -1)
        entries[upper + rows - columns, columns] = np.arange(len(rows))
        return bands, entries


def product(pattern: Pattern, values: Any, x: Any, times: Any) -> Any:
    """A x in any array library, whose product with a constant matrix is `times`."""
    return times(pattern.sums, (values * x[pattern.columns].T).T, False)


_recent: deque[tuple[Any, Factors]] = deque(maxlen=8)
"""Enough for each level of a solve to factorise a matrix that depends on p and dt only once."""


def factors(pattern: Pattern, values: Any) -> Factors:
    """LinAlgError if the matrix is singular or not finite."""
    key = values.tobytes(), values.dtype, pattern
    for known, made in tuple(_recent):
        if known == key:
            return made
    if not np.isfinite(values).all():
        raise np.linalg.LinAlgError("The matrix holds NaN or infinity")
    made = factor(pattern.matrix(values))
    _recent.appendleft((key, made))
    return made


def solutions(pattern: Pattern, values: Any, b: Any, transposed: bool) -> Any:
    """A⁻¹b or A⁻ᵀb, or else NaN. Both have a last axis of k time points, or of 1 if shared."""
    b = np.broadcast_to(b, (*b.shape[:-1], max(b.shape[-1], values.shape[-1])))
    if values.shape[-1] > 1 and not (values == values[:, :1]).all():
        points = [slice(i, i + 1) for i in range(b.shape[-1])]
        parts = [solutions(pattern, values[:, i], b[..., i], transposed) for i in points]
        return np.concatenate(parts, axis=-1)
    try:
        made = factors(pattern, values[:, 0])
    except np.linalg.LinAlgError:
        return np.full(b.shape, np.nan, result_dtype(values.dtype, b.dtype))
    return solution(made, b.reshape(len(b), -1), transposed).reshape(b.shape)
