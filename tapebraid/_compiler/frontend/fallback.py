"""Handles calls, on traced values, of functions that have no entry in the dispatch table."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from types import FunctionType, ModuleType
from typing import Any

from tapebraid._compiler.array.dispatch import FUNCTIONS, NO_ENTRY, by_entry, implements
from tapebraid._compiler.frontend.environment import EnvironmentLog, current_log
from tapebraid._compiler.frontend.functions import copy_of_function
from tapebraid._compiler.frontend.libraries import name_of
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.frontend.stand_ins import REPLACEMENTS, make_stand_in
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.numpy.polynomials import POLYNOMIALS
from tapebraid._compiler.numpy.scipy_functions import SCIPY
from tapebraid._compiler.primitives.bridge import autograd_bridge
from tapebraid._compiler.primitives.foreign import tabulated, without_rule


@implements(NO_ENTRY)
def _call_without_entry(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    name, is_method = name_of(function), hasattr(function, "__self__")
    if entry := SCIPY.get(name) or POLYNOMIALS.get(name):
        result = by_entry(entry, (*_holder(function), *args), kwargs)
        return without_rule(function, args, kwargs) if result is NotImplemented else result
    if (bridge := autograd_bridge()) and bridge.primitive_for(function) is function:
        return without_rule(function, args, kwargs)
    if (result := _through_numpy_source(function, args, kwargs)) is not NotImplemented:
        return result
    is_numeric = name.partition(".")[0] in ("numpy", "scipy", "ctypes", "math")
    if is_numeric and not (is_method and name.startswith("scipy.sparse")):
        return without_rule(function, args, kwargs)
    owner = type(getattr(function, "__self__", None)).__module__
    if owner.startswith(("scipy.stats", "scipy.interpolate", "scipy.integrate")) and (
        (result := tabulated(function, args, kwargs)) is not NotImplemented
    ):
        return result
    # Functions such as tb.root, functools.reduce or a cache can take traced values as they are.
    return function(*args, **kwargs)


def _holder(function: Any) -> list[Any]:
    """The object of a method, or a callable object itself. Its entry takes that first."""
    if not hasattr(function, "__name__"):
        return [function]
    holder = getattr(function, "__self__", None)
    return [] if holder is None or isinstance(holder, ModuleType) else [holder]


def _through_numpy_source(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Trace a function that NumPy writes in Python, in terms of its other functions.

    Returns NotImplemented if that fails. NumPy's code was not written for traced values and may
    raise anything. No error is lost: the caller goes on to `without_rule`, which either calls the
    function on plain values or refuses the trace.
    """
    source = getattr(function, "__wrapped__", function)
    module = source.__globals__.get("__name__") if type(source) is FunctionType else None
    if not str(module).startswith("numpy."):
        return NotImplemented
    refusals = current.get().refusals
    count = len(refusals)
    # A derivative rule may get here too, when no user's function is running and there is no log.
    with (
        nullcontext() if current_log.get(None) else EnvironmentLog(),
        Scope(_make_stand_in_inside_numpy, REPLACEMENTS, runs_user_code=False) as scope,
        suppress(Exception),
    ):
        result = copy_of_function(scope, source)(*args, **kwargs)
        if len(refusals) == count:
            return result
    del refusals[count:]
    return NotImplemented


def _make_stand_in_inside_numpy(scope: Scope, value: Any, name: str) -> Any:
    """NumPy's private helpers are followed too, which are otherwise called as library code."""
    is_helper = type(value) is FunctionType and name.startswith("_") and value not in FUNCTIONS
    return copy_of_function(scope, value) if is_helper else make_stand_in(scope, value, name)
