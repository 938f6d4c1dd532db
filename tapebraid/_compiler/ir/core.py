"""Operations, the nodes that apply them, and the programs that list them.

The three refer to each other: an operation makes nodes, a program is made of operations, and an
operation such as a loop holds a program.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.recording import NODE_COUNTER, current
from tapebraid._compiler.ir.types import (
    OBJECT,
    SMALL_BYTES,
    Array,
    ArrayType,
    ConstantArray,
    Derivatives,
    DType,
    NDArray,
    Shape,
)


@dataclass(frozen=True)
class Op:
    """An operation with its parameters. Its value and its two derivative rules stand together.

    Operations are frozen dataclasses, so two with the same parameters are equal. A subclass needs
    the decorator only if it adds a parameter.

    The rules are written in NumPy. Given plain arrays they compute a derivative, and given traced
    ones they record it. In both rules `x` are the arguments and `ans` is the result. As is usual, a
    "dot" is a tangent and a "bar" is a cotangent. For complex values, the vjp is the transpose of
    the jvp under the real inner product Re<x, y>.

    A rule may ignore broadcasting, and may return a complex derivative for a real value: the passes
    fit what it returns to the right shape and dtype.
    """

    pointwise: ClassVar[bool] = False
    """Whether it acts entry by entry, with broadcasting."""
    costly: ClassVar[bool] = False
    """Whether its result should be saved for the adjoint, and not computed a second time."""
    transparent: ClassVar[bool] = False
    """Whether it only hands on its first argument, and exists to change the derivatives.

    With several results, result i is argument i. `stripped` removes such operations.
    """
    multiple_results: ClassVar[bool] = False
    """Whether it is a `MultiResultOp`."""
    is_indexed: ClassVar[bool] = False
    """Whether it touches only some entries of its first argument, at positions in its second."""

    @property
    def differentiable(self) -> bool:
        return True

    @property
    def singular(self) -> bool:
        """Whether its derivative may be infinite where its value is zero, as for a square root."""
        return False

    @property
    def exact(self) -> bool:
        """Whether it must give NumPy's result to the last bit, because a decision reads it."""
        return False

    @property
    def subprograms(self) -> tuple["Program", ...]:
        """The programs that it runs when it is evaluated, such as the body of a loop."""
        return ()

    @property
    def overwritable(self) -> Sequence[int]:
        """The arguments that it can update in place, if nothing reads them later."""
        return ()

    @property
    def in_place(self) -> Any:
        """A twin whose `evaluate` does overwrite the first argument, or None."""
        return None

    def evaluate(self, *x: NDArray) -> Any:
        """The result for a batch of k independent points.

        Every array has one more axis than its type says. That last axis has length k, or length 1
        if the array is the same for all points.
        """
        raise NotImplementedError

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        """The tangent of the result, given that of each argument."""
        raise NotImplementedError

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        """The cotangent of each argument, given the cotangent `bar` of the result.

        Only those that are `wanted` are read. None stands for zero, and trailing ones may be left
        out.
        """
        raise NotImplementedError

    def make(self, args: Sequence["Node"], shape: Shape, dtype: DType) -> "Node":
        """The node for this operation on `args`, whose result has this `shape` and `dtype`.

        If any argument is symbolic, so is the node, and an equal node made earlier is used again.
        Otherwise the value is computed at once, and becomes a constant unless a derivative can pass
        through it. A subclass may override this to simplify, as x × 1 to x.
        """
        values, varies = [], False
        for arg in args:
            if arg.value is None:
                if self.pointwise and not self.transparent and is_large(shape):
                    args = _with_numbers(args, shape)
                trace = current.get()
                known, key = trace.known, (self, *args)
                trace.spend(self.effort)
                if (node := known.get(key)) is None:
                    node = known[key] = Node(self, tuple(args), shape, dtype)
                return node
            values.append(arg.value)
            varies = varies or arg.op is not CONSTANT
        value = self.on_point(*values)
        if varies and dtype.kind in "fc" and self.differentiable:
            return Node(self, tuple(args), shape, dtype, value)
        return constant(value, own=True)

    @property
    def effort(self) -> int:
        """The time and memory that recording it takes, where a plain operation takes 1."""
        return 1

    def on_point(self, *x: NDArray) -> Any:
        """The result for one point, whose arrays have no batch axis."""
        if self.pointwise:
            return self.evaluate(*x)
        return self.evaluate(*[value[..., None] for value in x])[..., 0]

    def __str__(self) -> str:
        return type(self).__name__.lower()


class Opaque(Op):
    """An operation that no derivative passes through."""

    differentiable = False


class Passthrough(Op):
    """An operation whose value is its first argument.

    By default so is its derivative, and it serves as a mark for a later pass. A subclass may
    override the rules to give the value derivatives in terms of the further arguments.
    """

    transparent = True

    def evaluate(self, *x: NDArray) -> Any:
        return x[0]

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        return dots[0]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [bar]


class MultiResultOp(Op):
    """An operation with a tuple of results, whose types it declares in `result_types`.

    Its node stands for the whole tuple and has the dtype object. Only `Item` nodes may read it.
    Whatever belongs to the result is a tuple too, with one entry for each result: the value of
    `evaluate`, the `ans` of both rules, what `jvp` returns and the `bar` that `vjp` takes. In the
    last two, an entry of None stands for zero.
    """

    multiple_results = True

    def result_types(self) -> Sequence[ArrayType]:
        raise NotImplementedError

    def make(self, args: Sequence["Node"], shape: Shape = (), dtype: DType = OBJECT) -> "Node":
        if any(arg.value is None for arg in args):
            return super().make(args, shape, dtype)
        values = self.on_point(*[arg.value for arg in args])
        if self.differentiable and any(arg.op is not CONSTANT for arg in args):
            return Node(self, tuple(args), shape, dtype, values)
        return Node(CONSTANT, (), shape, dtype, values)

    def on_point(self, *x: NDArray) -> tuple[NDArray, ...]:
        return tuple(result[..., 0] for result in self.evaluate(*[v[..., None] for v in x]))

    def items(self, node: "Node") -> list["Node"]:
        """A node for each result, given the `node` that `make` has returned."""
        return [Item(i).make([node], *kind) for i, kind in enumerate(self.result_types())]


@dataclass(frozen=True)
class Item(Op):
    """One result of a `MultiResultOp`.

    It has no rules: the derivative passes hand its tangent and its cotangent on by `position`.
    """

    position: int
    costly = True

    def evaluate(self, *x: NDArray) -> Any:
        return x[0][self.position]

    on_point = evaluate

    def __str__(self) -> str:
        return f"item {self.position}"


MOST_LITERAL_ENTRIES = 64
"""A larger constant is an input of its program where it can be, and is not printed in full."""

INPUT, CONSTANT = Opaque(), Opaque()


class Node:
    """A value in a trace: the result of `op` on `args`. A node never changes.

    Attributes
    ----------
    value : ndarray or None
        None if the node is symbolic, and so stands for what any call would compute. Constants
        have a value, as do all nodes of an eager trace.
    order : int
        Grows with each node that is made. A node is younger than its arguments, so sorting by
        this gives a topological order.
    """

    __slots__ = ("args", "dtype", "op", "order", "shape", "value")

    def __init__(
        self, op: Op, args: tuple["Node", ...], shape: Shape, dtype: DType, value: Any = None
    ) -> None:
        self.op, self.args, self.shape, self.dtype, self.value = op, args, shape, dtype, value
        self.order = next(NODE_COUNTER)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def equals(self, number: float) -> bool:
        """Whether this is a constant whose entries are all `number`. Here -0.0 is not 0."""
        if self.op is not CONSTANT:
            return False
        value = self.value
        if not ((value == number).all() if self.shape else value.item() == number):
            return False
        return bool(number) or self.dtype.kind != "f" or not np.signbit(value).any()


def placeholder(shape: Shape, dtype: DTypeLike, value: NDArray | None = None) -> Node:
    """A new input node. It is symbolic unless it is given a `value`."""
    return Node(INPUT, (), shape, np.dtype(dtype), value)


def constant(value: Any, *, own: bool = False) -> Node:
    """A node for what `value` holds now. Equal constants of a symbolic trace are one node.

    The array is copied, unless `own` says that nothing else can change it.
    """
    array, trace = np.asarray(value), current.get(None)
    if trace is None or not trace.symbolic:
        return Node(CONSTANT, (), array.shape, array.dtype, array if own else array.copy())
    if array.nbytes <= SMALL_BYTES:
        key: Any = array.shape, array.dtype, array.tobytes()
    else:
        # Hashing a large array is slow. So the key holds only a sample of the entries, and the
        # arrays are compared in full. Where two differ, the later one gets a nested key.
        key = array.shape, array.dtype, array.flat[:: array.size // 61].tobytes()
        while key in trace.known and not _same(trace.known[key].value, array):
            key = (key,)
    node = trace.known.get(key)
    if node is None:
        kept = array if own else array.copy()
        node = trace.known[key] = Node(CONSTANT, (), array.shape, array.dtype, kept)
    return node


def number(value: complex, dtype: DType) -> Node:
    """A Python number as a constant of this `dtype`. This is quicker than `constant`."""
    trace, key = current.get(None), (type(value), value, dtype)
    # Zeros are not looked up by value, because -0.0 and 0.0 would be the same key.
    if trace is None or not value:
        return constant(np.array(value, dtype), own=True)
    node: Node | None = trace.known.get(key)
    if node is None:
        node = trace.known[key] = constant(np.array(value, dtype), own=True)
    return node


def _with_numbers(args: Sequence[Node], shape: Shape) -> Sequence[Node]:
    """The arguments of a pointwise operation, with a number for each constant that repeats one.

    A loop then need not stream the entries of ``np.zeros_like(u)`` from memory.
    """
    if not any(arg.shape == shape and arg.op is not CONSTANT for arg in args):
        return args
    return [
        constant(x.value.flat[0]) if x.op is CONSTANT and _is_uniform(x.value) else x for x in args
    ]


def _is_uniform(array: NDArray) -> bool:
    flat = array.ravel() if array.size > 1 and array.flat[0] == array.flat[-1] else None
    return flat is not None and _same(flat[:64], flat[-64:]) and _same(flat[1:], flat[:-1])


def _same(a: NDArray, b: NDArray) -> bool:
    """Whether two arrays are equal bit for bit, which tells -0.0 from 0.0 and matches NaN."""
    bytes_of_a, bytes_of_b = (np.ascontiguousarray(x).view(np.uint8) for x in (a, b))
    return np.array_equal(bytes_of_a, bytes_of_b)


def make_results(op: MultiResultOp, args: Sequence[Node]) -> list[Node]:
    """Record `op` on `args`, and return a node for each of its results."""
    return op.items(op.make(args))


@dataclass(frozen=True)
class Literal(Opaque):
    """A constant that is written into a program, and is not one of its inputs."""

    value: ConstantArray

    def evaluate(self, *x: NDArray) -> Any:
        return self.value.array[..., None]

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        return constant(self.value.array, own=True)

    def __str__(self) -> str:
        array = self.value.array
        return str(array.tolist()) if array.size <= MOST_LITERAL_ENTRIES else "constant"


class Instruction(NamedTuple):
    """One line of a program. `args` are the numbers of earlier values."""

    op: Op
    args: tuple[int, ...]
    shape: Shape
    dtype: DType


@dataclass(frozen=True)
class Program:
    """A computation in static single assignment form, which is immutable and hashable.

    Its values are numbered: first come the inputs, and then the result of each instruction. Equal
    programs are equal keys, so a second trace of the same computation finds the machine code that
    was made for the first.
    """

    inputs: tuple[ArrayType, ...]
    body: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.body, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def types(self) -> list[ArrayType]:
        """The type of each value, by its number."""
        return [*self.inputs, *(ArrayType(line.shape, line.dtype) for line in self.body)]

    @cached_property
    def inputs_read(self) -> set[int]:
        """The numbers of the inputs that any instruction or output uses."""
        read = {*self.outputs, *(i for line in self.body for i in line.args)}
        return read.intersection(range(len(self.inputs)))

    @cached_property
    def has_exact_operations(self) -> bool:
        return any(line.op.exact for line in self.body)

    @property
    def results(self) -> list[ArrayType]:
        """The type of each output."""
        return [self.types[i] for i in self.outputs]

    def all_instructions(self) -> Iterator[Instruction]:
        """Its own instructions, and those of the sub-programs at any depth."""
        for line in self.body:
            yield line
            for inner in line.op.subprograms:
                yield from inner.all_instructions()

    def replay(self, inputs: Sequence[Node]) -> list[Node]:
        """Record the instructions into the current trace, on `inputs`. Returns the outputs."""
        nodes = list(inputs)
        for op, args, shape, dtype in self.body:
            nodes.append(op.make([nodes[i] for i in args], shape, dtype))
        return [nodes[i] for i in self.outputs]

    def run(self, inputs: Sequence[NDArray]) -> list[Any]:
        """Compute the outputs with NumPy, for a batch of points as in `Op.evaluate`."""
        values: list[Any] = list(inputs)
        value_of = values.__getitem__
        for evaluate, args, dead in self.schedule:
            values.append(evaluate(*map(value_of, args)))
            for i in dead:
                values[i] = None
        return list(map(value_of, self.outputs))

    @cached_property
    def schedule(self) -> list[tuple[Callable[..., Any], tuple[int, ...], list[int]]]:
        """For each instruction: its function, its arguments, and those that it is the last to read.

        Dropping those at once keeps the memory of a run small.
        """
        steps, used = [], set(self.outputs)
        for op, args, _, _ in reversed(self.body):
            steps.append((op.evaluate, args, [i for i in args if i not in used]))
            used.update(args)
        return steps[::-1]

    def __str__(self) -> str:
        def declared(i: int) -> str:
            op = self.body[i - count].op if i >= count else INPUT
            if isinstance(op, MultiResultOp):
                return f"v{i}: ({', '.join(map(str, op.result_types()))})"
            return f"v{i}: {self.types[i]}"

        count = len(self.inputs)
        lines = [f"({', '.join(map(declared, range(count)))}):"]
        for i, (op, args, _, _) in enumerate(self.body, count):
            operands = f"({', '.join(f'v{j}' for j in args)})" if args else ""
            name, _, inner = str(op).partition("\n")
            lines += [f"{declared(i)} = {name}{operands}", *inner.splitlines()]
        lines.append(f"return {', '.join(f'v{i}' for i in self.outputs)}")
        return "\n    ".join(lines)
