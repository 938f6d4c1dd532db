"""NumPy's floating-point warnings are off in a solve, except for a function that catches them."""

import dis
from contextlib import suppress
from functools import lru_cache, wraps
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from tapebraid._compiler.ir.locations import is_library
from tapebraid._engines.rules import Rules

_WARNINGS = frozenset({"RuntimeWarning", "Warning"})


def with_warnings_if_caught(rules: Rules) -> Rules:
    """`rules`, or a copy whose function is warned as it is by default."""
    if rules.catches_warnings is None:
        rules.catches_warnings = _catches(rules.source or rules.call, set())
    if not rules.catches_warnings:
        return rules
    function = rules.call

    @wraps(function)
    def warned(u: Any, p: Any, at: Any) -> Any:
        with np.errstate(divide="warn", over="warn", invalid="warn"):
            return function(u, p, at)

    return rules.for_one_solve(call=warned, source=rules.source or function)


def _catches(function: Any, seen: set[int]) -> bool:
    """Whether it has ``except RuntimeWarning``, or a function has that it names."""
    function = getattr(function, "__func__", function)
    if type(function) is not FunctionType or id(function) in seen:
        return False
    seen.add(id(function))
    has_handler, names = _scan(function.__code__)
    named = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            named.append(cell.cell_contents)
    helpers = (x for x in named if type(x) is FunctionType and not is_library(x.__module__))
    return has_handler or any(_catches(helper, seen) for helper in helpers)


@lru_cache(maxsize=1024)
def _scan(code: CodeType) -> tuple[bool, frozenset[str]]:
    """Whether `code` has such a handler, and the names that it uses."""
    has_handler, caught = False, set()
    for line in dis.get_instructions(code) if _WARNINGS.intersection(code.co_names) else ():
        # The classes of an ``except`` are loaded just before the exception is matched with them.
        if line.opname in ("LOAD_GLOBAL", "LOAD_ATTR"):
            caught.add(line.argval)
        elif line.opname != "BUILD_TUPLE":
            has_handler |= "EXC_MATCH" in line.opname and not _WARNINGS.isdisjoint(caught)
            caught = set()
    inner = [_scan(x) for x in code.co_consts if type(x) is CodeType]
    names = frozenset(code.co_names).union(*(names for _, names in inner))
    return has_handler or any(found for found, _ in inner), names
