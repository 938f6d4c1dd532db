"""Sparse matrices as a fixed pattern and an array of values."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._numerics.bands import Bands, narrow_bands
from tapebraid._numerics.factors import Factors, factor, solution
from tapebraid._numerics.matrices import result_dtype


@dataclass(frozen=True)
class Pattern:
    """The places of a sparse matrix's entries.

    Their rows and columns are kept as bytes, so that patterns hash and compare by content.
    """

    shape: tuple[int, int]
    places: tuple[bytes, bytes]

    @staticmethod
    def of(shape: tuple[int, int], rows: NDArray[Any], columns: NDArray[Any]) -> "Pattern":
        return Pattern(shape, (rows.astype(np.int64).tobytes(), columns.astype(np.int64).tobytes()))

    @property
    def rows(self) -> NDArray[np.int64]:
        return np.frombuffer(self.places[0], np.int64)

    @property
    def columns(self) -> NDArray[np.int64]:
        return np.frombuffer(self.places[1], np.int64)

    @property
    def transposed(self) -> "Pattern":
        return Pattern(self.shape[::-1], self.places[::-1])

    def repeated(self, count: int) -> "Pattern":
        """The pattern of a block-diagonal matrix with `count` copies of this one."""
        (m, n), i = self.shape, np.arange(count)[:, None]
        return Pattern.of((m * count, n * count), self.rows + m * i, self.columns + n * i)

    def matrix(self, values: Any) -> Any:
        from scipy.sparse import csr_array

        return csr_array((values, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def sums(self) -> Any:
        """The matrix of shape (m, nnz) that sums a vector of terms, one for each entry, by rows."""
        count = len(self.rows)
        adding = Pattern.of((self.shape[0], count), self.rows, np.arange(count))
        return adding.matrix(np.ones(count))

    @cached_property
    def band(self) -> tuple[Bands, NDArray[np.int64]] | None:
        """``(bands, entries)`` if the pattern is a narrow band; else None.

        `entries` has the shape of the band storage `ab`. It holds the index of the value that
        belongs at each place, or -1 where none does.
        """
        rows, columns = self.rows, self.columns
        if (bands := narrow_bands(rows, columns)) is None:
            return None
        lower, upper = bands
        entries = np.full((lower + upper + 1, self.shape[1]), -1)
        entries[upper + rows - columns, columns] = np.arange(len(rows))
        return bands, entries


def product(pattern: Pattern, values: Any, x: Any, times: Any) -> Any:
    """A x in any array library. ``times(matrix, y, transposed)`` is its constant-matrix product."""
    return times(pattern.sums, (values * x[pattern.columns].T).T, False)


_recent: deque[tuple[Any, Factors]] = deque(maxlen=8)
"""The latest factorisations.

A matrix that depends only on p and dt is the same at all steps of a level. This is long enough to
keep one for each level of a solve.
"""


def factors(pattern: Pattern, values: Any) -> Factors:
    """The factors of the matrix, perhaps cached. LinAlgError if it is singular or not finite."""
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
    """A⁻¹b or A⁻ᵀb at each time point, and NaN where A is singular or not finite.

    `values` and `b` each end in an axis of k time points, or of length 1 if all points share them.
    """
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
