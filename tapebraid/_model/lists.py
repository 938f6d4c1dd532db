"""Lists of numbers that stand for arrays, as they do in SciPy."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import numpy as np

from tapebraid import _engines
from tapebraid._vectors.static import is_setting


def arraying(backend: str, kinds: Any = (list, tuple)) -> Callable[[Any], Any]:
    """A function that makes an array of a flat sequence of numbers, and leaves all else alone."""
    own = _engines.load(backend).numpy

    def arrayed(value: Any) -> Any:
        if not (isinstance(value, kinds) and value) or hasattr(value, "_fields"):
            return value
        if any(is_setting(x) or getattr(x, "shape", ()) for x in value):
            return value
        # Outside its own calls, JAX would round plain numbers to single precision.
        xp = np if all(issubclass(type(x), (int, float, np.generic)) for x in value) else own
        return 1.0 * xp.array(value)

    return arrayed


def initial_array(u0: Any, backend: str) -> Any:
    """`u0`, a state or a function of p, in which a flat sequence of numbers becomes an array."""
    if not callable(u0):
        return arraying(backend)(u0)
    # Unlike a closure, a partial function can be pickled.
    return update_wrapper(partial(_initial_array_at, u0, backend), u0, ("__name__", "__doc__"))


def _initial_array_at(u0: Callable[[Any], Any], backend: str, p: Any) -> Any:
    return arraying(backend)(u0(p))
