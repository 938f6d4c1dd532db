"""Stand-ins for objects of NumPy and SciPy that serve as values too, and do not always dispatch.

Each is a `Wrapper`, so a library that is handed one gets the original.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.frontend.scope import Wrapper, unwrapped
from tapebraid._compiler.numpy.matrix import matrix
from tapebraid._compiler.numpy.python import isinstance_of
from tapebraid._compiler.numpy.scipy_sparse import constructed
from tapebraid._compiler.numpy.structured import with_traced_fields


class _Alike(Wrapper):
    """A wrapper that has the attributes of its original, and is equal to it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __eq__(self, other: object) -> bool:
        return unwrapped(other) is self._real

    def __hash__(self) -> int:
        return hash(self._real)


class _AlikeClass(_Alike):
    """The stand-in for a class. It also serves in `isinstance`, in annotations and as a base."""

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance_of(value, self._real)

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(unwrapped(kind), self._real)

    def __mro_entries__(self, bases: Any) -> tuple[type]:
        return (self._real,)

    def __getitem__(self, parameters: Any) -> Any:
        return self._real[parameters]

    def __or__(self, other: Any) -> Any:
        return self._real | unwrapped(other)

    def __ror__(self, other: Any) -> Any:
        return unwrapped(other) | self._real


class _ArrayClass(_AlikeClass):
    """The stand-in for `np.ndarray`. Like `np.empty`, it makes arrays that take traced values."""

    def __call__(self, shape: Any, dtype: Any = float, *args: Any, **options: Any) -> Any:
        if args or options.keys() - {"order"}:
            return np.ndarray(shape, dtype, *args, **options)
        return call(np.zeros, shape, dtype, **options)


class _MatrixClass(_AlikeClass):
    """The stand-in for a class of matrices. On traced values, `make` is called in its place."""

    def __init__(self, real: type, make: Callable[..., Any]) -> None:
        self._real, self._make = real, make

    def __call__(self, *args: Any, **options: Any) -> Any:
        options = {key: plain(value) for key, value in options.items()}
        if is_plain([*plain(args), *options.values()]):
            return self._real(*plain(args), **options)
        return self._make(*args, **options)


def matrix_class(kind: type) -> Any:
    """The stand-in for `np.matrix` or a sparse class of SciPy; None for any other class."""
    if kind is np.matrix:
        return _MatrixClass(kind, matrix)
    is_sparse = str(kind.__module__).startswith("scipy.sparse.")
    if is_sparse and kind.__name__[:4] in ("csr_", "csc_", "coo_", "dia_"):
        return _MatrixClass(kind, partial(constructed, kind))
    return None


class CapturedRecords(_Alike):
    """The stand-in for a structured array that outlasts the call. Its copies take traced values."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray

    def __getitem__(self, key: Any) -> Any:
        return self._real[plain(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._real[plain(key)] = plain(value)

    def __len__(self) -> int:
        return len(self._real)

    def __eq__(self, other: Any) -> Any:
        return self._real == plain(unwrapped(other))

    def __ne__(self, other: Any) -> Any:
        return self._real != plain(unwrapped(other))

    def copy(self, order: str = "C") -> Any:
        return with_traced_fields(self._real.copy(order))

    __copy__ = copy


class _Reducing(_Alike):
    """The stand-in for a ufunc whose `reduce` is given a tuple or a list of traced values.

    NumPy does not look inside those. `sympy.lambdify` writes And and Or in this way.
    """

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._real(*args, **options)

    def reduce(self, array: Any, *args: Any, **options: Any) -> Any:
        stacked = call(np.array, array) if isinstance(array, (tuple, list)) else array
        return self._real.reduce(stacked, *args, **options)


NUMPY_OBJECTS: dict[int, Wrapper] = {
    id(np.ndarray): _ArrayClass(np.ndarray),
    **{id(x): _Reducing(x) for x in (np.logical_and, np.logical_or, np.maximum, np.minimum)},
}
"""The stand-ins by the id of the original. Only the user's code gets them, and not NumPy's own."""
