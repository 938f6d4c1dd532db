"""Explains JAX's errors about what it cannot trace or differentiate, and gives the remedy.

For some of these JAX has no class of its own, so they are recognised by words of their messages. If
JAX changes those words, the user gets JAX's error as it is.
"""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath

import jax
from jax import errors

from tapebraid import _errors
from tapebraid._errors import AdjointError, NoTangentError

_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, _errors.__file__))
_OTHERS = frozenset({"numpy", "scipy", "contextlib.py"})
_TRACED = "u, p, at.t and at.index are traced, and so is at.dt on a non-uniform grid."
_LOOKUP = "To look up data by at.index, write jnp.asarray(data)[at.index]."

# Each row has the class of an error, words of its message, what the function did, and the remedy.
_CAUSES: list[tuple[type[Exception], str, str, str]] = [
    (
        errors.TracerBoolConversionError,
        "",
        "branches or loops in Python on a traced value",
        f"Use jnp.where or jax.lax.cond, and tb.fixed_point or tb.root to iterate. {_TRACED}",
    ),
    (
        errors.TracerArrayConversionError,
        "",
        "hands a traced value to NumPy",
        f"Use jax.numpy, and tb.linalg for SciPy's sparse matrices. {_LOOKUP} {_TRACED}",
    ),
    (
        errors.TracerIntegerConversionError,
        "",
        "uses a traced value as a Python integer",
        f"{_LOOKUP} {_TRACED}",
    ),
    (
        errors.ConcretizationTypeError,
        "",
        "needs the value of a traced number",
        f"Use jax.numpy in place of math, float() and int(), and keep shapes fixed. {_TRACED}",
    ),
    (
        errors.NonConcreteBooleanIndexError,
        "",
        "selects entries by a traced mask",
        "Use jnp.where(mask, x, 0), whose shape is fixed.",
    ),
    (
        errors.UnexpectedTracerError,
        "",
        "uses a traced value that was kept from an earlier call",
        "Make whatever you cache with NumPy, and from at.dt and at.level only.",
    ),
    (
        TypeError,
        "item assignment",
        "assigns to entries of an array",
        "Write v = v.at[i].set(x) for v[i] = x.",
    ),
    (
        TypeError,
        "unhashable type: 'DynamicJaxprTracer'",
        "uses a traced value as a key",
        f"Cache by at.level, or by at.dt on a uniform grid. {_TRACED}",
    ),
    (
        ValueError,
        "Reverse-mode differentiation does not work for lax.while_loop",
        "has a loop of unknown length, which has no adjoint",
        "Solve an equation with tb.root or tb.fixed_point, in place of jax.lax.while_loop; or "
        "give the loop a fixed length; or register an adjoint with def_adjoint.",
    ),
    (
        ValueError,
        "callbacks do not support",
        "has a callback, which has no derivative",
        "Give the callback a jax.custom_vjp, or register an adjoint with def_adjoint.",
    ),
    (
        NotImplementedError,
        "Differentiation rule for",
        "uses an operation that has no derivative in JAX",
        "Give the operation a jax.custom_vjp, or register an adjoint with def_adjoint.",
    ),
]


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn what JAX cannot do with the function called `name` into an `AdjointError`."""
    try:
        yield
    except Exception as error:
        # JAX reports this as a plain TypeError. The jaxpr cannot tell beforehand either, because a
        # custom_vjp is harmless if the result does not depend on it.
        if isinstance(error, TypeError) and "(jvp) to a custom_vjp" in str(error):
            raise NoTangentError("a jax.custom_vjp has no forward-mode derivative") from error
        for cause in _causes(error):
            for kind, words, deed, remedy in _CAUSES:
                if isinstance(cause, kind) and words in str(cause):
                    raise AdjointError(
                        f"JAX cannot compile and differentiate {name}: it {deed}{_line(error)}. "
                        f"{remedy}"
                    ) from error
        raise


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error` and its causes: NumPy wraps JAX's error when a tracer is assigned into an array."""
    while error is not None:
        yield error
        error = error.__cause__


def _line(error: Exception) -> str:
    """A phrase that quotes the innermost line of the user's code in the traceback, or ""."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        parts = PurePath(frame.filename).parts
        if not frame.filename.startswith(_LIBRARIES) and _OTHERS.isdisjoint(parts):
            source = f", in `{frame.line}`" if frame.line else ""
            return f"{source} ({parts[-1]}, line {frame.lineno})"
    return ""
