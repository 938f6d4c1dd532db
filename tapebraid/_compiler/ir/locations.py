"""Tells the user's code from a library's, and finds the user's line to show in a message."""

import dis
import inspect
import linecache
import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from types import CodeType, FrameType, FunctionType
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
    return _is_users(frame.f_code, frame.f_globals)


def _is_users(code: CodeType, names: dict[str, Any]) -> bool:
    module = str(names.get("__name__"))
    if code.co_filename.startswith("<lambdifygenerated"):  # SymPy has written it.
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


def line_changing(name: str, functions: Iterable[FunctionType]) -> Place | None:
    """The user's line in these `functions` that most likely changes the variable `name`.

    That is the first which assigns to it, or else the first which names it and assigns to an item
    of something, or else the first which names it.
    """
    found = []
    own = dict.fromkeys(x.__code__ for x in functions if _is_users(x.__code__, x.__globals__))
    for code in (inner for outer in own for inner in nested_code(outer)):
        if name not in (*code.co_names, *code.co_freevars):
            continue
        starts, number = dict(dis.findlinestarts(code)), code.co_firstlineno
        lines: dict[int, list[dis.Instruction]] = {}
        for instruction in dis.get_instructions(code):
            number = starts.get(instruction.offset) or number
            lines.setdefault(number, []).append(instruction)
        for number, line in lines.items():
            if uses := [x.opname for x in line if x.argval == name and "CONST" not in x.opname]:
                assigns = any(use.startswith("STORE") for use in uses)
                fills = any(x.opname in ("STORE_SUBSCR", "STORE_SLICE") for x in line)
                found.append(((assigns, fills), (code.co_filename, number)))
    return max(found, key=lambda x: x[0])[1] if found else None


def shown(place: Place | None) -> str:
    """The lines to append to a message: the file, the line number and the source of `place`."""
    if place is None:
        return ""
    return f"\n  at {place[0]}:{place[1]}\n    {linecache.getline(*place).strip()}".rstrip()
