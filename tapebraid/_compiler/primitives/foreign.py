"""Calls of functions that the compiler has no rule for.

Such a function can only be called on values, so only an eager trace can hold the call. Its
derivative is borrowed from autograd if that has a rule. A symbolic trace can hold only a table of
its results, if its arguments can be foreseen.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, traced, wrap
from tapebraid._compiler.ir.core import CONSTANT, Node, Op
from tapebraid._compiler.ir.locations import Place, caller, shown
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, Derivatives, NDArray
from tapebraid._compiler.primitives.bridge import AutogradBridge, autograd_bridge
from tapebraid._errors import AdjointError, NoTangentError
from tapebraid._vectors.tree import flatten

_REMEDY = (
    "Write it with other functions of NumPy, give it a rule with autograd.extend.defvjp, or give "
    "your function an adjoint with def_adjoint"
)


@dataclass(frozen=True)
class Foreign(Op):
    """One result of a call that has already been made.

    If it has no derivative, that is an error only when a derivative pass reaches it.
    """

    function: Callable[..., Any]
    """Computes this result from the traced arguments alone. The constant ones are bound into it."""
    value: Any = field(compare=False)
    bridge: AutogradBridge | None
    """None if there is no rule to borrow."""
    name: str
    place: Place | None

    def on_point(self, *x: NDArray) -> Any:
        return self.value

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        given = tuple(0 * v if dv is None else dv for v, dv in zip(x, dots, strict=True))
        return self._by_autograd("jvp", x, given, NoTangentError)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        bars: Sequence[Any] = self._by_autograd("vjp", x, bar, AdjointError)
        return bars

    def _by_autograd(self, rule: str, x: Sequence[Array], seed: Any, kind: type[Exception]) -> Any:
        reason = f"it has no derivative as it is called. {_REMEDY}"
        if self.bridge is not None and is_plain([*x, seed]):
            try:
                return getattr(self.bridge, rule)(self.function, tuple(x), (), seed)
            except AdjointError as error:
                kind, reason = type(error), str(error)
        raise kind(f"Cannot differentiate the call of {self.name}: {reason}.{shown(self.place)}")


Tabulate = Callable[[Any, Sequence[Any], dict[str, Any]], Any]
_tabulate: ContextVar[Tabulate | None] = ContextVar("tabulate", default=None)


@contextmanager
def tabulating(tabulate: Tabulate | None) -> Iterator[None]:
    """Inside the block, `tabulated` hands the calls of a symbolic trace to `tabulate`."""
    token = _tabulate.set(tabulate)
    try:
        yield
    finally:
        _tabulate.reset(token)


def tabulated(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """The result of a pure `function` as read from a table, or NotImplemented if it has none."""
    tabulate = _tabulate.get()
    if tabulate is None or not current.get().symbolic:
        return NotImplemented
    return tabulate(function, args, options)


def without_rule(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """Call `function` on the values of its arguments, and record each result as a `Foreign`.

    A symbolic trace has no values, and is refused unless the call can be `tabulated`.
    """
    if (found := tabulated(function, args, options)) is not NotImplemented:
        return found
    nodes: list[Node] = []
    copies: list[tuple[Any, Node]] = []

    def copied(node: Node) -> Any:
        """The function gets a copy, which is compared afterwards to see if it was written to."""
        copies.append((node.value.copy(), node))
        return copies[-1][0][()]

    def template(x: Any) -> Callable[[Sequence[Any]], Any]:
        """A function that rebuilds the argument `x` from values for the traced `nodes`."""
        if isinstance(x, (tuple, list)) and not is_plain(x):
            parts = list(map(template, x))
            return lambda new: (tuple if isinstance(x, tuple) else list)(f(new) for f in parts)
        if is_plain(x):
            kept = x.copy() if isinstance(x, np.ndarray) else x
            return lambda new: kept
        node = node_of(as_array(x))
        if node.op is CONSTANT:
            return lambda new: copied(node)
        nodes.append(node)
        return itemgetter(len(nodes) - 1)

    name = getattr(function, "__name__", type(function).__name__)
    build, named = template(tuple(args)), {key: template(x) for key, x in options.items()}
    if any(node.value is None for node in nodes):
        raise Untraceable(
            f"it calls {name}, which cannot be compiled, at least with these arguments"
        )
    bridge = autograd_bridge()
    primitive = bridge and bridge.primitive_for(function)

    def results(called: Any, *values: Any) -> Any:
        return called(*build(values), **{key: make(values) for key, make in named.items()})

    def leaf(i: int, value: Any) -> Any:
        if not isinstance(value, (np.ndarray, np.generic, int, float, complex, str)):
            raise Untraceable(
                f"{name} makes a {type(value).__name__} of traced values, which would lose their "
                f"derivatives. {_REMEDY}"
            )
        if np.asarray(value).dtype.kind not in "fc":
            return wrap(value)

        def part(*values: Any) -> Any:
            result = results(primitive or function, *values)
            return result if structure.kind is None else result[i]

        # The value is copied, because the function may return the same buffer again.
        value = np.array(value)
        op = Foreign(part, value, bridge if primitive else None, name, caller())
        return traced(op.make(nodes, value.shape, value.dtype))

    leaves, structure = flatten(results(function, *map(copied, nodes)))
    if any(type(x) is Traced or getattr(x, "dtype", None) == np.dtype("O") for x in leaves):
        raise Untraceable(
            f"a traced value reached {name} by a closure or an attribute, where its derivative "
            "would be lost. Pass it as a positional argument of its own"
        )
    if not all(np.array_equal(x, node.value, equal_nan=True) for x, node in copies):
        raise Untraceable(f"{name} changes an array in place, in a way that a trace cannot follow")
    return structure.build(map(leaf, range(len(leaves)), leaves))
