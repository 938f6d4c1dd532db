"""The unknowns of an inner solve, packed into one real vector for each point."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from tapebraid._implicit.settings import Settings, precision_of
from tapebraid._vectors.tree import Structure, StructureError, Tree

LEAF = Structure()
_CONTAINERS = (dict, tuple, list, type(None))


class Layout:
    """Packs leaves to shape (n,), or to (n, k) if they all end in an axis of k points.

    A complex leaf takes two runs of entries, so that functions need not be holomorphic.
    """

    def __init__(
        self,
        structure: Structure,
        shapes: tuple[tuple[int, ...], ...],
        dtypes: tuple[np.dtype[Any], ...],
        k: int | None,
    ) -> None:
        self.structure, self.shapes, self.dtypes = structure, shapes, dtypes
        self.batch = (k,) if k and k > 1 and all(shape[-1:] == (k,) for shape in shapes) else ()
        reals = sorted((np.finfo(dtype).dtype for dtype in dtypes), key=lambda d: d.itemsize)
        self.dtype, self.precision = reals[-1], precision_of(reals[0])
        self.parts: list[tuple[slice, ...]] = []
        self.n = 0
        for shape, dtype in zip(shapes, dtypes, strict=True):
            size, count = prod(shape) // prod(self.batch), 2 if dtype.kind == "c" else 1
            starts = [self.n + i * size for i in range(count)]
            self.parts.append(tuple(slice(start, start + size) for start in starts))
            self.n += count * size
        self.shape = (self.n, *self.batch)
        self.is_one_real_array = structure.kind is None and dtypes[0].kind == "f"

    def unbatched(self) -> "Layout":
        """The same unknowns as one coupled system."""
        return Layout(self.structure, self.shapes, self.dtypes, None)

    def pack(self, leaves: Sequence[Any], xp: Any = np) -> Any:
        """A new array that holds `leaves`."""
        if self.is_one_real_array:
            return xp.array(leaves[0], self.dtype).reshape(self.shape)
        parts = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            column = xp.asarray(leaf).reshape(-1, *self.batch)
            parts += [column.real, column.imag] if dtype.kind == "c" else [column.real]
        return xp.concatenate(parts).astype(self.dtype)

    def leaf(self, packed: Any, i: int) -> Any:
        """A copy of leaf `i`."""
        real, *imaginary = self.parts[i]
        column = packed[real] + 1j * packed[imaginary[0]] if imaginary else packed[real]
        leaf = column.astype(self.dtypes[i]).reshape(self.shapes[i])
        return leaf if self.shapes[i] else leaf[()]

    def unpack(self, packed: Any) -> Tree:
        if self.is_one_real_array:
            return packed.reshape(self.shapes[0]).copy() if self.shapes[0] else packed[0]
        if self.structure.kind is None:
            return self.leaf(packed, 0)
        return self.structure.build([self.leaf(packed, i) for i in range(len(self.shapes))])


def guess_leaves(x0: Tree, settings: Settings, xp: Any = np) -> tuple[list[Any], Structure]:
    """The leaves of a guess as floating-point arrays, but for Python numbers, which adapt."""
    structure = Structure.of(x0) if isinstance(x0, _CONTAINERS) else LEAF
    leaves = structure.leaves(x0)
    for i, leaf in enumerate(leaves):
        if type(leaf) in (int, float, complex):
            leaves[i] = leaf * 1.0
            continue
        if not hasattr(leaf, "dtype") or leaf.dtype.kind not in "biufc":
            raise TypeError(
                f"{settings.name}: x0{structure.paths()[i]} is {describe(leaf)}, but must be a "
                "number, an array of numbers, or a dict, tuple or list of these"
            )
        leaves[i] = xp.array(leaf, leaf.dtype if leaf.dtype.kind in "fc" else float)
        if not leaf.shape:
            leaves[i] = leaves[i][()]
    if not any(getattr(leaf, "size", 1) for leaf in leaves):
        raise ValueError(f"{settings.name}: x0 is empty, but must hold at least one unknown")
    return leaves, structure


def result_leaves(structure: Structure, result: Tree, settings: Settings) -> list[Any]:
    """The leaves of what the user's function returned."""
    try:
        return structure.leaves(result)
    except StructureError as error:
        raise ValueError(
            f"{settings.name}: {settings.letter} returned {error}. It must return the structure "
            "of x0: an array for an array, a list for a list"
        ) from None


def layout_for(
    structure: Structure, guesses: Sequence[Any], results: Sequence[Any], k: int | None
) -> Layout:
    """The layout for a guess and the function's result there, whose leaves have a `dtype`.

    A scalar guess takes the result's shape, and a real one turns complex if the result is.
    """
    shapes, dtypes = [], []
    for guess, result in zip(guesses, results, strict=True):
        shapes.append(getattr(guess, "shape", ()) or result.shape)
        if type(guess) in (float, complex):
            dtype = result.dtype if result.dtype.kind in "fc" else np.dtype(float)
        else:
            dtype = guess.dtype
        if result.dtype.kind == "c" or type(guess) is complex:
            dtype = np.promote_types(dtype, np.complex64)
        dtypes.append(dtype)
    return _cached(None if structure is LEAF else structure, tuple(shapes), tuple(dtypes), k)


@lru_cache(maxsize=256)
def _cached(structure: Structure | None, shapes: Any, dtypes: Any, k: int | None) -> Layout:
    return Layout(structure or LEAF, shapes, dtypes, k)


@lru_cache(maxsize=64)
def vector_layout(n: int) -> Layout:
    """The layout of one point's n unknowns in float64."""
    return Layout(LEAF, ((n,),), (np.dtype(float),), None)


def check_results(layout: Layout, results: Sequence[Any], settings: Settings) -> None:
    for i, result in enumerate(results):
        if result.shape != layout.shapes[i]:
            raise ValueError(
                f"{settings.name}: {settings.letter} returned shape {result.shape} for "
                f"x{layout.structure.paths()[i]} of shape {layout.shapes[i]}. It must return one "
                "value for each unknown"
            )
        if result.dtype.kind == "c" and layout.dtypes[i].kind != "c":
            raise ValueError(
                f"{settings.name}: {settings.letter} turned complex during the iteration, but x0 "
                "is real. Pass a complex x0"
            )


def describe(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    return f"a {type(value).__name__}" + ("" if dtype is None else f" of dtype {dtype}")
