"""Turns the floating-point literals of a jaxpr into an argument.

A step size or a constant that a function reads is a literal in its jaxpr, so each new value would
need a new compiled program. With the literals *lifted* into an array, one program serves for all.

JAX changes how jaxprs are built from one release to the next, so none is built here. A lifted jaxpr
is interpreted instead: its primitives are applied in turn, and its loops are made anew with
``lax.scan`` and ``lax.while_loop``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from tapebraid._engines.jax import spectra

_CALLS = ("jit", "pjit")


@dataclass(frozen=True)
class Number:
    """Takes the place of a literal, whose value is at `index` in the array of lifted numbers."""

    index: int
    aval: Any


class LiftedJaxpr:
    """The equations of the jaxpr `closed`, whose floating-point literals are appended to `numbers`.

    Literals in the bodies of loops are lifted too. Those in most other nested jaxprs stay.
    """

    def __init__(self, closed: Any, numbers: list[float]) -> None:
        jaxpr = closed.jaxpr
        self.constvars, self.invars, self.outvars = jaxpr.constvars, jaxpr.invars, jaxpr.outvars
        self.consts: Sequence[Any] = closed.consts
        self.eqns = [_without_numbers(eqn, numbers) for eqn in jaxpr.eqns]

    def __call__(self, numbers: Any, arguments: Sequence[Any]) -> list[Any]:
        """Evaluate with these lifted `numbers`.

        It may be called inside any transformation of JAX.
        """
        given = [*self.consts, *arguments]
        values = dict(zip([*self.constvars, *self.invars], given, strict=True))

        def read(atom: Any) -> Any:
            if isinstance(atom, Number):
                return numbers[atom.index].astype(atom.aval.dtype)
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in self.eqns:
            with eqn.ctx.manager:
                results = _apply(eqn, numbers, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return _typed(self.outvars, list(map(read, self.outvars)))


def _without_numbers(eqn: Any, numbers: list[float]) -> Any:
    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.shape or aval.dtype.kind != "f":
            return atom
        numbers.append(float(atom.val))
        return Number(len(numbers) - 1, aval)

    # Exponents stay literals, since XLA turns a known power into products and square roots.
    if eqn.primitive.name == "pow":
        return eqn
    bodies = {name: LiftedJaxpr(eqn.params[name], numbers) for name in _bodies(eqn)}
    return eqn.replace(invars=list(map(lift, eqn.invars)), params=eqn.params | bodies)


def _bodies(eqn: Any) -> tuple[str, ...]:
    """The names of the parameters of `eqn` that hold jaxprs which are to be lifted too.

    These are the bodies of loops, and of calls in which `spectra` has a decomposition to guard.
    """
    if eqn.primitive.name in _CALLS and spectra.occur_in(eqn):
        return ("jaxpr",)
    if eqn.primitive.name == "scan" and not eqn.effects:
        return ("jaxpr",)
    if eqn.primitive.name == "while" and not eqn.effects:
        # A loop that has been through vmap has an array of conditions, which lax does not take.
        return () if eqn.params["cond_jaxpr"].out_avals[0].shape else ("cond_jaxpr", "body_jaxpr")
    return ()


def _apply(eqn: Any, numbers: Any, inputs: list[Any]) -> Sequence[Any]:
    primitive = eqn.primitive
    if any(isinstance(value, LiftedJaxpr) for value in eqn.params.values()):
        if primitive.name in _CALLS:
            return eqn.params["jaxpr"](numbers, _typed(eqn.invars, inputs))  # type: ignore[no-any-return]
        loop = _scan if primitive.name == "scan" else _while
        return loop(eqn, numbers, _typed(eqn.invars, inputs))
    found = primitive.get_bind_params(eqn.params)
    # Older releases hand nested functions back apart from the other parameters.
    functions, params = found if isinstance(found, tuple) else ((), found)
    results = primitive.bind(*functions, *inputs, **params)
    return spectra.guarded(primitive.name, results if primitive.multiple_results else [results])


def _scan(eqn: Any, numbers: Any, inputs: list[Any]) -> list[Any]:
    """A scan with its lifted body.

    Its inputs are the constants, the carry, and the arrays that it scans over. Its outputs are the
    carry, and the arrays that it stacks.
    """
    body, options = eqn.params["jaxpr"], ("length", "reverse", "unroll")
    stop, carried = _unstacked(eqn.invars, body.invars), _unstacked(eqn.outvars, body.outvars)
    constants, first = inputs[: stop - carried], inputs[stop - carried : stop]

    def trip(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(numbers, [*constants, *carry, *rows])
        return results[:carried], results[carried:]

    last, stacks = lax.scan(trip, first, inputs[stop:], **{k: eqn.params[k] for k in options})
    return [*last, *stacks]


def _unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's inputs or outputs have no axis of trips: its constants and its carry."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _while(eqn: Any, numbers: Any, inputs: list[Any]) -> list[Any]:
    """A while loop with its lifted condition and body.

    Its inputs are the constants of the condition, those of the body, and the carry.
    """
    condition, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    start, stop = len(condition.invars) - len(eqn.outvars), len(inputs) - len(eqn.outvars)
    return lax.while_loop(
        lambda carry: condition(numbers, [*inputs[:start], *carry])[0],
        lambda carry: body(numbers, [*inputs[start:stop], *carry]),
        inputs[stop:],
    )


def _typed(atoms: Sequence[Any], values: list[Any]) -> list[Any]:
    """`values`, with each literal as an array of its dtype: JAX may store it as a Python number."""
    given = zip(atoms, [atom.aval for atom in atoms], values, strict=True)
    return [jnp.asarray(x, aval.dtype) if isinstance(a, Literal) else x for a, aval, x in given]
