"""A function traced by JAX, with the data that it read separated from its code."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain, compress, repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from tapebraid._engines.jax.fingerprint import Fingerprint
from tapebraid._engines.jax.lifting import LiftedJaxpr


class JaxTrace:
    """``function(*examples)``, from a list of arrays to a list of arrays.

    The arrays and most of the numbers that the function captured become arguments, so one
    program serves for any data, and for any step size. Arrays that have not changed since the
    trace `earlier` are shared with it.

    Attributes
    ----------
    captured : list
        The arrays that the function read, as it found them.
    constants : tuple
        The lifted numbers, followed by copies of the captured arrays, to pass to `evaluate`.
    used : list of bool
        Whether each argument is read.
    results : list
        The shape and type of each result.
    key : hashable
        Equal for traces that compute the same from their `constants` and arguments.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        examples: Sequence[Any],
        earlier: "JaxTrace | None" = None,
    ) -> None:
        # JAX caches traces by function, and would miss changed data. A new partial is a new
        # function.
        closed = jax.make_jaxpr(partial(function))(*examples)
        numbers: list[float] = []
        self._code = LiftedJaxpr(closed, numbers)
        # The captured arrays are passed to `evaluate`, so they must not be part of the key.
        self._code.consts = ()
        self.captured: list[Any] = closed.consts
        before = chain(earlier.constants[1:] if earlier else (), repeat(None))
        self.constants: tuple[Any, ...] = (
            jax.device_put(np.array(numbers or [0.0])),
            *map(_snapshot, closed.consts, before),
        )
        self.results: list[Any] = closed.out_avals
        atoms = [*closed.jaxpr.outvars, *(a for eqn in closed.jaxpr.eqns for a in eqn.invars)]
        read = {atom for atom in atoms if not isinstance(atom, Literal)}
        self.used = [variable in read for variable in closed.jaxpr.invars]
        fingerprint = Fingerprint(self._code)
        self.key, self._has_rules = fingerprint.key, fingerprint.has_rules

    def evaluate(self, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        """Run the trace, inside any transformation. An argument that is not used may be None."""
        return self._code(constants[0], [*constants[1:], *arguments])

    def rules_key(self, derivative: Callable[..., Any], *examples: Any) -> Hashable:
        """The key of ``derivative(constants, *examples)`` if it uses custom rules; else None.

        The user's ``custom_jvp`` and ``custom_vjp`` rules are not part of `key`, since JAX traces
        them only when it differentiates.
        """
        if not self._has_rules:
            return None
        return Fingerprint(jax.make_jaxpr(partial(derivative))(self.constants, *examples)).key

    def widest(self, varying: Sequence[bool]) -> int:
        """The bytes of the largest intermediate array that depends on an argument in `varying`."""
        return _largest_array(self._code, set(compress(self._code.invars, varying)))


def real_vjp(function: Callable[[Any], Any], x: Any, bar: Any) -> Any:
    """The adjoint of `function` at `x` under Re<x, y>. JAX's own vjp does not conjugate."""
    _, transpose = jax.vjp(function, x)
    return _conjugate(transpose(_conjugate(bar))[0])


def _conjugate(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.conj(x) if x.dtype.kind == "c" else x, tree)


def _snapshot(array: Any, earlier: Any) -> Any:
    """A copy of `array` for JAX, or the `earlier` copy if that is still equal to it.

    JAX may share the memory of a NumPy array, which the user could change afterwards.
    """
    if isinstance(array, jax.Array):
        return array
    array = np.asarray(array)
    if earlier is not None and earlier.dtype == array.dtype and np.array_equal(earlier, array):
        return earlier
    return jax.device_put(np.array(array, order="C"))


def _largest_array(jaxpr: Any, varying: set[Any] | None = None) -> int:
    """Roughly the bytes of the largest array in `jaxpr` that depends on the variables `varying`.

    Each point of a batch needs its own copy of such an array. With None, all arrays count.
    """
    size = 0
    for eqn in jaxpr.eqns:
        inputs = [atom for atom in eqn.invars if isinstance(atom, Var)]
        if varying is not None:
            if varying.isdisjoint(inputs):
                continue
            varying.update(eqn.outvars)
        # Under vmap both branches of a cond run, with a copy of the operands for each point.
        held = [*eqn.outvars, *(inputs if eqn.primitive.name == "cond" else ())]
        own = (8 * math.prod(getattr(variable.aval, "shape", ())) for variable in held)
        # The adjoint of a scan keeps the arrays of every trip.
        trips = eqn.params["length"] if eqn.primitive.name == "scan" else 1
        inner = (trips * _largest_array(nested) for nested in _nested(list(eqn.params.values())))
        size = max([size, *own, *inner])
    return size


def _nested(value: Any) -> Iterator[Any]:
    if isinstance(value, (tuple, list)):
        for item in value:
            yield from _nested(item)
    elif hasattr(value, "eqns"):
        yield value
