"""Stand-ins for objects of NumPy that serve as values too, and do not dispatch in every use.

Each is a `Wrapper`, so a library that is handed one gets the original.
"""

from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import call
from tapebraid._compiler.frontend.scope import Wrapper, unwrapped


class _Alike(Wrapper):
    """A wrapper that has the attributes of its original, and is equal to it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __eq__(self, other: object) -> bool:
        return unwrapped(other) is self._real

    def __hash__(self) -> int:
        return hash(self._real)


class _ArrayClass(_Alike):
    """The stand-in for `np.ndarray`. Like `np.empty`, it makes arrays that take traced values.

    It also serves in `isinstance`, in annotations and as a base class.
    """

    def __call__(self, shape: Any, dtype: Any = float, *args: Any, **options: Any) -> Any:
        if args or options.keys() - {"order"}:
            return np.ndarray(shape, dtype, *args, **options)
        return call(np.zeros, shape, dtype, **options)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, np.ndarray)

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(unwrapped(kind), np.ndarray)

    def __mro_entries__(self, bases: Any) -> tuple[type]:
        return (np.ndarray,)

    def __getitem__(self, parameters: Any) -> Any:
        return self._real[parameters]

    def __or__(self, other: Any) -> Any:
        return self._real | unwrapped(other)

    def __ror__(self, other: Any) -> Any:
        return unwrapped(other) | self._real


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
