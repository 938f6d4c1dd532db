"""A hashable description of what a jaxpr computes, as the key of its compiled program.

A jaxpr is JAX's form of a trace. Equal keys must mean equal programs. So whatever cannot be
compared by its content is compared by identity, which at worst compiles a program again.
"""

import hashlib
from collections.abc import Hashable
from functools import partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from tapebraid._engines.jax.lifting import Number
from tapebraid._numerics.sparse import Pattern

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")


class Fingerprint:
    """The key of `jaxpr`. Arrays inside it are described by their values.

    Attributes
    ----------
    key : hashable
    has_rules : bool
        Whether it calls a ``custom_jvp`` or ``custom_vjp``. Their rules are not described, so
        equal keys then promise equal values but not equal derivatives.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.has_rules = False
        self.key: Hashable = self._value(jaxpr)

    def _jaxpr(self, jaxpr: Any) -> Hashable:
        places: dict[Var, int] = {}

        def define(variables: Any) -> Hashable:
            for variable in variables:
                places[variable] = len(places)
            return tuple(variable.aval for variable in variables)

        def describe(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, _array(atom.val)
            return atom if isinstance(atom, Number) else places[atom]

        def use(atoms: Any) -> Hashable:
            return tuple(map(describe, atoms))

        parts = [define(jaxpr.constvars), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            params = eqn.params
            if eqn.primitive.name in _WITH_RULES:
                self.has_rules = True
                params = {k: v for k, v in params.items() if hasattr(v, "eqns")}
            parts.append((eqn.primitive, use(eqn.invars), self._value(params), define(eqn.outvars)))
        return (*parts, use(jaxpr.outvars))

    def _value(self, value: Any) -> Any:
        # This is a jaxpr, closed or not, or a `LiftedJaxpr`.
        if hasattr(value, "eqns"):
            consts = tuple(map(_array, getattr(value, "consts", ())))
            return self._jaxpr(getattr(value, "jaxpr", value)), consts
        if isinstance(value, dict):
            return tuple((key, self._value(item)) for key, item in value.items())
        if isinstance(value, (tuple, list)):
            return tuple(map(self._value, value))
        if isinstance(value, (np.ndarray, jax.Array)):
            return _array(value)
        if hasattr(value, "callback_func") and hasattr(value, "in_tree"):
            return _callback(value.callback_func), value.in_tree
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return type(value), value


def _array(value: Any) -> Hashable:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        return str(value.dtype), _array(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.sha256(data).digest()


def _callback(value: Any, depth: int = 4) -> Any:
    """The key of a Python function that compiled code calls.

    Each trace makes its callbacks anew. They are equal if they have the same code, bound to the
    same objects, which are followed to `depth`.
    """
    if value is None or isinstance(value, (bool, int, float, str, np.dtype)):
        return type(value), repr(value)
    if type(value) is Pattern:
        return value
    parts: Any = None
    if type(value) is tuple:
        parts = value
    elif type(value) is partial:
        parts = (value.func, *value.args, *value.keywords.items())
    elif type(value) is FunctionType and not value.__kwdefaults__:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # an empty cell
            return _Same(value)
        parts = (value.__code__, value.__globals__, value.__defaults__, *cells)
    if parts is None or not depth:
        return _Same(value)
    return type(value), tuple(_callback(part, depth - 1) for part in parts)


class _Same:
    """A key that compares by identity. It keeps its object alive, so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
