"""Says why a function cannot be traced, on which line, and how to write it."""

import inspect
import linecache
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

from tapebraid._errors import AdjointError, TapebraidError

Place = tuple[str, int]
"""A file name and a line number."""

PASSED_ON = (TapebraidError, MemoryError, FloatingPointError, Warning)
"""Errors that say enough as they are."""

_OWN_RULE = "give the function a hand-written adjoint with @f.def_adjoint"
OBJECTS = (
    "a plain NumPy function or method was given a traced value and made an array of objects from "
    "it, which loses the derivative. Use `import autograd.numpy as np` for whatever touches the "
    "state or the parameters, and write `A @ u` or `np.dot(A, u)` for `A.dot(u)`"
)
HIDDEN = (
    "a traced value reached a primitive in a keyword argument, a list or a closure, where autograd "
    "does not follow it. Pass it as a positional argument of its own, and turn a list into an "
    "array with autograd.numpy.array"
)
STALE = (
    "it uses a traced value kept from another call. Do not cache what depends on the state or the "
    "parameters: compute it in each call"
)
ALIASED = (
    "it updates an array in place and reads the change through another name or a slice, which "
    "autograd does not follow. Write `v = v + w` for `v += w`, and return v or build the result "
    "from it"
)
NO_RULE = (
    "Write it with other functions of autograd.numpy, give it a rule with autograd.extend.defvjp, "
    f"or {_OWN_RULE}"
)
_SPARSE = (
    "autograd cannot differentiate SciPy's sparse products and solves. Write "
    "`tb.linalg.matvec(A, u)` for `A @ u`, and `solve = tb.linalg.factorize(A)`, then `solve(b)`, "
    "for spsolve or splu"
)
_FOURIER = (
    "autograd cannot differentiate numpy.fft or scipy.fft. Use `import autograd.numpy as np`, and "
    "then np.fft"
)
_ASSIGNMENT = (
    "autograd cannot differentiate a write into an array. Build a new one from its parts: "
    "`np.concatenate([np.zeros_like(v[:1]), v[1:]])` or `np.where(mask, 0.0, v)` for `v[0] = 0`, "
    "and `np.array([a, b])` or `np.stack([a, b])` in place of filling np.zeros"
)
_IN_PLACE = (
    "a traced value cannot be written into a plain array. Write `a = a + b` for `a += b`, and "
    "leave out `out=`"
)
_COPY = "a traced array has no copy(). Nothing writes to it, so use it as it is, or np.copy(u)"
_NUMBER = (
    "a traced value was turned into a Python number, which loses the derivative. Leave out "
    "float() and int(), and use the functions of autograd.numpy for those of math: np.sin(u) for "
    "math.sin(u)"
)
_FOREIGN = (
    "a traced value reached code that autograd cannot follow. Use autograd.numpy and "
    "autograd.scipy in place of NumPy and SciPy, pass traced values by position, use tb.linalg for "
    f"constant matrices and tb.root for inner solves, or {_OWN_RULE}"
)
_LIBRARIES = ("autograd.", "numpy.", "scipy.", "tapebraid._", "tapebraid.linalg.")


class Refusal(AdjointError):
    """Raised inside a trace, with the cause and the remedy; `explain` adds the place."""


def caller() -> Place | None:
    """The line of the user's code that is running."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and not _is_users(frame):
        frame = frame.f_back
    return None if frame is None else (frame.f_code.co_filename, frame.f_lineno)


def message(subject: str, place: Place | None, reason: str) -> str:
    """The text of an error about `subject`, which ends with the line at `place`."""
    text = f"Cannot differentiate {subject}: {reason}."
    if place is None:
        return text
    return f"{text}\n  at {place[0]}:{place[1]}\n    {linecache.getline(*place).strip()}".rstrip()


def explain(
    function: Callable[..., Any], error: Exception, places: dict[str, Place | None]
) -> AdjointError:
    """The error to raise when `function` works on plain values, but raised `error` in a trace.

    `places` has, for the reasons that come to light only later, the line that is to blame.
    """
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [(frame, line) for frame, line in frames if _is_users(frame)]
    place = (users[-1][0].f_code.co_filename, users[-1][1]) if users else None
    source = linecache.getline(*place) if place else ""
    if any(_module(frame).startswith("scipy.sparse") for frame, _ in frames) or (
        users and any(map(_is_sparse, _named(users[-1][0], source)))
    ):
        reason = _SPARSE
    elif isinstance(error, Refusal):
        reason = str(error)
        place = places.get(reason) or place
    elif any(_module(frame).startswith(("numpy.fft.", "scipy.fft")) for frame, _ in frames):
        reason = _FOURIER
    else:
        reason = f"{_reason(error, source)} ({type(error).__name__}: {str(error)[:200]})"
    name = getattr(function, "__name__", "<lambda>")
    subject = "the function" if name == "<lambda>" else name
    return AdjointError(message(subject, place or _definition(function), reason))


def _reason(error: Exception, source: str) -> str:
    text = str(error)
    if "item assignment" in text:
        return _ASSIGNMENT
    if isinstance(error, AttributeError) and (match := re.search(r"Box' .* '(\w+)'", text)):
        if match[1] == "copy":
            return _COPY
        return (
            f"a traced array has no attribute {match[1]}. Use a function of autograd.numpy, as in "
            "np.dot(u, v) for u.dot(v) and np.real(u) for u.real"
        )
    if re.search(r"\]\s*[-+*/]?=(?!=)", source) and not re.search(r"\b(math\.|float\()", source):
        return _ASSIGNMENT
    operator = re.search(r"ufunc '(add|subtract|multiply|(true_)?divide|power|matmul)'", text)
    if "out=" in text or (operator and re.search(r"[-+*/@]=", source)):
        return _IN_PLACE
    if re.search(r"real number|(float|int|complex)\(\) (first )?argument|__(round|index)__", text):
        return _NUMBER
    return _FOREIGN


def _module(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}."


def _is_users(frame: FrameType) -> bool:
    return not _module(frame).startswith(_LIBRARIES)


def _named(frame: FrameType, source: str) -> Iterable[Any]:
    """The values of the variables that a line mentions."""
    variables = {**frame.f_globals, **frame.f_locals}
    return [variables.get(name) for name in re.findall(r"\w+", source)]


def _is_sparse(value: Any) -> bool:
    kind = type(value.__self__ if inspect.isbuiltin(value) else value)
    return kind.__module__.startswith("scipy.sparse") or kind.__name__ == "SuperLU"


def _definition(function: Callable[..., Any]) -> Place | None:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return None if code is None else (code.co_filename, code.co_firstlineno)
