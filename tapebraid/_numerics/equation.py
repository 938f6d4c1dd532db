"""The user's function of an inner solve, checked, and made a function of one real vector."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from tapebraid._numerics.points import Vector
from tapebraid._numerics.settings import MAX_DENSE, Settings, precision_of
from tapebraid._vectors.tree import Structure, StructureError, Tree


class Layout:
    """Packs the arrays of x into one real vector of shape (n,), and unpacks them again.

    If all of them end in an axis of `k` time points, the packed shape is (n, k). A complex array is
    packed as its real parts and then its imaginary parts, so that functions need not be
    holomorphic.
    """

    def __init__(
        self,
        structure: Structure,
        shapes: Sequence[tuple[int, ...]],
        dtypes: Sequence[np.dtype[Any]],
        k: int | None,
    ) -> None:
        self.structure, self.shapes, self.dtypes = structure, shapes, dtypes
        self.batch = (k,) if k and k > 1 and all(shape[-1:] == (k,) for shape in shapes) else ()
        """(k,) if the packed vector has an axis of time points, and () otherwise."""
        reals = sorted((np.finfo(dtype).dtype for dtype in dtypes), key=lambda d: d.itemsize)
        self.dtype, self.precision = reals[-1], precision_of(reals[0])
        self._sizes = [prod(shape) // prod(self.batch) for shape in shapes]
        self.n = sum(
            size * (2 if dtype.kind == "c" else 1)
            for size, dtype in zip(self._sizes, dtypes, strict=True)
        )
        self.is_packed = structure.kind is None and shapes[0] == (self.n, *self.batch)
        """Whether x is one real array that has the packed shape already."""

    def pack(self, leaves: Sequence[Any], xp: Any = np) -> Vector:
        """A new array that holds `leaves`."""
        parts = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            is_column = self.is_packed and getattr(leaf, "shape", None) == self.shapes[0]
            column = leaf if is_column else xp.reshape(leaf, (-1, *self.batch))
            parts += [xp.real(column), xp.imag(column)] if dtype.kind == "c" else [column]
        return _cast(xp.concatenate(parts), self.dtype)

    def leaves(self, packed: Vector) -> list[Any]:
        """The leaves in `packed`, which may be views of it."""
        leaves, start = [], 0
        for size, shape, dtype in zip(self._sizes, self.shapes, self.dtypes, strict=True):
            column, start = packed[start : start + size], start + size
            if dtype.kind == "c":
                column, start = column + 1j * packed[start : start + size], start + size
            column = _cast(column, dtype)
            leaves.append(column.reshape(shape) if shape else column[0])
        return leaves

    def unpack(self, packed: Vector) -> Tree:
        if self.is_packed:
            return _cast(packed, self.dtype)
        return self.structure.build(self.leaves(packed))


def _cast(array: Any, dtype: np.dtype[Any]) -> Any:
    return array if array.dtype == dtype else array.astype(dtype)


class Equation:
    """``function(x, *args)`` on packed vectors of the array library `xp`.

    `k` is the number of time points if the caller is vectorized. The constructor calls the function
    once, to find the layout: a scalar guess takes the shape of the result, and a real guess becomes
    complex if the result is. `start` is the packed guess.
    """

    def __init__(
        self,
        function: Callable[..., Tree],
        x0: Tree,
        args: Sequence[Any],
        settings: Settings,
        xp: Any = np,
        k: int | None = None,
    ) -> None:
        self.function, self.args, self.settings, self.xp = function, args, settings, xp
        self._structure = structure = Structure.of(x0)
        results = self._leaves(function(structure.build(self._guesses(x0)), *args))
        guesses = self._guesses(x0)  # The function may have overwritten those that it was given.
        pairs = list(zip(guesses, results, strict=True))
        shapes = [getattr(guess, "shape", ()) or result.shape for guess, result in pairs]
        self.layout = Layout(structure, shapes, [_dtype(*pair) for pair in pairs], k)
        self._check(results)
        filled = [
            guess if getattr(guess, "shape", None) == shape else xp.broadcast_to(guess, shape)
            for guess, shape in zip(guesses, shapes, strict=True)
        ]
        self.start = self.layout.pack(filled, xp)
        if settings.is_root and self.layout.n > MAX_DENSE:
            raise ValueError(
                f"tb.root: x has {self.layout.n} unknowns for each time point, but the Jacobian is "
                f"dense, which limits them to {MAX_DENSE}. Give tb.fixed_point an iteration that "
                "uses tb.linalg.factorize or tb.linalg.solve_banded"
            )

    def __call__(self, x: Vector) -> Vector:
        # Copies go in and out, since the function may work in place or reuse a buffer.
        layout = self.layout
        result = self.function(layout.unpack(x.copy()), *self.args)
        is_array = layout.is_packed and type(result) is np.ndarray is type(x)
        if is_array and result.shape == x.shape and result.dtype is layout.dtype:
            return result.copy()
        results = self._leaves(result)
        self._check(results)
        return layout.pack(results, self.xp)

    def _guesses(self, x0: Tree) -> list[Any]:
        """The leaves of the guess, as new floating-point arrays.

        Python numbers stay Python numbers, so that they take on the precision of the function's
        result.
        """
        leaves = self._structure.leaves(x0)
        for i, leaf in enumerate(leaves):
            if type(leaf) in (int, float, complex):
                leaves[i] = leaf * 1.0
            elif hasattr(leaf, "dtype") and leaf.dtype.kind in "biufc":
                dtype = leaf.dtype if leaf.dtype.kind in "fc" else float
                leaves[i] = self.xp.array(leaf, dtype)[()]
            else:
                raise TypeError(
                    f"{self.settings.name}: x0{self._structure.paths()[i]} is {_describe(leaf)}, "
                    "but must be a number, an array of numbers, or a dict, tuple or list of these"
                )
        if all(0 in getattr(leaf, "shape", ()) for leaf in leaves):
            raise ValueError(f"{self.settings.name}: x0 is empty, but must hold an unknown")
        return leaves

    def _leaves(self, result: Tree) -> list[Any]:
        """The arrays in a `result` of the function."""
        try:
            leaves = self._structure.leaves(result)
        except StructureError as error:
            raise ValueError(
                f"{self.settings.subject} returned {error}. It must return the structure of x0: "
                "an array for an array, a list for a list"
            ) from None
        arrays = list(map(self.xp.asarray, leaves))
        for leaf, array in zip(leaves, arrays, strict=True):
            if array.dtype.kind not in "biufc":
                raise TypeError(
                    f"{self.settings.subject} returned {_describe(leaf)}, but must return numbers "
                    "in the structure of x0"
                )
        return arrays

    def _check(self, results: Sequence[Any]) -> None:
        for i, result in enumerate(results):
            if result.shape != self.layout.shapes[i]:
                raise ValueError(
                    f"{self.settings.subject} returned shape {result.shape} for "
                    f"x{self._structure.paths()[i]} of shape {self.layout.shapes[i]}. It must "
                    "return one value for each unknown"
                )
            if result.dtype.kind == "c" and self.layout.dtypes[i].kind != "c":
                raise ValueError(
                    f"{self.settings.subject} turned complex during the iteration, but x0 is real. "
                    "Pass a complex x0"
                )


def _dtype(guess: Any, result: Any) -> Any:
    """The dtype of an unknown: that of its guess if it has one, and complex if the result is."""
    own = result.dtype if result.dtype.kind in "fc" else np.dtype(float)
    dtype = getattr(guess, "dtype", own)
    is_complex = own.kind == "c" or type(guess) is complex
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


def _describe(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    return f"a {type(value).__name__}" + ("" if dtype is None else f" of dtype {dtype}")
