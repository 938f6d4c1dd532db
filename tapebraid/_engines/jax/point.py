"""A user's function, or a hand-written derivative of it, traced for one time point.

The trace takes and returns states as flat rows, which is how a block stores them.
"""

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

# t_next is not a field of the tuple. If JAX took a TimePoint for an ordinary named tuple, t_next
# would be lost when it is passed to a function that the user has jitted.
jax.tree_util.register_pytree_node(
    TimePoint, lambda at: ((*at, at._t_next), None), lambda _, x: TimePoint(*x[:4], t_next=x[4])
)


class Arguments(NamedTuple):
    """The arrays of a call. One is None if it is not given, or if the trace does not read it."""

    u: Any
    """The state, as a flat row."""
    clock: Any
    """[t, dt, index, t_next]"""
    p: Any
    """The list of the leaves of p. Of a per-step leaf, each point gets only its own row."""
    dot: Any = None
    """The adjoint of the result, or the tangent of the state, as a flat row."""
    dp: Any = None
    """The tangent of p, in the form of `p`."""


class PointFunction:
    """The trace of `function` at one time point, which holds for all `times` of one level.

    `kind` is "call", "adjoint" or "tangent", for the function itself or a hand-written derivative.
    An adjoint returns the row of u_bar and then the leaves of p_bar, and the others return one row.
    `earlier` is a previous trace, with which the copies of unchanged arrays are shared.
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
        # JAX types Python numbers weakly, so that a time does not promote float32 to float64.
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
    """The `TimePoint` that the function sees while it is traced.

    A uniform dt stays a plain float.
    """
    if isinstance(times, OneTime):
        # These times were given in a call on a user's tape. An array of them is a constant of the
        # trace, and a single time is traced as it is in a solve.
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
    """`value` as a JAX array, after checking its shape and type as `Leaf.conform` does."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):  # perhaps in a list
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        return jnp.asarray(leaf.conform(value, shape))
    blank = np.zeros((), complex if value.dtype.kind == "c" else float)
    leaf.conform(np.broadcast_to(blank, value.shape), shape)
    return value
