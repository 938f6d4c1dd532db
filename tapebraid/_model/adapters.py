"""Rules for the functions that are not decorated, in the common form f(u, p, at)."""

from collections.abc import Callable
from typing import Any

from tapebraid._engines.rules import Rules
from tapebraid._model.function import Function, described


def check_pair(given: Any, name: str, signature: str) -> Any:
    if not (callable(given) or is_pair(given)):
        raise TypeError(
            f"{name} must be a function {signature} or a pair (function, adjoint), not {given!r}."
        )
    return given


def is_pair(given: Any) -> bool:
    return isinstance(given, (tuple, list)) and len(given) == 2 and all(map(callable, given))


def _split(given: Any) -> tuple[Callable[..., Any], Any]:
    return (given[0], given[1]) if is_pair(given) else (given, None)


def point_rules(given: Any, role: str, step: Rules | None = None) -> Rules:
    """A step, an objective or a terminal objective. One that is not decorated follows `step`."""
    if isinstance(given, Function):
        return given._rules
    role = "terminal objective" if role == "terminal" else role
    return _following(step, given, described(role, given))


def _following(step: Rules | None, call: Any, name: str) -> Rules:
    if step is None:
        return Rules(call, name)
    return Rules(call, name, step.backend, compile=step.compile)


def transfer_rules(given: Any, role: str, step: Rules) -> Rules:
    """``f(u, level)``"""
    f, adjoint = _split(given)
    rules = _following(step, lambda u, p, at: f(u, at.level), described(f"{role} function", f))
    rules.source = f
    if adjoint is not None:
        rules.hand_adjoint = lambda u, p, at, bar: (adjoint(u, at.level, bar), None)
    return rules


def method_step_rules(f: Callable[..., Any], step: Rules) -> Rules:
    """``f(u, p, at, *states)``, as a function of the tuple ``(u, *states)``."""
    rules = _following(step, lambda x, p, at: f(x[0], p, at, *x[1:]), described("method's step", f))
    rules.source = f
    return rules


def initial_rules(given: Any, backend: str) -> Rules:
    """``u0(p)``, as a function of an unused number u."""
    f, adjoint = _split(given)
    rules = Rules(lambda u, p, at: f(p), described("u0 function", f), backend)
    rules.source = f
    if adjoint is not None:
        rules.hand_adjoint = lambda u, p, at, bar: (0.0, adjoint(p, bar))
    return rules


def postprocess_rules(given: Any, backend: str) -> Rules:
    """``postprocess(total, p)``"""
    f, adjoint = _split(given)
    rules = Rules(lambda u, p, at: f(u, p), described("postprocess function", f), backend)
    rules.source = f
    if adjoint is not None:
        rules.hand_adjoint = lambda u, p, at, bar: adjoint(u, p, bar)
    return rules
