"""The stand-in for a function of the user's."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

from tapebraid._compiler.frontend.branches import asks_for_truths, has_handlers
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.joins import joined_if_possible
from tapebraid._compiler.frontend.libraries import module_globals
from tapebraid._compiler.frontend.scope import Namespace, Scope
from tapebraid._compiler.frontend.source import rewritten_code
from tapebraid._compiler.ir.recording import current


def copy_of_function(scope: Scope, function: FunctionType) -> Any:
    """A function with the same code, whose globals, closure and defaults are stand-ins."""
    code, cells = function.__code__, function.__closure__ or ()
    if type(function.__globals__) is Namespace:  # It was defined during this run.
        return function
    scope.guards.note_code(function)
    # Functions that share a cell must share its stand-in. The new cells are filled only after the
    # function has been paired with its copy, because a recursive function is in its own closure.
    fresh = [i for i, cell in enumerate(cells) if scope.stand_in_of(cell) is None]
    for i in fresh:
        scope.pair(cells[i], CellType())
    closure = tuple(map(scope.stand_in_of, cells))
    names = module_globals(scope, function.__globals__)
    trace, joins = current.get(), scope.runs_user_code and current_log.get().anchor is not None
    new = rewritten_code(code, function.__globals__) if joins else None
    twin = FunctionType(new or code, names, function.__name__, None, closure)
    if trace.symbolic and scope.runs_user_code:
        trace.needs_truths |= asks_for_truths(code)
        trace.may_catch |= has_handlers(code)
    is_generator = code.co_flags & inspect.CO_GENERATOR
    stand_in = _joined_on_return(twin) if joins and not (new or is_generator) else twin
    scope.pair(function, stand_in)
    for i in fresh:
        with suppress(ValueError):  # The variable has not been assigned yet.
            scope.watch(cells[i], closure[i], code.co_freevars[i])
    twin.__defaults__ = scope.adapt(function.__defaults__)
    twin.__kwdefaults__ = scope.adapt(function.__kwdefaults__)
    if vars(function):
        scope.watch(vars(function), vars(stand_in), f"an attribute of {function.__name__}")
    return stand_in


def _joined_on_return(function: FunctionType) -> Callable[..., Any]:
    """The stand-in for a function whose blocks are not known. Its whole body is taken for one."""

    def on_all_paths(*args: Any, **kwargs: Any) -> Any:
        return joined_if_possible(function, lambda: function(*args, **kwargs), [args, kwargs])

    return on_all_paths
