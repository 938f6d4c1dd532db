"""Tells the user's code from a library's, and finds the user's line to show in a message."""

import inspect
import linecache
import os
import sys
import traceback
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CodeType, FrameType
from typing import Any

Place = tuple[str, int]
"""A file name and a line number."""

_LIBRARIES = frozenset(
    {"numpy", "scipy", "autograd", "jax", "jaxlib", "torch", "numba", "pandas", "matplotlib"}
    | {"mpi4py", "petsc4py", "cffi", "_cffi_backend", "_pytest"}
)
_OWN = ["tapebraid._compiler", "tapebraid._numerics", "tapebraid._vectors"]
"""The parts of this package that a trace calls as they are. It follows the others."""
_STANDARD = os.path.dirname(os.__file__)


@lru_cache(maxsize=1024)
def is_library(module: str | None) -> bool:
    """Whether a trace calls the functions of this module as they are, and does not follow them."""
    module = str(module)
    package = module.partition(".")[0]
    if package == "tapebraid":
        return module.startswith(tuple(_OWN))
    # A module of the user's may have a standard name, such as wave.py or signal.py.
    if package in sys.stdlib_module_names:
        file = getattr(sys.modules.get(package), "__file__", None) or _STANDARD
        return file.startswith(_STANDARD) or not file.endswith(".py")
    return package in _LIBRARIES


def treat_as_library(*modules: str) -> None:
    """Add modules of this package, with all below them, that handle traced values themselves."""
    _OWN.extend(modules)
    is_library.cache_clear()


def is_user_frame(frame: FrameType) -> bool:
    """Whether `frame` runs code that the user has written."""
    module = str(frame.f_globals.get("__name__"))
    if frame.f_code.co_filename.startswith("<lambdifygenerated"):  # SymPy has written it.
        return False
    return not is_library(module) and not module.startswith(("tapebraid._", "namedtuple_"))


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions defined inside it at any depth."""
    yield code
    for inner in code.co_consts:
        if type(inner) is CodeType:
            yield from nested_code(inner)


def caller() -> Place | None:
    """The innermost line of the user's code that is running."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and not is_user_frame(frame):
        frame = frame.f_back
    return None if frame is None else (frame.f_code.co_filename, frame.f_lineno)


def origin(error: BaseException, function: Any) -> Place | None:
    """The user's line from which `error` came, or else where `function` is defined."""
    place: Place | None = getattr(error, "named_place", None)
    if place is not None:
        return place
    lines = [x for x in traceback.walk_tb(error.__traceback__) if is_user_frame(x[0])]
    if lines:
        return lines[-1][0].f_code.co_filename, lines[-1][1]
    return definition_of(function)


def definition_of(function: Any) -> Place | None:
    """Where a function, a partial one, a method or the `__call__` of an object is defined."""
    function = inspect.unwrap(function)
    if isinstance(function, partial):
        return definition_of(function.func)
    call = inspect.getattr_static(function, "__call__", None)
    code = getattr(function, "__code__", None) or getattr(call, "__code__", None)
    return None if code is None else (code.co_filename, code.co_firstlineno)


def shown(place: Place | None) -> str:
    """The lines to append to a message: the file, the line number and the source of `place`."""
    if place is None:
        return ""
    return f"\n  at {place[0]}:{place[1]}\n    {linecache.getline(*place).strip()}".rstrip()
