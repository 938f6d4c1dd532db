"""The engine for functions written with JAX.

A function is traced anew for each use (`trace.py`). That is cheap, and sees the present value of
every global and captured array that it reads. Compiling is expensive, so the compiled programs are
kept (`cache.py`) under a description of what the trace computes (`fingerprint.py`).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid._engines.backend import Backend, Call
from tapebraid._engines.jax.cache import programs_of
from tapebraid._engines.jax.kernel import JaxKernel
from tapebraid._engines.jax.precision import compiling, double
from tapebraid._engines.jax.refusals import explained
from tapebraid._engines.jax.trace import JaxTrace, real_vjp
from tapebraid._errors import AdjointError
from tapebraid._vectors.static import is_fixed, is_setting, is_whole, static_in_p
from tapebraid._vectors.tree import Structure, StructureError, Tree, flatten, tree_map

__all__ = ["BACKEND", "double"]


class _Jax(Backend):
    name, kernel, numpy = "jax", JaxKernel, jnp
    precision = staticmethod(double)

    def plain(self, function: Call, *args: Any, convert: bool = True) -> Tree:
        """Call ``function(u, p, at, ...)`` in double precision, from and to NumPy arrays.

        With `convert`, the function gets JAX arrays, as it does in a solve. Without, it may be
        written in NumPy, and gets JAX arrays only if it turns out to use ``u.at[...]``. If the
        caller passes JAX arrays, perhaps inside a transformation, the function is called as it is,
        in the caller's precision.
        """
        u, p, at, *dots = args
        if _holds_jax(args):
            return function(*args)
        with double():
            if not convert:
                try:
                    # The result may be an opaque state, which must not be taken apart.
                    out = function(*args)
                    return tree_map(_to_numpy, out) if _holds_jax(out) else out
                except AttributeError as error:
                    if error.name != "at":
                        raise

            def call(static: Callable[[Any], bool]) -> Tree:
                v, q, more = tree_map(_to_jax, (u, p, dots), static=static)
                return tree_map(_to_numpy, function(v, q, at, *more))

            with explained(_name(function)):
                # Integers are passed as floats, as in a solve. But one may be a count or an index,
                # for which a float can cause any error. The second call keeps the integers, and
                # raises again if they were not the cause.
                if any(map(is_whole, flatten((u, p), static_in_p)[0])):
                    with suppress(Exception):
                        return call(static_in_p)
                return call(is_fixed)

    def vjp(self, function: Call, args: Tree, constants: Any, bar: Tree) -> Any:
        with compiling(), explained(_name(function)):
            trace, leaves, inputs, outputs = _trace(function, args, constants)
            bars = _conform(outputs, bar, trace.results, "bar")

            def adjoint(captured: Any, leaves: Any, bars: Any) -> Any:
                return real_vjp(partial(trace.evaluate, captured), leaves, bars)

            found = _run(function, trace, "vjp", adjoint, leaves, bars)
        return tuple(inputs.build(found))

    def jvp(self, function: Call, args: Tree, constants: Any, tangents: Tree) -> Tree:
        """Raises `NoTangentError` if the result depends on a ``jax.custom_vjp``."""
        with compiling(), explained(_name(function)):
            trace, leaves, inputs, outputs = _trace(function, args, constants)
            dots = _conform(inputs, tangents, leaves, "(du, dp)")

            def tangent(captured: Any, leaves: Any, dots: Any) -> Any:
                return jax.jvp(partial(trace.evaluate, captured), (leaves,), (dots,))[1]

            return outputs.build(_run(function, trace, "jvp", tangent, leaves, dots))

    def dual(self, function: Call, values: list[Any], dots: list[Any]) -> tuple[Tree, Tree]:
        def inexact(x: list[Any]) -> list[Any]:
            return [1.0 * jnp.asarray(y) for y in function(x)]

        results, tangents = jax.jvp(inexact, (values,), (dots,))
        return results, tangents


BACKEND = _Jax()


def _trace(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...]
) -> tuple[JaxTrace, list[Any], Structure, Structure]:
    """The trace, the leaves of `args`, and the structures of `args` and of the result."""
    leaves, inputs = flatten(args, is_fixed)
    if not flatten(args[0], is_fixed)[0]:
        raise AdjointError(
            f"No derivative can be generated for {_name(function)}, because its state is opaque. "
            "Write one, and register it with def_adjoint."
        )
    leaves, outputs = list(map(np.asarray, leaves)), []

    def on_leaves(*leaves: Any) -> list[Any]:
        values, structure = flatten(function(*inputs.build(leaves), *constants), is_setting)
        outputs.append(structure)
        arrays = map(jnp.asarray, values)
        return [a if jnp.issubdtype(a.dtype, jnp.inexact) else a.astype(float) for a in arrays]

    return JaxTrace(on_leaves, leaves), leaves, inputs, outputs[0]


def _conform(structure: Structure, tree: Tree, like: Sequence[Any], name: str) -> list[Any]:
    """The leaves of `tree`, shaped and typed as those in `like`."""
    try:
        values = structure.leaves(tree)
    except StructureError as error:
        raise ValueError(f"{name} holds {error}.") from None
    arrays = []
    for path, value, leaf in zip(structure.paths(), values, like, strict=True):
        if np.shape(value) != leaf.shape:
            raise ValueError(f"{name}{path} has shape {np.shape(value)} in place of {leaf.shape}.")
        arrays.append(np.asarray(value if leaf.dtype.kind == "c" else np.real(value), leaf.dtype))
    return arrays


def _run(
    owner: Any, trace: JaxTrace, kind: str, derivative: Callable[..., Any], *arguments: Any
) -> list[Any]:
    """Run ``derivative(trace.constants, *arguments)``, compiled once for each `owner` and trace."""
    key = (kind, trace.key, trace.rules_key(derivative, *arguments))
    program = programs_of(owner).get(key, derivative, (trace.constants, *arguments))
    return list(map(_to_numpy, program(trace.constants, *arguments)))


def _name(function: Any) -> str:
    name = str(getattr(function, "__name__", type(function).__name__))
    return "the function" if name == "<lambda>" else f"the function {name}"


def _to_jax(leaf: Any) -> Any:
    if isinstance(leaf, (int, float, complex, np.ndarray, np.generic)):
        array = np.asarray(leaf)
        return jnp.array(array, float if array.dtype.kind in "biu" else None)
    return leaf


def _to_numpy(leaf: Any) -> Any:
    """Convert a JAX array, which outside `double` would be rounded to 32 bits by any operation."""
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.array(leaf)[()] if concrete else leaf


def _holds_jax(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in flatten(tree)[0])
