"""A solve as a ``jax.custom_vjp``. A compiled program reaches it through a callback."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid._comm.cores import cores
from tapebraid._frameworks.final import Arrays, arrays_of
from tapebraid._frameworks.solver import SolveCall, WrappedProblem, second_derivative
from tapebraid._model.adapters import is_pair
from tapebraid._model.problem import Problem
from tapebraid._vectors.static import has_own_meaning, is_whole, static_in_p, static_in_state
from tapebraid._vectors.tree import Structure, Tree, flatten

_Shaped: Any = jax.ShapeDtypeStruct
_PIECE_BYTES = 100_000
"""Arguments reach a callback in pieces of this size. XLA copies a larger one in the background,
perhaps on the very thread that the callback is blocking, and then both wait for ever."""
_TOKEN = _Shaped((), np.uint32)
_Residuals = tuple[Sequence[jax.Array], Sequence[jax.Array]]
"""The leaves of p, and the outputs of their solve followed by its token."""


@dataclass
class _OutputForm:
    """The shapes and types of the outputs, and the structure of the final state, once known."""

    outputs: list[Any] = field(default_factory=list)
    final: Structure = field(default_factory=Structure)


def wrap(wrapped: WrappedProblem) -> Callable[[Tree], tuple[jax.Array, Tree]]:
    forms: dict[Hashable, _OutputForm] = defaultdict(_OutputForm)

    def solution(p: Tree) -> tuple[jax.Array, Tree]:
        given, nest = flatten(p, static_in_p, "p")
        passing, structure = flatten(p, _bypasses_jax)
        leaves = list(map(_at_least_single, passing))
        arrays: list[Any] = [*leaves, *(np.asarray(x) for x in given if _bypasses_jax(x))]
        widest = jax.dtypes.canonicalize_dtype(jnp.result_type(*arrays, 0.0))
        single = np.finfo(widest).bits == 32
        form = forms[nest, single, tuple(map(np.shape, given)), tuple(x.dtype for x in arrays)]
        call = _JaxCall(wrapped, structure, single, list(map(_is_number, passing)), form)
        differentiable = jax.custom_vjp(call.values)
        differentiable.defvjp(call.values_and_residuals, call.gradient)
        value, *final = differentiable(*leaves)
        return value, form.final.build(final)

    return solution


def _bypasses_jax(leaf: Any) -> bool:
    """Whether `leaf` goes to the solve as it is. JAX takes no derivative by any of these.

    It would cut integers to 32 bits, and drop the type of an array such as a Series.
    """
    would_change = not isinstance(leaf, jax.Array) and (is_whole(leaf) or has_own_meaning(leaf))
    return would_change or static_in_p(leaf)


def _is_number(leaf: Any) -> bool:
    """Whether `leaf` is a Python number, or the weakly typed scalar that JAX makes of one."""
    if isinstance(leaf, jax.Array):
        return bool(leaf.weak_type and not leaf.shape and leaf.dtype.kind in "fc")
    return type(leaf) in (float, complex)


class _JaxCall(SolveCall):
    """A call from and to JAX arrays. `numbers` says which leaves were given as Python numbers."""

    def __init__(
        self,
        wrapped: WrappedProblem,
        structure: Structure,
        single: bool,
        numbers: list[bool],
        form: _OutputForm,
    ) -> None:
        super().__init__(wrapped, structure, single)
        self._numbers, self._form = numbers, form

    def values(self, *leaves: jax.Array) -> list[jax.Array]:
        return self._outputs_and_token(leaves, keep=False)[:-1]

    def values_and_residuals(self, *leaves: jax.Array) -> tuple[list[jax.Array], _Residuals]:
        """JAX calls this in place of `values` if it will want the gradient."""
        found = self._outputs_and_token(leaves, keep=True)
        return found[:-1], (leaves, found)

    def gradient(
        self, residuals: _Residuals, bars: Sequence[jax.Array]
    ) -> tuple[jax.Array | None, ...]:
        leaves, found = residuals
        arguments, count = [*leaves, *bars, *found], len(leaves)

        def on_host(arrays: Arrays) -> Arrays:
            p, (*rest, token) = arrays[:count], arrays[count:]
            # JAX's cotangents are the complex conjugates of ours.
            seeds, outputs = list(map(np.conj, rest[: len(bars)])), rest[len(bars) :]
            pairs = zip(self.backward(self._given(p), seeds, outputs, int(token)), p, strict=True)
            return [x if is_whole(x) else np.conj(x).astype(like.dtype) for x, like in pairs]

        if _is_concrete(arguments):
            grad = list(map(jnp.asarray, on_host(list(map(np.array, arguments)))))
        else:
            grad = _callback(on_host, leaves, arguments)
        return tuple(None if is_whole(x) else x for x in grad)

    def _outputs_and_token(self, leaves: Sequence[jax.Array], keep: bool) -> list[jax.Array]:
        is_eager = _is_concrete(leaves)

        def on_host(arrays: Arrays) -> Arrays:
            outputs, final, token = self.forward(self._given(arrays), keep=keep)
            if is_eager:
                self._learn_form(outputs[1:], final)
            return [*self._typed(outputs), np.array(token, _TOKEN.dtype)]

        if is_eager:
            return list(map(jnp.asarray, on_host(list(map(np.asarray, leaves)))))
        _warn_of_one_core(self._problem)
        if not self._form.outputs:
            self._learn_form(*self._initial_state(leaves))
        return _callback(on_host, [*self._form.outputs, _TOKEN], leaves)

    def _given(self, leaves: Arrays) -> Arrays:
        pairs = zip(map(np.array, leaves), self._numbers, strict=True)
        return [x.item() if is_number else x for x, is_number in pairs]

    def _typed(self, outputs: Arrays) -> Arrays:
        found, expected = (
            [x.shape for x in arrays[1:]] for arrays in (outputs, self._form.outputs)
        )
        if found != expected:
            raise ValueError(
                f"The arrays of the state have shapes {found} in place of {expected}. Under jit "
                "and vmap, their shapes must not depend on the values in p."
            )
        return [x.astype(like.dtype) for x, like in zip(outputs, self._form.outputs, strict=True)]

    def _learn_form(self, arrays: Arrays, final: Structure) -> None:
        outputs = [np.zeros(()), *arrays]
        pairs = zip(outputs, self._output_types(outputs), strict=True)
        self._form.outputs = [_Shaped(x.shape, dtype) for x, dtype in pairs]
        self._form.final = final

    def _initial_state(self, leaves: Sequence[jax.Array]) -> tuple[Arrays, Structure]:
        """Arrays shaped like those of the state, which JAX wants before p has a value."""
        problem, build = self._problem, self._structure.as_given().build
        u0: Any = problem.u0[0] if is_pair(problem.u0) else problem.u0
        if not callable(u0):
            return arrays_of(u0, problem.space)
        if problem.space is None and getattr(problem.step, "backend", None) == "jax":
            structures = []

            def traced(leaves: Sequence[jax.Array]) -> list[jax.Array]:
                arrays, structure = flatten(u0(build(leaves)), static_in_state)
                structures.append(structure)
                return arrays

            try:
                return jax.eval_shape(traced, leaves), structures[0]
            except jax.errors.TracerArrayConversionError:
                pass  # A u0 with a hand-written adjoint may be written in NumPy.
        rng = np.random.default_rng(0)
        trial = build(rng.uniform(0.5, 1, x.shape).astype(x.dtype)[()] for x in leaves)
        try:
            with np.errstate(all="ignore"):
                return arrays_of(u0(trial), problem.space)
        except Exception as error:
            raise ValueError(
                "JAX needs the shape of the state before p has a value, so u0 was tried on "
                f"entries between 0.5 and 1, and failed: {error!r}. Call the function from "
                "tb.as_jax once outside jit and vmap, and it will remember the shape."
            ) from error


def _at_least_single(leaf: Any) -> jax.Array:
    x = jnp.asarray(leaf)
    return x.astype(np.float32) if not is_whole(x) and x.dtype.itemsize < 4 else x


def _is_concrete(arrays: Sequence[jax.Array]) -> bool:
    """Whether the solve can run at once and not in a callback, which would wrap its errors."""
    # Under jit, even an operation on a constant gives a tracer.
    return not any(isinstance(x, jax.core.Tracer) for x in (*arrays, jnp.negative(0.0)))


def _warn_of_one_core(problem: Problem) -> None:
    """XLA has a thread for each core. A callback holds one, and a JAX step may wait for another."""
    functions = problem.step, problem.objective, problem.terminal
    in_jax = any(getattr(f, "backend", None) == "jax" for f in functions)
    if in_jax and len(cores()) == 1 and "PJRT_NPROC" not in os.environ:
        warnings.warn(
            'On one core, a solve with backend="jax" can hang under jit if its arrays are large. '
            "Start Python with the environment variable PJRT_NPROC=4, or leave out jit.",
            stacklevel=2,
        )


def _callback(
    function: Callable[[Arrays], Arrays], outputs: Sequence[Any], arguments: Sequence[jax.Array]
) -> list[jax.Array]:
    """Call ``function(arguments)`` when the program runs. Its results are shaped like `outputs`.

    Arrays cross as bytes. JAX would round them on a thread that lacks the caller's 64-bit mode.
    """
    inputs = [_Shaped(x.shape, x.dtype) for x in arguments]
    sizes = [_Shaped((math.prod(x.shape) * x.dtype.itemsize,), np.uint8) for x in outputs]

    def on_host(*buffers: Sequence[jax.Array]) -> Arrays:
        joined = (np.concatenate(list(map(np.asarray, pieces))) for pieces in buffers)
        return [_to_bytes(np.asarray(x)) for x in function(list(map(_from_bytes, joined, inputs)))]

    def call(*arguments: jax.Array) -> list[jax.Array]:
        buffers = map(_to_bytes, map(jnp.asarray, arguments))
        pieces = [jnp.split(x, list(range(_PIECE_BYTES, len(x), _PIECE_BYTES))) for x in buffers]
        results = jax.pure_callback(on_host, sizes, *pieces, vmap_method="sequential")
        return list(map(_from_bytes, results, outputs))

    guarded = jax.custom_jvp(call)  # Otherwise JAX takes the derivative of bytes to be zero.
    guarded.defjvp(_no_derivative)
    return list(guarded(*arguments))


def _no_derivative(*_: Any) -> NoReturn:
    raise second_derivative("tb.as_jax", "jax.lax.stop_gradient")


def _to_bytes(x: Any) -> Any:
    return x.ravel().view(np.uint8)


def _from_bytes(buffer: Any, like: Any) -> Any:
    return buffer.view(like.dtype).reshape(like.shape)
