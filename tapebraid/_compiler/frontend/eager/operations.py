"""Operations that only an eager trace records. Each does the work of several ordinary ones.

A symbolic trace breaks a call down into few kinds of operation, for which it can write machine
code. An eager trace has no use for that, and pays for each node in every step.
"""

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.ir.core import Literal, Node, Op, Program
from tapebraid._compiler.ir.graph import rewritten
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import SparseCotangent, StaticGather, positions
from tapebraid._compiler.ir.types import Array, Derivatives, DType, NDArray, Shape
from tapebraid._compiler.primitives.elementwise import Alias, Ufunc
from tapebraid._compiler.primitives.zeros import CompositeOp, MovingOp
from tapebraid._compiler.transforms.derivatives import Linearized


class _Unique(Op):
    """An operation whose parameters cannot be hashed cheaply, and which equals only itself."""

    __eq__, __hash__ = object.__eq__, object.__hash__
    __setattr__ = object.__setattr__


class Index(_Unique, MovingOp):
    """``x[key]`` for a constant `key`. With `repeats`, the key may name an entry more than once."""

    def __init__(self, key: Any, repeats: bool) -> None:
        self.key, self.repeats = key, repeats

    def evaluate(self, *x: NDArray) -> Any:
        return x[0].reshape(-1, x[0].shape[-1])[positions(x[0].shape[:-1])[self.key]]

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        dot: Array = dots[0]
        return dot[self.key]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        places = np.ravel(positions(x[0].shape)[self.key])
        return [SparseCotangent(bar, np.arange(places.size), places)]


class Product(Op):
    """``a @ b`` for a real matrix and a real matrix or vector, in either order."""

    def evaluate(self, *x: NDArray) -> Any:
        left, right = "ij"[3 - x[0].ndim :], "jl"[: x[1].ndim - 1]
        return np.einsum(f"{left}...,{right}...->{left[:-1]}{right[1:]}...", *x)

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        (da, db), (a, b) = dots, x
        return a @ db if da is None else da @ b if db is None else da @ b + a @ db

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        a, b = x
        bars: list[Array | None] = [None, None]
        if wanted[0]:
            bars[0] = bar[:, None] * b if b.ndim == 1 else bar @ b.T
        if wanted[1]:
            bars[1] = a[:, None] * bar if a.ndim == 1 else a.T @ bar
        return bars


class ConstantMap(_Unique):
    """A product or a solve with a constant real `matrix`, or with its transpose.

    ``on_values(matrix, x, transposed)`` computes it, and `on_traced` records it.
    """

    def __init__(self, on_values: Any, on_traced: Any, matrix: Any, transposed: bool) -> None:
        self.on_values, self.on_traced = on_values, on_traced
        self.matrix, self.transposed = matrix, transposed

    def _applied(self, x: Array, transposed: bool) -> Array:
        return (self.on_traced if type(x) is Traced else self.on_values)(self.matrix, x, transposed)

    def evaluate(self, *x: NDArray) -> Any:
        columns = x[0].reshape(len(x[0]), -1)
        return self._applied(columns, self.transposed).reshape(-1, *x[0].shape[1:])

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return self._applied(dots[0], self.transposed)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [self._applied(bar, not self.transposed)]


class Call(_Unique, CompositeOp):
    """A call of one of NumPy's functions, which does what `program` does.

    The program `adjoint` takes the same inputs and then the result's cotangent. It gives the
    cotangents of the inputs whose numbers are in `varying`.
    """

    def __init__(self, program: Program, adjoint: Program, varying: Sequence[int]) -> None:
        self.program, self.varying = program, varying
        self.values, self.cotangents = _on_one_point(program), _on_one_point(adjoint)
        self.only_moves = all(isinstance(line.op, _MOVES) for line in program.body)
        """Whether the program copies entries and no more, so that it cannot round or fail."""

    def evaluate(self, *x: NDArray) -> Any:
        return self.program.run(x)[0]

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        return self.program.replay(args)[0]

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        given = [dots[i] for i in self.varying]
        return Linearized(self.program, x, self.varying, *given).jvp(*given)[0]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        bars = iter(Linearized(self.program, x, self.varying, bar).vjp(bar))
        return [next(bars) if i in self.varying else None for i in range(len(x))]


_MOVES = StaticGather, Rearrange, Literal


def _on_one_point(program: Program) -> Callable[[list[Any]], list[Any]]:
    """A function that runs `program` on a list of plain inputs, which it extends."""
    steps = [(_quickest(line.op), line.args) for line in program.body]

    def run(values: list[Any]) -> list[Any]:
        value_of = values.__getitem__
        for compute, args in steps:
            values.append(compute(*map(value_of, args)))
        return list(map(value_of, program.outputs))

    return run


def _quickest(op: Op) -> Callable[..., Any]:
    """``op.on_point``, or something quicker that may give a view."""
    if type(op) is Literal:
        return lambda: op.value.array
    if type(op) is Ufunc:
        return op.function
    if type(op) is StaticGather and op.has_one_source:
        codes = op.codes.array
        return methodcaller("take", codes) if codes.shape else lambda x: x.flat[int(codes)]
    return op.on_point


def expanded(outputs: Sequence[Node], since: int) -> list[Node]:
    """`outputs` with the program in place of each `Call`, for a pass that must see into those.

    All nodes keep their values. Those whose order is below `since` are left as they are.
    """

    def rule(node: Node, args: list[Node]) -> Node:
        op = node.op
        if type(op) is Call:
            inner = op.make(args, node.shape, node.dtype)
            if inner.value.tobytes() == node.value.tobytes():
                return inner
            op, args = Alias(None), [inner]
        is_same = tuple(args) == node.args
        return node if is_same else Node(op, tuple(args), node.shape, node.dtype, node.value)

    return rewritten(outputs, rule, since)
