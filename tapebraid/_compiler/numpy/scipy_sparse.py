"""Sparse matrices of SciPy whose entries are traced. The places of the entries are constant."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import TracedObject, as_array, is_weak, values_of
from tapebraid._compiler.array.dispatch import FUNCTIONS, NO_ENTRY, Entry
from tapebraid._compiler.array.traced import Traced, is_plain, plain, wrap
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.numpy import solvers
from tapebraid._compiler.numpy.originals import from_scipy
from tapebraid._compiler.numpy.products import sparse_product, sparse_times
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.gather import static_scatter_add
from tapebraid._numerics.matrices import is_sparse
from tapebraid._numerics.sparse import Pattern

_CONVERSIONS = "tocsr", "tocsc", "tocoo", "todia", "tolil", "asformat", "copy"
"""The methods that give the same matrix again."""


class _SparseTerm(NamedTuple):
    """A number times the matrix that holds `values` at (`rows`, `columns`), each place once.

    The `factor` is kept apart, so that the product ``(c * A) @ u`` is still one with constants.
    """

    rows: NDArray
    columns: NDArray
    values: Array
    factor: Array = None

    @property
    def entries(self) -> Array:
        return wrap(self.values) if self.factor is None else self.factor * wrap(self.values)


def _summed(rows: NDArray, columns: NDArray, values: Array) -> _SparseTerm:
    """The term in which `values` that share a place are added up."""
    width = int(columns.max(initial=0)) + 1
    places, targets = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    if len(places) == len(rows):
        return _SparseTerm(rows, columns, values)
    return _SparseTerm(*np.divmod(places, width), static_scatter_add(values, targets, places.shape))


class TracedSparse(TracedObject):
    """A sparse matrix, as a sum of terms.

    `outline` is a matrix of SciPy with the same class, shape and dtype, whose values mean nothing.
    Each operation is applied to it too, so that SciPy decides on those and raises its own errors.
    """

    __array_ufunc__ = None

    def __init__(self, outline: Any, terms: list[_SparseTerm]) -> None:
        self._outline, self._terms = outline, terms

    @staticmethod
    def of(matrix: Any) -> "TracedSparse":
        if type(matrix) is TracedSparse:
            return matrix
        if not is_sparse(matrix) or matrix.ndim != 2:
            TracedSparse.refuse()
        found = matrix.tocoo(copy=True)
        found.sum_duplicates()
        return TracedSparse(matrix, [_SparseTerm(found.row, found.col, found.data)])

    def _merged(self) -> _SparseTerm:
        """The whole matrix as one term."""
        rows, columns = (np.concatenate([term[i] for term in self._terms]) for i in (0, 1))
        values = XP.concatenate([term.entries for term in self._terms])
        return _summed(rows, columns, wrap(cast(values, self.dtype)))

    def example(self) -> Any:
        return self._outline

    def on_values(self) -> Any:
        rows, columns, values, _ = self._merged()
        matrix = Pattern.of(self.shape, rows, columns).matrix(values_of(values))
        return type(self._outline)(matrix)

    @staticmethod
    def refuse(*args: Any) -> NoReturn:
        raise Untraceable(
            "it uses a SciPy sparse matrix of traced values in a way that has no rule. Such a "
            "matrix may be scaled, transposed, added to a sparse one, multiplied, and given to "
            "spsolve. To set single entries, change its diagonals before it is built"
        )

    __getitem__ = __setitem__ = __iter__ = __bool__ = __pow__ = __eq__ = __ne__ = refuse

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if str(getattr(function, "__module__", "")).startswith("numpy"):
            self.refuse()
        if getattr(function, "__name__", "").startswith(("issparse", "isspmatrix")):
            return function(self._outline)
        return FUNCTIONS[NO_ENTRY](function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self._outline, name):
            raise AttributeError(f"A sparse matrix has no attribute {name!r}")
        if name in _CONVERSIONS:
            return partial(self.converted, getattr(type(self._outline), name))
        if name not in ("shape", "ndim", "dtype", "format"):
            self.refuse()
        return getattr(self._outline, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            self.refuse()
        super().__setattr__(name, value)

    def converted(self, function: Callable[..., Any], *args: Any, **options: Any) -> "TracedSparse":
        """The same matrix, in the class or format that `function` gives it."""
        outline = function(self._outline, *args, **options)
        if (outline.shape, outline.dtype) != (self.shape, self.dtype):
            self.refuse()
        return self if outline is self._outline else TracedSparse(outline, self._terms)

    def transpose(self) -> "TracedSparse":
        terms = [term._replace(rows=term.columns, columns=term.rows) for term in self._terms]
        return TracedSparse(self._outline.T, terms)

    T = property(transpose)

    def toarray(self) -> Array:
        rows, columns, values, _ = self._merged()
        return static_scatter_add(values, positions(self.shape)[rows, columns], self.shape)

    # Sums and multiples

    def __add__(self, other: Any) -> "TracedSparse":
        if type(other) is int and other == 0:  # The builtin `sum` starts from this.
            return self.converted(type(self._outline).copy)
        other = TracedSparse.of(other)
        return TracedSparse(self._outline + other._outline, self._terms + other._terms)

    def __radd__(self, other: Any) -> "TracedSparse":
        return self + other if type(other) is int else TracedSparse.of(other) + self

    def __sub__(self, other: Any) -> "TracedSparse":
        return self + -TracedSparse.of(other)

    def __rsub__(self, other: Any) -> "TracedSparse":
        return TracedSparse.of(other) + -self

    def __neg__(self) -> "TracedSparse":
        return self._scaled(-1)

    def __truediv__(self, number: Array) -> "TracedSparse":
        return self._scaled(1 / number) if _is_number(number) else self.refuse()

    def _scaled(self, number: Array) -> "TracedSparse":
        terms = [
            term._replace(factor=number * (1 if term.factor is None else term.factor))
            for term in self._terms
        ]
        one = np.ones((), as_array(number).dtype)
        return TracedSparse(self._outline * (one.item() if is_weak(number) else one[()]), terms)

    def __mul__(self, other: Any) -> Any:
        return self._scaled(other) if _is_number(other) else _star(self, other)

    def __rmul__(self, other: Any) -> Any:
        return self._scaled(other) if _is_number(other) else _star(other, self)

    def __imul__(self, other: Any) -> Any:
        if not _is_number(other):
            return NotImplemented
        self._terms = self._scaled(other)._terms
        return self

    def __itruediv__(self, other: Any) -> Any:
        return self.__imul__(1 / other)

    # Products and solves

    def __matmul__(self, other: Any) -> Any:
        if _is_matrix(other):
            return self._times_sparse(TracedSparse.of(other))
        x = self._operand(other)
        parts = []
        for rows, columns, values, factor in self._terms:
            part = sparse_product(wrap(values), rows, columns, self.shape[0], x)
            parts.append(part if factor is None else factor * part)
        return cast(reduce(operator.add, parts), np.result_type(self.dtype, x.dtype))

    def __rmatmul__(self, other: Any) -> Any:
        if _is_matrix(other):
            return TracedSparse.of(other) @ self
        return (self.T @ as_array(other).T).T

    def dot(self, other: Any) -> Any:
        return self._scaled(other) if _is_number(other) else self @ other

    def _times_sparse(self, other: "TracedSparse") -> "TracedSparse":
        outline, a, b = self._outline @ other._outline, self._merged(), other._merged()

        def incidence(inner: NDArray) -> Any:
            count = len(inner)
            pattern = Pattern.of((count, self.shape[1]), np.arange(count), inner)
            return pattern.matrix(np.ones(count))

        # An entry of a meets each entry of b whose row is its own column.
        i, j = (incidence(a.columns) @ incidence(b.rows).T).nonzero()
        return TracedSparse(outline, [_summed(a.rows[i], b.columns[j], a.values[i] * b.values[j])])

    def _operand(self, value: Any) -> Array:
        x = wrap(as_array(value))
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"A sparse matrix of shape {self.shape} does not fit {x.shape}")
        return x

    def solver(self) -> Callable[[Array], Array]:
        """The function b ↦ A⁻¹b, for the entries that the matrix has now."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"The matrix must be square, but has shape {self.shape}")
        rows, columns, values, _ = self._merged()
        pattern = Pattern.of(self.shape, rows, columns)

        def solve(rhs: Array) -> Array:
            b = self._operand(rhs)
            b = wrap(cast(b, np.result_type(values.dtype, b.dtype, np.float32)))
            if pattern.band is None:
                return cast(solvers.solve_sparse(pattern, values, b), b.dtype)
            bands, entries = pattern.band
            return solvers.solve_banded(bands, XP.where(entries >= 0, values[entries], 0), b)

        return solve


def _is_matrix(value: Any) -> bool:
    return type(value) is TracedSparse or is_sparse(value)


def _is_number(value: Any) -> bool:
    return not _is_matrix(value) and not np.ndim(value)


def _star(a: Any, b: Any) -> Any:
    """``a * b``, which is the matrix product only for SciPy's older classes, such as csr_matrix."""
    outlines = (x._outline if type(x) is TracedSparse else x for x in (a, b) if _is_matrix(x))
    if not all("matrix" in type(outline).__name__ for outline in outlines):
        TracedSparse.refuse()
    return a @ b


def sparse_operator(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    """An operator between a constant sparse matrix and a traced number or array."""
    matrix, other = (a, b) if is_sparse(a) else (b, a)
    if ufunc is np.matmul:
        return sparse_times(a, b) if matrix is a else sparse_times(b.T, as_array(a).T).T
    if ufunc is np.multiply:
        return _star(a, b) if np.ndim(other) else TracedSparse.of(matrix) * other
    if ufunc is np.divide and matrix is a:
        return TracedSparse.of(a) / b
    TracedSparse.refuse()


# The functions and classes that make a matrix


def _from_diagonals(name: str, *args: Any, **options: Any) -> Any:
    """The entry of a function that only puts the numbers of its first argument in their places.

    SciPy's own function is run on the serial numbers of those, which shows where each goes.
    """
    keyword = "data" if name == "spdiags" else "diagonals"
    diagonals, *rest = args or [options.pop(keyword)]
    rest, options = plain(rest), {key: plain(x) for key, x in options.items()}
    if not is_plain([*rest, *options.values()]):
        return NotImplemented
    parts: list[Array] = []

    def numbered(item: Any) -> Any:
        if isinstance(item, (list, tuple)):
            return list(map(numbered, item))
        x, first = as_array(item), 1.0 + sum(part.size for part in parts)
        parts.append(wrap(x).ravel())
        return (first + positions(x.shape))[()]

    def ones(item: Any) -> Any:
        if isinstance(item, (list, tuple)):
            return list(map(ones, item))
        return np.ones(item.shape, item.dtype)[()] if type(item) is Traced else item

    original = from_scipy(f"sparse.{name}")
    outline = original(ones(diagonals), *rest, **options)
    # The arguments after these are the format and the dtype, which might round the numbers.
    layout = {key: x for key, x in options.items() if key not in ("format", "dtype")}
    found = original(numbered(diagonals), *rest[: 3 if name == "spdiags" else 2], **layout).tocoo()
    values = XP.concatenate(parts)[found.data.astype(np.int64) - 1]
    return TracedSparse(outline, [_SparseTerm(found.row, found.col, cast(values, outline.dtype))])


def constructed(kind: type, arg1: Any, *args: Any, **options: Any) -> Any:
    """A call of a class such as csr_matrix, on a traced matrix or on (values, (rows, columns))."""
    if type(arg1) is TracedSparse:
        return arg1.converted(kind, *args, **options)
    if type(arg1) is not tuple or len(arg1) != 2 or not is_plain(places := plain(arg1[1])):
        TracedSparse.refuse()
    values = wrap(as_array(arg1[0]))
    outline = kind((np.ones(values.shape, values.dtype), places), *plain(args), **options)
    if outline.format == "dia":
        return _from_diagonals("spdiags", values, places, *outline.shape).converted(
            lambda _: outline
        )
    if outline.ndim != 2 or values.ndim != 1:
        TracedSparse.refuse()
    rows, columns = (np.array(index, np.int64) for index in places)
    return TracedSparse(outline, [_summed(rows, columns, XP.array(values, outline.dtype))])


def _kron(A: Any, B: Any, format: str | None = None) -> TracedSparse:
    first, second = TracedSparse.of(A), TracedSparse.of(B)
    outline = from_scipy("sparse.kron")(first._outline, second._outline, format)
    a, b = first._merged(), second._merged()
    rows, columns = (np.add.outer(a[i].astype(np.int64) * second.shape[i], b[i]) for i in (0, 1))
    values = np.outer(a.values, b.values)
    return TracedSparse(outline, [_SparseTerm(rows.ravel(), columns.ravel(), values.ravel())])


class _TracedLU(TracedObject):
    """What `splu` gives for a traced matrix. It has only the method `solve`."""

    def __init__(self, A: TracedSparse, *args: Any, **options: Any) -> None:
        self._matrix, self.solve = A.copy(), A.solver()

    def example(self) -> Any:
        return from_scipy("sparse.linalg.splu")(from_scipy("sparse.identity")(1, format="csc"))

    def on_values(self) -> Any:
        return from_scipy("sparse.linalg.splu")(self._matrix.on_values().tocsc())

    refuse = __array_function__ = staticmethod(TracedSparse.refuse)


def _splu(A: Any, *args: Any, **options: Any) -> Any:
    return _TracedLU(A) if type(A) is TracedSparse else NotImplemented


ENTRIES: dict[str, Entry] = {
    **{
        f"scipy.sparse.{name}": partial(_from_diagonals, name)
        for name in ("diags", "diags_array", "spdiags")
    },
    "scipy.sparse.kron": _kron,
    "scipy.sparse.linalg.splu": _splu,
    "scipy.sparse.linalg.factorized": lambda A: TracedSparse.of(A).solver(),
}
