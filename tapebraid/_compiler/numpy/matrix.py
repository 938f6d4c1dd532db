"""An ``np.matrix`` of traced values, which may only be handed on or converted to an array."""

from typing import Any, NoReturn

import numpy as np

from tapebraid._compiler.array.calls import XP, call
from tapebraid._compiler.array.convert import TracedObject, values_of
from tapebraid._compiler.array.dispatch import implements
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array

_TAKING_ARRAYS = np.asarray, np.array, np.ascontiguousarray, np.shape, np.ndim, np.size
"""Functions of NumPy that give the same for a matrix as for its array."""
_CONVERTING_MODULES = "scipy.linalg.", "tapebraid.linalg."
"""The functions of these modules begin by converting their arguments to plain arrays."""


class TracedMatrix(TracedObject, np.lib.mixins.NDArrayOperatorsMixin):
    """Operators and indexing mean something else for a matrix than for an array, and are refused.

    `A` is the array of its entries, as in NumPy.
    """

    def __init__(self, array: Array) -> None:
        vars(self).update(A=array, shape=array.shape, ndim=2, dtype=array.dtype)

    @property
    def A1(self) -> Array:
        return self.A.ravel()

    @property
    def T(self) -> "TracedMatrix":
        return TracedMatrix(self.A.T)

    def __len__(self) -> int:
        return len(self.A)

    def example(self) -> Any:
        return np.zeros((1, 1), self.dtype).view(np.matrix)

    def on_values(self) -> Any:
        return values_of(self.A).view(np.matrix)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.asmatrix:
            return _asmatrix(*args, **kwargs)
        converts = (
            (function in _TAKING_ARRAYS and not kwargs.get("subok"))
            or str(getattr(function, "__module__", "")).startswith(_CONVERTING_MODULES)
            # Its result has the class of the right-hand side.
            or (function is np.linalg.solve and args[1:] and type(args[1]) is not TracedMatrix)
        )
        if not converts:
            self.refuse()
        return call(function, *map(_bare, args), **{key: _bare(x) for key, x in kwargs.items()})

    @staticmethod
    def refuse(*args: Any, **options: Any) -> NoReturn:
        raise Untraceable(
            "it computes with an np.matrix of traced values. Use an ordinary array, and @ for "
            "the matrix product"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.matrix, name):
            raise AttributeError(f"A matrix has no attribute {name!r}")
        self.refuse()

    __array_ufunc__ = __array__ = __iter__ = __bool__ = refuse
    __getitem__ = __setitem__ = __setattr__ = refuse


def _bare(value: Any) -> Any:
    return value.A if type(value) is TracedMatrix else value


def matrix(data: Any, dtype: Any = None, copy: bool = True) -> TracedMatrix:
    """``np.matrix(data)``, for `data` that holds traced values."""
    array = (XP.array if copy else XP.asarray)(_bare(data), dtype)
    if array.ndim > 2:
        raise ValueError(f"A matrix must have two axes, but its data have shape {array.shape}")
    return TracedMatrix(np.atleast_2d(array))


@implements(np.asmatrix)
def _asmatrix(data: Any, dtype: Any = None) -> TracedMatrix:
    return matrix(data, dtype, copy=False)
