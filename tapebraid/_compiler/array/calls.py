"""Dispatches the call of a library's function whose arguments may be traced."""

import inspect
import sys
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any

import numpy as np

from tapebraid._compiler.array.dispatch import (
    ANY_FUNCTION,
    COPYING,
    FUNCTIONS,
    KEEPING_ORDER,
    NO_ENTRY,
    SHARING,
    Entry,
    by_entry,
    implements,
)
from tapebraid._compiler.array.node_cache import node_cache
from tapebraid._compiler.array.order import laid_out
from tapebraid._compiler.array.traced import NUMBERS, PartialArray, Traced, is_plain, plain, wrap
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array

ON_VALUES = "a call in an eager trace"
"""The key of the entry that an eager trace tries first. It takes ``(function, args, kwargs)``."""


def with_short_cut(rule: Entry) -> Entry:
    """For a `rule` that is not reached through `call`: try the entry for `ON_VALUES` first."""

    @wraps(rule)
    def either(*args: Any) -> Any:
        result = FUNCTIONS[ON_VALUES](rule, args, {}) if node_cache.get() else None
        return rule(*args) if result is None else result

    return either


@implements(ANY_FUNCTION)
def call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call `function` in the way that its arguments need.

    If all are constant, the function itself computes the result. Otherwise its entry in the table
    records it, or else the entry for `NO_ENTRY` takes over. An `out` argument is handled here, by
    assigning the result, so that no entry has to.
    """
    try:
        known = FUNCTIONS.get(function)
    except TypeError:  # The function is not hashable.
        known = None
    if not kwargs and NUMBERS.issuperset(map(type, args)):
        return _made_by(known and function, wrap(function(*args)), args, kwargs)
    if node_cache.get() and (result := FUNCTIONS[ON_VALUES](function, args, kwargs)) is not None:
        return result
    i = _position_of_out(function) if known and len(args) > 2 else len(args)
    if i < len(args) and args[i] is not None:
        later = (None, *args[i + 1 :]) if args[i + 1 :] else ()
        return assigned(args[i], call(function, *args[:i], *later, **kwargs))
    if type(kwargs.get("out")) is Traced:
        return assigned(kwargs.pop("out"), call(function, *args, **kwargs))
    if not (known and function in SHARING and args and type(args[0]) is Traced):
        bare, options = plain(args), {key: plain(value) for key, value in kwargs.items()}
        if is_plain(bare) and is_plain(list(options.values())):
            return _made_by(known and function, wrap(function(*bare, **options)), args, kwargs)
    out = kwargs.pop("out", None)
    kwargs = {key: x for key, x in kwargs.items() if x is not _NOT_GIVEN}
    for x in (*args, *kwargs.values()):
        if isinstance(x, PartialArray):
            return x.__array_function__(function, (), args, kwargs)
    result = by_entry(known, args, kwargs) if known else NotImplemented
    if result is NotImplemented:
        result = FUNCTIONS[NO_ENTRY](function, *args, **kwargs)
    elif function not in SHARING:
        result = _made_by(function, result, args, kwargs)
    return result if out is None else assigned(out, result)


def _made_by(function: Any, result: Any, args: Any, kwargs: Any) -> Any:
    """`result`, with a note of whether its order in memory is known."""
    if function in COPYING and kwargs.get("order") == "C" and type(result) is Traced:
        result.layout_known = result.layout_known or result.layout.flags.c_contiguous
        return result
    return laid_out(result, (*args, *kwargs.values()), function in KEEPING_ORDER)


_NOT_GIVEN = inspect.signature(np.sum).parameters["keepdims"].default
"""NumPy's private marker for an option that was left out, which its own Python code passes on."""


@cache
def _position_of_out(function: Any) -> int:
    """The position at which `function` takes `out`; beyond any call's arguments if it does not."""
    with suppress(ValueError, KeyError):
        parameters = inspect.signature(function).parameters
        if parameters["out"].kind is not inspect.Parameter.KEYWORD_ONLY:
            return list(parameters).index("out")
    return sys.maxsize


def assigned(out: Any, value: Array) -> Any:
    """Write `value` to the array `out`, and return that array."""
    if type(out) is np.ndarray and is_plain(bare := plain(value)):
        value = bare
    elif type(out) is not Traced:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Write "
            "`a = a + b` for `a += b`, and leave out `out=`"
        )
    out[...] = value
    return out


class _TracedNumpy:
    """A namespace like `np`, whose functions always go through `call`.

    NumPy does not dispatch on a list of traced numbers, and its new arrays cannot take traced
    values. The compiler's own algorithms use `XP` in those places, as a user's function uses its
    stand-in for the module.
    """

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        return function if isinstance(function, np.ufunc) else partial(call, function)


XP: Any = _TracedNumpy()
