"""Chooses the stand-in for each kind of value that a traced function can reach."""

import builtins
import collections
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from tapebraid._compiler.array.places import base_of
from tapebraid._compiler.array.traced import wrap
from tapebraid._compiler.frontend.functions import copy_of_function
from tapebraid._compiler.frontend.libraries import (
    ModuleProxy,
    evaluated,
    globals_of_caller,
    is_cache,
    library_stand_in,
)
from tapebraid._compiler.frontend.lookups import container_like, indexable, searchable
from tapebraid._compiler.frontend.numba_functions import numba_stand_in
from tapebraid._compiler.frontend.numpy_objects import NUMPY_OBJECTS, CapturedRecords, matrix_class
from tapebraid._compiler.frontend.objects import Super, class_for, view_of
from tapebraid._compiler.frontend.scope import Scope, is_own_tuple, rebuilt
from tapebraid._compiler.frontend.tabulation import TakingCallbacks
from tapebraid._compiler.ir.locations import is_library
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.numpy import attributes, python
from tapebraid._compiler.numpy.structured import has_number_fields
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.static import has_own_meaning

REPLACEMENTS = {
    **{id(x): x for x in vars(builtins).values() if x not in (print, input, open)},
    **{
        id(original): stand_in
        for original, stand_in in (attributes.STAND_INS | python.STAND_INS).items()
    },
    id(super): Super,
    id(globals): globals_of_caller,
    id(eval): partial(evaluated, eval),
    id(exec): partial(evaluated, exec),
}
"""The stand-ins for builtins and for a few objects of NumPy, by the id of the original.

Most builtins stand for themselves. Those for input and output are treated as library functions.
"""
_FOR_USERS = REPLACEMENTS | NUMPY_OBJECTS
_TAKING_CALLBACKS = "scipy.integrate.", "scipy.optimize."
_MOST_SEARCHED = 64
"""An eager trace is made for every call, so it does not copy a container with more items."""


def user_scope() -> Scope:
    """A scope for one run of a user's function."""
    return Scope(make_stand_in, _FOR_USERS, runs_user_code=True)


def make_stand_in(scope: Scope, value: Any, name: str) -> Any:
    """The stand-in for a `value` that `scope` has not met yet. Messages call it `name`."""
    kind, guards = type(value), scope.guards
    if kind is np.ndarray:
        guards.note_value(value)
        scope.array_names.setdefault(id(base_of(value)), name or "a default argument")
        if has_number_fields(value.dtype):
            return CapturedRecords(value)
        return wrap(value, captured=True)
    if has_own_meaning(value):
        current.get().lookalikes[Unusual.of(value, name)] = None
    if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
        return copy_of_function(scope, value)
    if isinstance(value, ModuleType):
        return ModuleProxy(value)
    if (stand_in := numba_stand_in(scope, value)) is not None:
        return stand_in
    if isinstance(value, type):
        if scope.runs_user_code and (stand_in := matrix_class(value)) is not None:
            guards.note_value(value)
            return stand_in
        if (stand_in := class_for(value)) is value:
            guards.note_value(value)
            return library_stand_in(value)
        return stand_in
    if kind is MethodType and not is_library(getattr(value.__func__, "__module__", "")):
        return MethodType(scope.adapt(value.__func__), scope.adapt(value.__self__, name))
    if kind is np.vectorize and not (value.excluded or value.signature):
        guards.give_up()
        return attributes.STAND_INS[kind](scope.adapt(value.pyfunc, name), value.otypes)
    if kind is partial:
        function, args, keywords = map(scope.adapt, (value.func, value.args, value.keywords))
        return partial(function, *args, **keywords)
    if kind is tuple or (isinstance(value, tuple) and not hasattr(value, "__dict__")):
        guards.require(kind is tuple or is_own_tuple(value))
        return indexable(rebuilt(value, [scope.adapt(item, name) for item in value]))
    if kind is frozenset:
        guards.note_value(tuple(value))
        return searchable(value)
    if kind is list or isinstance(value, (dict, set, collections.deque)):
        guards.require(kind in (list, dict, set))
        return _copy_of_container(scope, value, name)
    if kind is SimpleNamespace or not is_library(kind.__module__):
        # A view needs a subclass. Types written in C may refuse one, and a metaclass may do so
        # with any error. Such an object is then treated like a library's.
        with suppress(Exception):
            return view_of(value, scope.attributes(value, name))
    if isinstance(value, Iterator) or kind.__name__ in ("Generator", "RandomState", "Random"):
        scope.streams.append(f"the {kind.__name__} {name}")
    if not is_cache(value):
        guards.note_value(value)
    if kind is FunctionType and str(value.__module__).startswith(_TAKING_CALLBACKS):
        return TakingCallbacks(value)
    return library_stand_in(value)


def _copy_of_container(scope: Scope, value: Any, name: str) -> Any:
    if len(value) > _MOST_SEARCHED and not current.get().symbolic:
        scope.unwatched.append((value, len(value)))
        return value
    twin = container_like(value)
    scope.pair(value, twin)
    scope.watch(value, twin, name)
    return twin
