"""The table of rules, and what rules have in common."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import autograd.numpy as anp

from tapebraid._backends.autograd.linear import Partial

Rule = Callable[..., Sequence[Partial | None] | None]
"""``rule(ans, *args, **kwargs)`` gives a partial per positional argument, or None for one without.

A rule returns None to leave the call to autograd. It raises `NotImplementedError`, or lacks the
keyword, for a call that must be refused. It should put off all work until a map is used.
"""

RULES: dict[Any, Rule] = {}
"""By autograd's primitive."""

LINEAR: set[Any] = set()
"""Primitives whose rule, with one traced argument, reads no entry of that or of the result."""

R = TypeVar("R", bound=Rule)


def primitive(name: str) -> Any:
    """The primitive behind ``autograd.numpy.<name>``, which may be a plain function around it."""
    package, _, function = name.rpartition(".")
    module = getattr(anp, package or "numpy_wrapper")
    return getattr(module, f"_primitive_{function}", None) or getattr(module, function)


def rule(names: str, linear: bool = False) -> Callable[[R], R]:
    """Register the decorated function as the rule of each of `names`."""

    def register(function: R) -> R:
        primitives = [primitive(name) for name in names.split()]
        RULES.update(dict.fromkeys(primitives, function))
        LINEAR.update(primitives if linear else ())
        return function

    return register


def same(x: Any) -> Any:
    return x


def require(condition: Any, what: str) -> None:
    """Refuse the call, which has `what`, unless `condition` holds."""
    if not condition:
        raise NotImplementedError(f"no rule for {what}")
