"""A solve as a ``jax.custom_vjp``. A compiled program reaches it through a callback."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid._frameworks.final import Arrays, arrays_of
from tapebraid._frameworks.solver import Solver, output_types, second_derivative
from tapebraid._model.adapters import is_pair
from tapebraid._model.problem import Problem
from tapebraid._vectors.static import has_own_meaning, is_whole, static_in_p, static_in_state
from tapebraid._vectors.tree import Structure, flatten

_Shaped: Any = jax.ShapeDtypeStruct
_PIECE_BYTES = 100_000
"""XLA leaves the copy of a larger argument to a thread that may be the callback's own: a hang."""


@dataclass
class _Form:
    """What has been learnt of the outputs, for one structure, shape and type of p."""

    outputs: list[Any] | None = None
    final: Structure = field(default_factory=Structure)


def wrap(solver: Solver) -> Callable[[Any], tuple[Any, Any]]:
    forms: dict[Any, _Form] = defaultdict(_Form)

    def solution(p: Any) -> tuple[Any, Any]:
        given, nest = flatten(p, static_in_p, "p")
        passing, structure = flatten(p, _bypasses_jax)
        leaves = list(map(_at_least_single, passing))
        arrays = [*leaves, *(np.asarray(x) for x in given if _bypasses_jax(x))]
        widest = jax.dtypes.canonicalize_dtype(jnp.result_type(*arrays, 0.0))
        single = np.finfo(widest).bits == 32
        form = forms[nest, single, tuple(map(np.shape, given)), tuple(x.dtype for x in arrays)]
        numbers = list(map(_is_number, passing))
        value, *final = _Call(solver, structure, numbers, single, form).differentiable(*leaves)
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


class _Call:
    """One call of the solve, as a function of the leaves that pass through JAX."""

    def __init__(
        self, solver: Solver, structure: Structure, numbers: list[bool], single: bool, form: _Form
    ) -> None:
        self._numbers = numbers
        self._solver, self._structure, self._single, self._form = solver, structure, single, form
        self.differentiable = jax.custom_vjp(self._values)
        self.differentiable.defvjp(self._values_and_residuals, self._gradient)

    def _given(self, leaves: Sequence[Any]) -> Arrays:
        pairs = zip(map(np.array, leaves), self._numbers, strict=True)
        return [x.item() if is_number else x for x, is_number in pairs]

    def _values(self, *leaves: Any) -> list[Any]:
        if _is_concrete(leaves):
            outputs, final = self._solver.forward(self._structure, self._given(leaves))
            self._note(outputs[1:], final)
            return list(map(jnp.asarray, self._typed(outputs)))
        _warn_of_one_core(self._solver.problem)
        if self._form.outputs is None:
            self._note(*self._initial_state(leaves))
        assert self._form.outputs is not None
        return _callback(self._forward, self._form.outputs, leaves)

    def _values_and_residuals(self, *leaves: Any) -> tuple[list[Any], Any]:
        outputs = self._values(*leaves)
        # Ranks must solve in one order, so with them the reverse solve waits for the outputs.
        # Otherwise a compiler may drop the forward solve, if only the gradient of J is wanted.
        kept = self._solver.options.get("comm") is not None or _is_concrete(leaves)
        return outputs, (leaves, outputs if kept else [])

    def _gradient(self, residuals: Any, bars: Sequence[Any]) -> tuple[Any, ...]:
        leaves, outputs = residuals
        arguments, count = [*leaves, *bars, *outputs], len(leaves)

        def backward(arrays: Arrays) -> Arrays:
            p, rest = arrays[:count], arrays[count:]
            seeds = list(map(np.conj, rest[: len(bars)]))  # cotangents are conjugate gradients
            found = self._solver.backward(self._structure, self._given(p), seeds, rest[len(bars) :])
            pairs = zip(found, p, strict=True)
            return [x if is_whole(x) else np.conj(x).astype(like.dtype) for x, like in pairs]

        if _is_concrete(arguments):
            grad = list(map(jnp.asarray, backward(list(map(np.array, arguments)))))
        else:
            grad = _callback(backward, leaves, arguments)
        return tuple(None if is_whole(x) else x for x in grad)

    def _forward(self, leaves: Arrays) -> Arrays:
        outputs, _ = self._solver.forward(self._structure, self._given(leaves))
        return self._typed(outputs)

    def _typed(self, outputs: Arrays) -> Arrays:
        assert self._form.outputs is not None
        found, expected = (
            [x.shape for x in arrays[1:]] for arrays in (outputs, self._form.outputs)
        )
        if found != expected:
            raise ValueError(
                f"The arrays of the state have shapes {found} in place of {expected}. Under jit "
                "and vmap, their shapes must not depend on the values in p."
            )
        return [x.astype(like.dtype) for x, like in zip(outputs, self._form.outputs, strict=True)]

    def _note(self, arrays: Sequence[Any], final: Structure) -> None:
        outputs = [np.zeros(()), *arrays]
        pairs = zip(outputs, output_types(outputs, self._single), strict=True)
        self._form.outputs = [_Shaped(x.shape, dtype) for x, dtype in pairs]
        self._form.final = final

    def _initial_state(self, leaves: Sequence[Any]) -> tuple[Sequence[Any], Structure]:
        """Arrays shaped like those of the state, which JAX wants before p has a value."""
        problem, build = self._solver.problem, self._structure.as_given().build
        u0: Any = problem.u0[0] if is_pair(problem.u0) else problem.u0
        if not callable(u0):
            return arrays_of(u0, problem.space)
        if problem.space is None and getattr(problem.step, "backend", None) == "jax":
            structures = []

            def traced(leaves: Sequence[Any]) -> list[Any]:
                arrays, structure = flatten(u0(build(leaves)), static_in_state)
                structures.append(structure)
                return arrays

            try:
                return jax.eval_shape(traced, leaves), structures[0]
            except jax.errors.TracerArrayConversionError:
                pass  # it is written in NumPy, beside its adjoint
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


def _at_least_single(leaf: Any) -> Any:
    x = jnp.asarray(leaf)
    return x.astype(np.float32) if not is_whole(x) and x.dtype.itemsize < 4 else x


def _is_concrete(arrays: Sequence[Any]) -> bool:
    """Whether the solve can run at once, so that its errors keep their classes."""
    return not any(isinstance(x, jax.core.Tracer) for x in (*arrays, jnp.negative(0.0)))


def _warn_of_one_core(problem: Problem) -> None:
    """XLA has a thread for each core. A callback holds one, and a JAX step may wait for another."""
    functions = problem.step, problem.objective, problem.terminal
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    in_jax = any(getattr(f, "backend", None) == "jax" for f in functions)
    if in_jax and cores == 1 and "PJRT_NPROC" not in os.environ:
        warnings.warn(
            'On one core, a solve with backend="jax" can hang under jit if its arrays are large. '
            "Start Python with the environment variable PJRT_NPROC=4, or leave out jit.",
            stacklevel=2,
        )


def _callback(
    function: Callable[[Arrays], Arrays], outputs: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """``function(arguments)`` when the program runs.

    Arrays cross as bytes. JAX would round them on a thread that lacks the caller's 64-bit mode.
    """
    inputs = [_Shaped(x.shape, x.dtype) for x in arguments]
    sizes = [_Shaped((math.prod(x.shape) * x.dtype.itemsize,), np.uint8) for x in outputs]

    def on_host(*buffers: Sequence[Any]) -> Arrays:
        joined = (np.concatenate(list(map(np.asarray, pieces))) for pieces in buffers)
        return [_to_bytes(np.asarray(x)) for x in function(list(map(_from_bytes, joined, inputs)))]

    def call(*arguments: Any) -> list[Any]:
        buffers = map(_to_bytes, map(jnp.asarray, arguments))
        pieces = [jnp.split(x, list(range(_PIECE_BYTES, len(x), _PIECE_BYTES))) for x in buffers]
        results = jax.pure_callback(on_host, sizes, *pieces, vmap_method="sequential")
        return list(map(_from_bytes, results, outputs))

    guarded = jax.custom_jvp(call)  # JAX would take the derivative of bytes to be zero
    guarded.defjvp(_no_derivative)
    return list(guarded(*arguments))


def _no_derivative(*_: Any) -> NoReturn:
    raise second_derivative("tb.as_jax", "jax.lax.stop_gradient")


def _to_bytes(x: Any) -> Any:
    return x.ravel().view(np.uint8)


def _from_bytes(buffer: Any, like: Any) -> Any:
    return buffer.view(like.dtype).reshape(like.shape)
