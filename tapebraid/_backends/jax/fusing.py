"""A whole sweep as one machine-code function.

On the CPU, XLA dispatches each operation of a loop's body by itself, which costs more than the
arithmetic of a small step. It makes one function of a call that is marked as small, but marks only
loops that touch less than about a kilobyte. So we mark ours, if such a function can hold them.
"""

import re
from collections.abc import Callable
from typing import Any

import jax

RELEASES = {(0, 10)}
"""The mark is XLA's private affair, so it is used only with the releases of JAX tested with it."""

_PLAIN = """
    abs add and atan2 broadcast_in_dim case cbrt ceil clamp compare concatenate constant convert
    cosine divide dot_general dynamic_slice dynamic_update_slice exponential exponential_minus_one
    floor iota is_finite log log_plus_one maximum minimum multiply negate not or pad power reduce
    remainder reshape return reverse rsqrt select sign sine slice sqrt square subtract tanh
    transpose while xor
"""
_REAL = re.compile(r"bool|u?int|float(32|64)")
_OPERATION = re.compile(r"\b(?:stablehlo|chlo)\.([a-z_0-9]+)")
_NEEDS_A_LIBRARY = re.compile(r"complex<|dot_general.*(batching_dims|-> tensor<\d+x\d)")


def lower_fused(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any | None:
    """``function(constants, count, ...)`` lowered with the mark; None if it cannot have it."""
    if jax.__version_info__[:2] not in RELEASES or jax.default_backend() != "cpu":
        return None
    if not all(x.size and _REAL.match(str(x.dtype)) for x in jax.tree.leaves(arguments)):
        return None
    from jax.experimental.xla_metadata import set_xla_metadata

    mark: Any = set_xla_metadata

    def reading_all(constants: Any, count: Any, *rest: Any) -> Any:
        # XLA aborts if its optimiser leaves a marked call with an argument that nothing reads.
        # No count is negative, but it cannot know that.
        firsts = [x.ravel()[0].astype(count.dtype) for x in jax.tree.leaves((constants, rest))]
        return function(constants, jax.lax.select(count < 0, sum(firsts), count), *rest)

    def marked(*arguments: Any) -> Any:
        # The mark goes to the call that made this value.
        first, *others = jax.tree.leaves(results := jax.jit(reading_all)(*arguments))
        first = mark(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(results), [first, *others])

    lowered = jax.jit(marked).lower(*arguments)
    text = lowered.as_text()
    plain = set(_OPERATION.findall(text)) <= set(_PLAIN.split())
    return lowered if plain and not _NEEDS_A_LIBRARY.search(text) else None
