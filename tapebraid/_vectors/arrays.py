"""States and parameters that are nested arrays. A block holds each point as one flat row."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tapebraid._vectors.finite import all_finite
from tapebraid._vectors.memory import Pool
from tapebraid._vectors.own_types import OwnTypes
from tapebraid._vectors.space import Cursor, Data, Space
from tapebraid._vectors.static import static_in_p, static_in_state
from tapebraid._vectors.threads import by_pieces, by_rows
from tapebraid._vectors.tree import StructureError, Tree, fixing, flatten, items_of


class ShapeError(StructureError):
    """A leaf has the wrong shape."""

    def __init__(self, path: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
        super().__init__(f"shape {shape}{_where(path)} in place of {expected}")
        self.shape, self.expected = shape, expected


class ComplexError(StructureError):
    """A complex value was given for a real leaf."""

    def __init__(self, path: str) -> None:
        super().__init__(f"complex values{_where(path)} in place of real ones")
        self.path = path


def _where(path: str) -> str:
    return f" at {path}" if path else ""


@dataclass(frozen=True)
class Leaf:
    """One array of a point, and the columns of a block that hold it."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    start: int
    is_number: bool = field(compare=False)
    """Whether the user gave it as a Python number, and so gets it back as one."""

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def conform(self, value: Any, shape: tuple[int, ...]) -> Any:
        """`value`, after checking that it has `shape` and fits this leaf's type."""
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise StructureError(f"a {type(value).__name__}{_where(self.path)} in place of numbers")
        if array.shape != shape:
            raise ShapeError(self.path, array.shape, shape)
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise ComplexError(self.path)
        return array


def as_inexact(value: Any, name: str) -> NDArray[Any]:
    """`value` as a float or complex array; integers become float64."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array: {error}") from error
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, for instance with .filled(0).")
    if array.dtype.kind in "biu":
        return array.astype(np.float64)
    if array.dtype.kind not in "fc":
        raise TypeError(
            f"{name} must be a number, an array of numbers, or a dict, tuple or list of these, "
            f"not a {type(value).__name__}. A dataclass will do too; a state of any other type "
            "needs a tb.VectorSpace, passed as space=."
        )
    return array


Types = tuple[tuple[tuple[int, ...], np.dtype[Any]], ...]


@lru_cache(maxsize=256)
def _columns(
    paths: tuple[str, ...], types: Types, numbers: tuple[bool, ...], wide: bool
) -> tuple[Sequence[Leaf], int, np.dtype[Any], float]:
    """The leaves side by side in a row, and the row's length, dtype and precision."""
    leaves, size = [], 0
    for path, (shape, dtype), is_number in zip(paths, types, numbers, strict=True):
        leaves.append(Leaf(path, shape, dtype, size, is_number))
        size += math.prod(shape)
    dtypes = [dtype for _, dtype in types] or [np.dtype(float)]
    eps = max(float(np.finfo(dtype).eps) for dtype in dtypes)
    return tuple(leaves), size, np.result_type(*dtypes, *([np.float64] if wide else [])), eps


class ArraySpace(Space):
    """The space of all trees that are nested, shaped and typed like `template`.

    `name` is what errors call the template. `wide` is for parameters: blocks are then stored in
    double precision whatever the leaves are, so that long sums of gradients stay accurate, and any
    object may be a static part. With `order` "F", the values of each entry over time are
    contiguous, which suits vectorized functions.
    """

    pool: Pool | None = None
    threads = 1
    numbers_handed_on: tuple[bool, ...] = ()
    """For each leaf of a state, whether the step takes and returns it as a Python number."""

    def __init__(
        self, template: Tree, name: str, *, wide: bool = False, order: Literal["C", "F"] = "C"
    ) -> None:
        static = static_in_p if wide else static_in_state
        values, self.structure = flatten(template, static if items_of(template) else None, name)
        self.order = order
        self.own_types = OwnTypes(self.structure, values, name)
        """The types in which `template` was given. Spaces that differ only in these are equal."""
        paths = tuple(self.structure.paths())
        arrays = [as_inexact(x, name + path) for path, x in zip(paths, values, strict=True)]
        types = tuple([(array.shape, array.dtype) for array in arrays])
        self.leaves, self.size, self.dtype, self.eps = _columns(
            paths, types, self.own_types.python_numbers, wide
        )
        self.types = types
        """The shape and dtype of each leaf."""
        self.is_complex = self.dtype.kind == "c"
        self.nbytes = self.size * self.dtype.itemsize
        self._key = self.structure, types

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, ArraySpace) and self._key == other._key)

    def __hash__(self) -> int:
        # A solve has few spaces and looks them up often, so a weak but quick hash is best.
        return self.size

    def __repr__(self) -> str:
        described = (f"{leaf.dtype}{list(leaf.shape)}" for leaf in self.leaves)
        return str(self.structure.outline(described))

    def like(self, value: Any) -> "ArraySpace":
        return ArraySpace(fixing(value, self.structure.statics()), "the state", order=self.order)

    # Linear algebra

    def empty(self, count: int) -> Data:
        allocate = np.empty if self.pool is None else self.pool.empty
        return allocate((count, self.size), self.dtype, self.order)

    def zeros(self, count: int) -> Data:
        if count <= 1:
            return np.zeros((count, self.size), self.dtype)
        out = self.empty(count)
        by_rows(lambda y: y.fill(0), self.threads, out)
        return out

    def assign_sum(self, y: Data, terms: Sequence[tuple[complex, Data]]) -> None:
        # Empty blocks are common: sequential stepping has no residuals.
        if not len(y):
            return
        # A plain sum or difference takes one pass over the memory, and not two.
        if [a for a, _ in terms] in ([1, 1], [1, -1]):
            ufunc = np.add if terms[1][0] == 1 else np.subtract
            by_rows(lambda y, a, b: ufunc(a, b, out=y), self.threads, y, *(x for _, x in terms))
        else:
            super().assign_sum(y, terms)

    def assign(self, y: Data, a: complex, x: Data) -> None:
        if a == 1:
            by_rows(lambda y, x: np.copyto(y, x, "unsafe"), self.threads, y, x)
        else:
            by_rows(lambda y, x: np.multiply(x, a, out=y), self.threads, y, x)

    def accumulate(self, y: Data, a: complex, x: Data) -> None:
        ufunc, x = (np.subtract, x) if a == -1 else (np.add, x if a == 1 else a * x)
        by_rows(lambda y, x: ufunc(y, x, out=y), self.threads, y, x)

    def dot(self, x: Data, y: Data) -> float:
        return sum(by_rows(_dot, self.threads, x, y)) if len(x) else 0.0

    def gap(self, x: Data, y: Data, weights: Data | None = None) -> float:
        if not len(x):
            return 0.0

        def of_piece(x: Data, y: Data, *weights: Data) -> float:
            return _dot(difference := x - y, *(weights or [difference]))

        return sum(by_pieces(of_piece, self.threads, x, y, *[weights] * (weights is not None)))

    def norms(self, x: Data) -> list[float]:
        # hypot neither underflows nor overflows, and a gradient can be as small as 1e-200.
        parts = (np.abs(view).ravel() for view in self.views(x))
        return [float(np.hypot.reduce(part, initial=0.0)) for part in parts]

    def finite(self, x: Data) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(x).all(axis=1))

    def first_non_finite(self, x: Data) -> int | None:
        return None if all_finite(x) else super().first_non_finite(x)

    def jitter(self, x: Data, phase: Data, size: float) -> Data:
        out = self.empty(len(x))
        np.multiply(x, 1 + size * np.cos(phase[:, None] + 2.4 * np.arange(self.size)), out=out)
        return out

    # To and from the user's form

    def views(self, x: Data) -> list[Data]:
        """For each leaf, a writable view of shape (k, ...) into the block `x`."""
        if self.structure.kind is None:
            return [x.reshape((len(x), *self.leaves[0].shape))]
        views = []
        for leaf in self.leaves:
            # Splitting one axis never copies.
            view = x[:, leaf.columns].reshape((len(x), *leaf.shape))
            views.append(view.real if self.is_complex and leaf.dtype.kind != "c" else view)
        return views

    def _blank(self, x: Data) -> None:
        """Zero the imaginary parts of real leaves in a complex block, as `views` omits them."""
        if self.is_complex:
            for leaf in self.leaves:
                if leaf.dtype.kind != "c":
                    x[:, leaf.columns].imag = 0

    def cursor(self, x: Data) -> Cursor:
        cursors = list(map(leaf_cursor, self.leaves, self.views(x)))
        structure = self.structure
        if structure.kind is None:
            return cursors[0]

        def get(i: int) -> Tree:
            return structure.build([cursor.get(i) for cursor in cursors])

        def put(i: int, tree: Tree) -> None:
            self._blank(x[i : i + 1])
            for cursor, value in zip(cursors, structure.leaves(tree), strict=True):
                cursor.put(i, value)

        def add(i: int, tree: Tree) -> None:
            for cursor, value in zip(cursors, structure.leaves(tree), strict=True):
                cursor.add(i, value)

        return Cursor(get, put, add)

    def copies(self, x: Data) -> Iterator[Tree]:
        # The block is copied at once, and each point is a view of one row of the copy.
        copied = self._copied(x)
        if self.structure.kind is None:
            return iter(copied[0])
        return map(self.structure.build, zip(*copied, strict=True) if copied else [()] * len(x))

    def batch(self, x: Data) -> Tree:
        """A copy of the block `x` as a vectorized function takes it: time on the last axis."""
        pairs = zip(self.leaves, self.views(x), strict=True)
        return self.structure.build(
            [np.array(time_last(view), leaf.dtype, order="C") for leaf, view in pairs]
        )

    def put_batch(self, x: Data, tree: Tree, *, add: bool = False) -> None:
        """Check what a vectorized function returned, and write or add it to the block `x`."""
        if not add:
            self._blank(x)
        values = self.structure.leaves(tree)
        for leaf, view, value in zip(self.leaves, self.views(x), values, strict=True):
            target = time_last(view)
            if add:
                target += leaf.conform(value, target.shape)
            else:
                target[...] = leaf.conform(value, target.shape)

    def export(self, x: Data) -> Tree:
        return self.structure.build(self._copied(x))

    def value(self, x: Data) -> Tree:
        return self.structure.build(self.first(x))

    def as_given(self, x: Data) -> Tree:
        """Like `value`, as the argument of another solve.

        The leaves have the user's own types, and static parts are marked, so that an integer that
        was not differentiated here is not differentiated there either.
        """
        leaves = self.first(x)
        if self.own_types.unusual:
            leaves = self.own_types.restore(leaves)
        return self.structure.marked().build(leaves)

    def derivative(self, x: Data) -> Tree:
        return self.structure.blank().build(self.first(x))

    def first(self, x: Data) -> list[Any]:
        """Copies of the leaves of the first point of `x`."""
        pairs = zip(self.leaves, self._copied(x[:1]), strict=True)
        return [a[0].item() if leaf.is_number else a[0] for leaf, a in pairs]

    def _copied(self, x: Data) -> list[Data]:
        pairs = zip(self.leaves, self.views(x), strict=True)
        return [np.array(view, leaf.dtype, order="C") for leaf, view in pairs]


def _dot(x: Data, y: Data) -> float:
    if x.dtype.kind == "c":
        return _dot(x.real, y.real) + _dot(x.imag, y.imag)
    if x.size <= 64 and x.dtype == y.dtype == float:
        return float(np.vdot(x, y))
    # einsum reads strided blocks in place, and sums single precision in double.
    return float(np.einsum("ij,ij->", x, y, dtype=np.promote_types(x.dtype, np.float64)))


def time_last(x: Data) -> Data:
    return x.transpose(*range(1, x.ndim), 0)


def leaf_cursor(leaf: Leaf, view: Data) -> Cursor:
    """The cursor of one leaf. A value of exactly the expected type skips the slower full check."""
    shape, dtype, conform = leaf.shape, leaf.dtype, leaf.conform
    usual = np.ndarray if shape else dtype.type

    def get(i: int) -> Any:
        return view[i].astype(dtype)

    def put(i: int, value: Any) -> None:
        if type(value) is not usual or value.shape != shape or value.dtype != dtype:
            value = conform(value, shape)
        view[i] = value

    def add(i: int, value: Any) -> None:
        if type(value) is not usual or value.shape != shape or value.dtype != dtype:
            value = conform(value, shape)
        if shape:
            row = view[i]
            row += value
        else:
            view[i] += value

    plain_scalar = not shape and view.dtype == dtype
    return Cursor(view.__getitem__ if plain_scalar else get, put, add)


SCALARS = ArraySpace(0.0, "the objective")
