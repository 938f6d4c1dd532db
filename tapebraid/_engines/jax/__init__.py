"""Derivatives of functions written with JAX.

A function is traced anew for each use (`trace`), which is cheap and sees the present value of
whatever it reads. Compiling is dear, so programs are kept (`cache`) under a description of what
they compute (`fingerprint`).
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
        """In double precision.

        With `convert`, the function is given JAX arrays, as it is in a solve. Without, it may be
        written in NumPy, and is given them only if it asks for ``u.at[...]``. A caller who passes
        JAX arrays, perhaps inside a transformation, has chosen a precision and gets the bare call.
        """
        u, p, at, *dots = args
        if _holds_jax(args):
            return function(*args)
        with double():
            if not convert:
                try:
                    out = function(*args)  # perhaps an opaque state, to be left alone
                    return tree_map(_to_numpy, out) if _holds_jax(out) else out
                except AttributeError as error:
                    if error.name != "at":
                        raise

            def call(static: Callable[[Any], bool]) -> Tree:
                v, q, more = tree_map(_to_jax, (u, p, dots), static=static)
                return tree_map(_to_numpy, function(v, q, at, *more))

            with explained(_name(function)):
                if any(map(is_whole, flatten((u, p), static_in_p)[0])):
                    with suppress(Exception):  # an integer may be a count or an index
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
        """There is none if the result depends on a ``jax.custom_vjp``."""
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


def _run(owner: Any, trace: JaxTrace, kind: str, derivative: Any, *arguments: Any) -> list[Any]:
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
    """A 64-bit JAX array would lose half its digits in the first operation outside `double`."""
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.array(leaf)[()] if concrete else leaf


def _holds_jax(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in flatten(tree)[0])
