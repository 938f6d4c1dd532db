"""Products of dense and sparse matrices, and convolution."""

import math
import operator
import string
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, bind_static_gather
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.array.traced import is_plain, plain, wrap
from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import ZERO, positions
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.foreign import without_rule
from tapebraid._compiler.primitives.gather import static_scatter_add
from tapebraid._compiler.primitives.linear_algebra import MatMul

_MOST_DIAGONALS = 27
"""The most diagonals of a matrix, or terms of a filter, that are written out as shifts."""
_MOST_MIXED = 128
"""The most entries of a matrix whose product with a large array is written out term by term."""


def matmul(a: Array, b: Array) -> Array:
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    dtype = np.result_type(a.dtype, b.dtype)
    if a.ndim == b.ndim == 1:
        return np.sum(a * b, dtype=dtype)
    if not a.size * b.size:
        return np.zeros(a.shape, a.dtype) @ np.zeros(b.shape, b.dtype)
    if b.ndim == 1:
        return matmul(a, b[:, None])[..., 0]
    if a.ndim == 1:
        return matmul(np.swapaxes(b, -1, -2), a)
    if b.ndim == 2 and _mixes_components(b, a, len(b)):
        return _mixed(a, b, a.ndim - 1)
    if a.ndim == 2 and _mixes_components(a, b, a.shape[1]):
        return np.moveaxis(_mixed(b, a.T, b.ndim - 2), -1, -2).copy()
    if a.ndim > b.ndim == 2:
        return matmul(a.reshape(-1, len(b)), b).reshape(*a.shape[:-1], -1)
    # A constant matrix with many zeros, such as a stencil, is multiplied as a sparse one.
    if a.ndim == b.ndim == 2 and current.get().symbolic and is_plain(entries := plain(a)):
        rows, columns = np.nonzero(entries)
        if len(rows) < a.size / 8 or len(rows) < a.size <= 256:
            return sparse_product(entries[rows, columns], rows, columns, len(a), b)
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(cast(x, dtype), stack + x.shape[-2:]) for x in (a, b))
    return bind(MatMul(), [a, b], (*a.shape[:-1], b.shape[-1]), dtype)


def _mixes_components(matrix: Array, x: Array, count: int) -> bool:
    """Whether `matrix` only combines `count` fields of a large grid, as lattice velocities do."""
    return (
        0 < matrix.size <= _MOST_MIXED and count <= _MOST_DIAGONALS and is_large((x.size // count,))
    )


def _mixed(x: Array, matrix: Array, axis: int) -> Array:
    """Σ_j x[..., j, ...] × matrix[j], with the matrix's other axes last. It can be fused."""
    fields = np.moveaxis(x, axis, 0)[(..., *[None] * (matrix.ndim - 1))]
    return reduce(operator.add, (field * row for field, row in zip(fields, matrix, strict=True)))


def sparse_product(values: Array, rows: Any, columns: Any, height: int, x: Array) -> Array:
    """The product A x, where A has `height` rows and holds `values` at (`rows`, `columns`).

    No place may occur twice.
    """
    shape, width = (height, *x.shape[1:]), math.prod(x.shape[1:])
    column = (-1,) + (1,) * (x.ndim - 1)
    offsets, diagonal = np.unique(columns.astype(np.int64) - rows, return_inverse=True)
    if not 0 < len(offsets) <= _MOST_DIAGONALS or len(offsets) * height > 4 * len(rows):
        places = rows.astype(np.int64).reshape(column) * width + positions(x.shape[1:])
        return static_scatter_add(values.reshape(column) * x[columns], places, shape)
    terms = []
    # A matrix with few diagonals is a sum of shifted products, which read memory in order.
    for d in range(len(offsets)):
        mine = np.flatnonzero(diagonal == d)
        entries, shifted = np.full(height, ZERO), np.full(shape, ZERO)
        entries[rows[mine]], shifted[rows[mine]] = mine, positions(x.shape)[columns[mine]]
        weights = bind_static_gather([values], entries.reshape(column), values.dtype)
        terms.append(weights * bind_static_gather([x], shifted, x.dtype))
    return reduce(operator.add, terms)


def sparse_times(matrix: Any, x: Array) -> Array:
    """``matrix @ x`` for a constant matrix of SciPy."""
    x, entries = as_array(x), matrix.tocoo(copy=True)
    if x.ndim not in (1, 2) or len(x) != matrix.shape[1]:
        raise ValueError(f"matmul: shapes {matrix.shape} and {x.shape} do not fit")
    entries.sum_duplicates()
    return sparse_product(entries.data, entries.row, entries.col, matrix.shape[0], x)


@implements(np.tensordot)
def tensordot(a: Array, b: Array, axes: Any = 2) -> Array:
    a, b = as_array(a), as_array(b)
    own, other = (
        (range(-axes, 0), range(axes)) if not np.iterable(axes) else map(np.atleast_1d, axes)
    )
    n = len(own)
    a, b = np.moveaxis(a, own, range(-n, 0)), np.moveaxis(b, other, range(n))
    left, shared, right = a.shape[: a.ndim - n], b.shape[:n], b.shape[n:]
    if a.shape[a.ndim - n :] != shared:
        raise ValueError("shape-mismatch for sum")
    if n == 1 and _mixes_components(b, a, len(b)):
        return _mixed(a, b, -1)
    if n == 1 and _mixes_components(a, b, len(b)):
        return np.moveaxis(
            _mixed(b, np.moveaxis(a, -1, 0), 0), range(-len(left), 0), range(len(left))
        ).copy()
    size = math.prod(shared)
    product = a.reshape(math.prod(left), size) @ b.reshape(size, math.prod(right))
    return product.reshape(left + right)[()]


@implements(np.dot)
def dot(a: Array, b: Array) -> Array:
    a, b = as_array(a), as_array(b)
    if not (a.ndim and b.ndim):
        return a * b
    return a @ b if b.ndim <= 2 else tensordot(a, b, (-1, -2))


@implements(np.inner)
def _inner(a: Array, b: Array) -> Array:
    return tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


@implements(np.vdot)
def _vdot(a: Array, b: Array) -> Array:
    return np.conjugate(np.ravel(a)) @ np.ravel(b)


@implements(np.outer)
def _outer(a: Array, b: Array) -> Array:
    return np.ravel(a)[:, None] * np.ravel(b)


@implements(np.cross)
def _cross(
    a: Array, b: Array, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None
) -> Array:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = np.moveaxis(as_array(a), axisa, -1), np.moveaxis(as_array(b), axisb, -1)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    a, b = (np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 3 - x.shape[-1])]) for x in (a, b))
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead], -1, axisc)


GENERALIZED: dict[str, Callable[..., Array]] = {
    "matmul": matmul,
    "vecdot": lambda a, b: np.sum(product := np.conjugate(a) * b, -1, product.dtype),
    "matvec": lambda a, b: matmul(a, as_array(b)[..., None])[..., 0],
    "vecmat": lambda a, b: matmul(np.conjugate(a)[..., None, :], b)[..., 0, :],
}
"""By name, the ufuncs that act on whole vectors and matrices."""


@implements(np.kron)
def _kron(a: Array, b: Array) -> Array:
    a, b = as_array(a), as_array(b)
    ones = np.ones(a.shape, int), np.ones(b.shape, int)
    left, right = np.kron(positions(a.shape), ones[1]), np.kron(ones[0], positions(b.shape))
    return np.ravel(a)[left] * np.ravel(b)[right]


@implements(np.einsum)
def _einsum(subscripts: Any, *operands: Array, **options: Any) -> Array:
    """Multiplies the operands from left to right, and sums over each index when it can."""
    if not isinstance(subscripts, str) or options.keys() - {"optimize"}:
        return without_rule(np.einsum, (subscripts, *operands), options)
    arrays = list(map(as_array, operands))
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare, terms = [c for c in string.ascii_letters if c not in subscripts], []
    for term, x in zip(given.split(","), arrays, strict=True):
        terms.append(term.replace("...", "".join(spare[: x.ndim - len(term) + 3][::-1])))
    dots = "".join(c for c in spare[::-1] if c in "".join(terms))
    once = sorted(c for c in given if c.isalpha() and given.count(c) == 1)
    wanted = wanted.replace("...", dots) if arrow else dots + "".join(once)
    if len(arrays) == 1 and wanted and set(wanted) == set(terms[0]):  # NumPy gives a view.
        return wrap(arrays[0]).rearranged(partial(np.einsum, subscripts))
    dtype = np.result_type(*[x.dtype for x in arrays])
    total, held = np.ones((), dtype), ""
    for i, (term, x) in enumerate(zip(terms, arrays, strict=True)):
        needed = wanted + "".join(terms[i + 1 :])
        letters = "".join(dict.fromkeys(held + term))
        own = "".join(dict.fromkeys(term))
        x = x if own == term else wrap(x).rearranged(partial(np.einsum, f"{term}->{own}"))
        total = _aligned(total, held, letters) * _aligned(x, own, letters)
        total = np.sum(total, tuple(n for n, c in enumerate(letters) if c not in needed), dtype)
        held = "".join(c for c in letters if c in needed)
    return _aligned(total, held, wanted)[()]


def _aligned(x: Array, own: str, letters: str) -> Array:
    """`x`, whose axes have the indices `own`, with its axes in the order of `letters`.

    An index that it lacks gets an axis of length 1.
    """
    x = np.transpose(x, [own.index(c) for c in letters if c in own])
    return np.expand_dims(x, [n for n, c in enumerate(letters) if c not in own])


@implements(np.convolve)
def _convolve(a: Array, v: Array, mode: str = "full") -> Array:
    short, long = sorted(map(np.atleast_1d, (a, v)), key=len)
    m, n = len(short), len(long)
    first, count = {"f": (0, n + m - 1), "s": ((m - 1) // 2, n), "v": (m - 1, n - m + 1)}[mode[0]]
    padded = np.pad(long, m - 1)[first : first + count + m - 1]
    if m <= _MOST_DIAGONALS:
        return reduce(operator.add, (short[m - 1 - j] * padded[j : j + count] for j in range(m)))
    return np.lib.stride_tricks.sliding_window_view(padded, m) @ short[::-1]


@implements(np.correlate)
def _correlate(a: Array, v: Array, mode: str = "valid") -> Array:
    if len(v) > len(a):
        return np.conjugate(_correlate(v, a, mode))[::-1]
    return _convolve(a, np.conjugate(as_array(v))[::-1], mode)
