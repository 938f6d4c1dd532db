"""A user's function, or a hand-written derivative of it, traced on one row of a block."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid._engines.jax.trace import JaxTrace
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import OneTime, Times
from tapebraid._vectors.arrays import ArraySpace, Leaf
from tapebraid._vectors.tree import StructureError, Tree

_Example: Any = jax.ShapeDtypeStruct

# As a mere named tuple, it would lose t_next on its way into a function that the user has jitted.
jax.tree_util.register_pytree_node(
    TimePoint, lambda at: ((*at, at._t_next), None), lambda _, x: TimePoint(*x[:4], t_next=x[4])
)


class Arguments(NamedTuple):
    """The arrays of a call. Those that a trace does not use are None, as are those not given."""

    u: Any
    clock: Any
    """[t, dt, index, t_next]"""
    p: Any
    """A list of leaves; of a per-step leaf, the point's own row."""
    dot: Any = None
    """The row of bar, or of du."""
    dp: Any = None


class PointFunction:
    """``function(*arguments)`` for the time points of one level.

    `kind` is "call", "adjoint" or "tangent". The results are the row of the value, or the row of
    u_bar followed by the leaves of p_bar.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        kind: str,
        space: ArraySpace,
        target: ArraySpace,
        parameters: Parameters,
        times: Times,
        earlier: "PointFunction | None",
    ) -> None:
        p_space = parameters.space
        pairs = zip(p_space.leaves, parameters.by_row, strict=True)
        shapes = [leaf.shape[1:] if by_row else leaf.shape for leaf, by_row in pairs]
        p = [_Example(s, x.dtype) for s, x in zip(shapes, p_space.leaves, strict=True)]
        dot = {"call": None, "adjoint": _row(target), "tangent": _row(space)}[kind]
        # Python numbers give weak types, so a time does not turn float32 into float64.
        clock = [0.0, 0.0, 0, 0.0]
        examples = Arguments(_row(space), clock, p, dot, p if kind == "tangent" else None)
        self._tree: Any
        flat, self._tree = jax.tree.flatten(examples)
        self.bar_leaves: list[int] = []
        """The leaves of p for which a hand-written adjoint gives a bar."""

        def on_rows(*leaves: Any) -> list[Any]:
            x = self._tree.unflatten(leaves)
            given = (_unpack(space, x.u), p_space.structure.build(x.p), _at(times, *x.clock))
            if kind == "call":
                return [_pack(target, function(*given))]
            if kind == "tangent":
                du, dp = _unpack(space, x.dot), p_space.structure.build(x.dp)
                return [_pack(target, function(*given, du, dp))]
            result = function(*given, _unpack(target, x.dot))
            if not isinstance(result, (tuple, list)) or len(result) != 2:
                raise StructureError(f"a {type(result).__name__} in place of a pair")
            bars = p_space.structure.leaves(result[1], zeros=True)
            self.bar_leaves = [i for i, bar in enumerate(bars) if bar is not None]
            p_bar = [_conform(p_space.leaves[i], bars[i], shapes[i]) for i in self.bar_leaves]
            return [_pack(space, result[0]), *p_bar]

        self.trace: JaxTrace = JaxTrace(on_rows, flat, earlier.trace if earlier else None)
        self.used: Arguments = self._tree.unflatten(self.trace.used)
        rows = parameters.by_row
        dots = {"call": (), "adjoint": (True,), "tangent": (True, rows)}[kind]
        self.varies = Arguments(True, [True] * len(clock), rows, *dots)
        """Which arguments differ from point to point."""
        self.key = (self.trace.key, tuple(rows), tuple(self.bar_leaves))

    def __call__(self, constants: Any, x: Arguments) -> list[Any]:
        return self.trace.evaluate(constants, self._tree.flatten_up_to(x))

    def widest(self) -> int:
        """The bytes of the largest array that each point of a batch needs for itself."""
        return self.trace.widest(jax.tree.leaves(self.varies))


def _row(space: ArraySpace) -> Any:
    return _Example((space.size,), space.dtype)


def _at(times: Times, t: Any, dt: Any, index: Any, t_next: Any) -> TimePoint:
    if isinstance(times, OneTime):
        # A user's own batch of times is a constant. A single time is traced, as in a solve.
        given = times.at
        if any(map(np.ndim, given)):
            return given
        return given._replace(t=t, index=index, t_next=t_next)
    dt = times.dt if isinstance(times.dt, float) else dt
    return TimePoint(t, dt, index, times.level, t_next=t_next)


def _unpack(space: ArraySpace, row: Any) -> Tree:
    def leaf_of(leaf: Leaf) -> Any:
        array = row if len(space.leaves) == 1 else row[leaf.columns]
        array = array if leaf.dtype.kind == "c" else array.real
        return array.reshape(leaf.shape).astype(leaf.dtype)

    return space.structure.build(map(leaf_of, space.leaves))


def _pack(space: ArraySpace, tree: Tree) -> Any:
    values = [tree] if space.structure.kind is None else space.structure.leaves(tree)
    pairs = zip(space.leaves, values, strict=True)
    parts: Sequence[Any] = [
        _conform(leaf, value, leaf.shape).astype(space.dtype).ravel() for leaf, value in pairs
    ]
    return parts[0] if len(parts) == 1 else jnp.concatenate([jnp.zeros(0, space.dtype), *parts])


def _conform(leaf: Leaf, value: Any, shape: tuple[int, ...]) -> Any:
    """`value` after the checks that any other function's result gets."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):  # perhaps in a list
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        return jnp.asarray(leaf.conform(value, shape))
    blank = np.zeros((), complex if value.dtype.kind == "c" else float)
    leaf.conform(np.broadcast_to(blank, value.shape), shape)
    return value
