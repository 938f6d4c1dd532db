"""The nodes of a trace, and the operations that make them.

A node without a value is symbolic: it stands for what any call would compute. Where the inputs of
a trace have values, so has every node, and the trace holds for that one call.
"""

import hashlib
import math
from bisect import bisect
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from tapebraid._compiler.ir.cache_guards import Premises
from tapebraid._errors import AdjointError
from tapebraid._vectors.own_types import Unusual

Shape = tuple[int, ...]
Array = Any
"""A number or an array, plain or traced."""

OBJECT = np.dtype(object)
_SMALL = 4096
"""Up to this many bytes, an array is its own key."""


class Untraceable(AdjointError):
    """The function did what a trace cannot follow. The message is a clause, with the remedy."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        if (trace := current.get(None)) is not None:
            trace.refusals.append(self)  # in case the function catches it and goes on


class Speaks(Exception):
    """The function prints, warns or makes text. Where it does, it has to be called itself."""


@dataclass(frozen=True)
class Op:
    """An operation, with its parameters. Its value and its derivatives stand together.

    The rules are written in NumPy, and so serve for plain values and for traces alike. Bars are
    transposes under the real inner product Re<x, y>. A rule may ignore broadcasting and leave an
    imaginary part on what is real.
    """

    pointwise: ClassVar[bool] = False
    """Acts entry by entry, with broadcasting."""
    costly: ClassVar[bool] = False
    """Its result is better kept for the adjoint than computed again."""
    transparent: ClassVar[bool] = False
    """Gives its first argument, and matters only to derivatives."""

    @property
    def differentiable(self) -> bool:
        return True

    @property
    def singular(self) -> bool:
        """Whether its slope may be infinite where its value is zero."""
        return False

    def evaluate(self, *x: Any) -> Any:
        """The value for a batch: each array has a last axis of k points, or of 1 if shared."""
        raise NotImplementedError

    def tangent(self, dots: Sequence[Array | None], ans: Array, *x: Array) -> Array:
        """The tangent of the result. None stands for zero."""
        raise NotImplementedError

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        """The bar of each argument that is wanted. None stands for zero."""
        raise NotImplementedError

    def make(self, args: Sequence["Node"], shape: Shape, dtype: Any) -> "Node":
        """This operation's node. A subclass may find a simpler one."""
        values, varies = [], False
        for arg in args:
            if arg.value is None:
                known, key = current.get().known, (self, *args)
                if (node := known.get(key)) is None:
                    node = known[key] = Node(self, tuple(args), shape, dtype)
                return node
            values.append(arg.value)
            varies = varies or arg.op is not CONSTANT
        value = self.on_point(*values)
        if varies and dtype.kind in "fc" and self.differentiable:
            return Node(self, tuple(args), shape, dtype, value)
        return constant(value, own=True)

    def on_point(self, *x: Any) -> Any:
        """The value for one point."""
        if self.pointwise:
            return self.evaluate(*x)
        result = self.evaluate(*[value[..., None] for value in x])
        return tuple(r[..., 0] for r in result) if type(result) is tuple else result[..., 0]

    def __str__(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True)
class Opaque(Op):
    """An operation that no derivative passes through."""

    @property
    def differentiable(self) -> bool:
        return False


@dataclass(frozen=True)
class Identity(Op):
    """An operation that gives its first argument derivatives of its own."""

    transparent = True

    def evaluate(self, *x: Any) -> Any:
        return x[0]


@dataclass(frozen=True)
class Item(Opaque):
    """One result of an operation that has several."""

    position: int
    costly = True

    def evaluate(self, *x: Any) -> Any:
        return x[0][self.position]

    def __str__(self) -> str:
        return f"item {self.position}"


INPUT, CONSTANT = Opaque(), Opaque()
_births, _BIRTH = count(), attrgetter("birth")


class Node:
    """A value in a trace. It never changes."""

    __slots__ = ("args", "birth", "dtype", "op", "shape", "value")

    def __init__(
        self, op: Op, args: tuple["Node", ...], shape: Shape, dtype: Any, value: Any = None
    ) -> None:
        self.op, self.args, self.shape, self.dtype, self.value = op, args, shape, dtype, value
        self.birth = next(_births)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def equals(self, number: float) -> bool:
        """Whether this is a constant whose entries are all `number`. -0.0 is not 0."""
        if self.op is not CONSTANT:
            return False
        value = self.value
        if not ((value == number).all() if self.shape else value.item() == number):
            return False
        return bool(number) or self.dtype.kind != "f" or not np.signbit(value).any()


class Table:
    """A constant array among the parameters of an operation, compared by content."""

    __slots__ = ("_key", "array")

    def __init__(self, array: Any) -> None:
        self.array = array
        self._key: Any = None

    @property
    def key(self) -> Any:
        if self._key is None:
            array = np.ascontiguousarray(self.array)
            content = (
                array.tobytes() if array.nbytes <= _SMALL else hashlib.sha1(array.data).digest()
            )
            self._key = self.array.shape, array.dtype, content
        return self._key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.key == other.key


class Recording:
    """What the nodes of one trace share. It is the `current` one inside a ``with`` block."""

    def __init__(self, *, symbolic: bool, careful: bool = False, is_users: bool = False) -> None:
        self.symbolic = symbolic
        self.is_users = is_users
        """Whether the user's code is running, and not a derivative or an algorithm of our own."""
        self.careful = careful
        """Whether derivatives take zero times infinity to be zero, where that is sound."""
        self.known: dict[Any, Any] = {}
        """Each symbolic node and constant by what made it, so that none is made twice."""
        self.borrows = False
        """Whether the function uses the library that lends rules."""
        self.refusals: list[Untraceable] = []
        self.transforms: list[Any] = []
        """The Fourier transforms that the function has taken."""
        self.premises = Premises(wanted=symbolic)

        self.lookalikes: dict[Unusual, None] = {}
        """What the function has read that resembles an array and is not a plain one."""

        # Rounding
        self.sensitive: list[Node] = []
        """Values that are no decisions, and yet must be computed without any change of order."""
        self.tolerance = 0.0, 0.0
        """The loosest rtol and atol to which an inner iteration is asked to converge."""
        self._own: list[range] = []
        """The births of the nodes that `own_arithmetic` has made."""

        # Branches
        self.decide: Callable[[Node], bool] | None = None
        """Gives the outcome of an ``if`` on a symbolic value."""
        self.faults: list[Array] = []
        """Conditions under which the function would have raised an error."""
        self.may_catch = False
        """Whether the function has a ``try`` or a ``with``."""
        self.needs_truths = False
        """Whether the function asks ``is True``, which only Python's own truth values answer."""
        self.apart: Container[Any] | None = None
        """The code of the functions whose branches are not joined when they return; None is all."""

        # Plain arrays, each by its id
        self.overlays: dict[int, tuple[Any, Any]] = {}
        """The array, and the store of the traced values written to it."""
        self.captured: dict[int, Any] = {}
        """Those that outlast the call."""
        self.originals: dict[int, Any] = {}
        """What those of them that were written to held before."""
        self.exposed: dict[int, Any] = {}
        """Those that the function also holds as they are, and would read past any store."""
        self.writes = 0
        """To any array, so far."""

        # Globals and attributes, each by its holder's id and its name
        self.read: set[tuple[int, str]] = set()
        self.written: dict[tuple[int, str], str] = {}
        self.temporaries: dict[int, Any] = {}
        """The holders that the function has made itself."""

    def is_joined(self, code: Any) -> bool:
        return self.apart is not None and code not in self.apart

    @contextmanager
    def own_arithmetic(self) -> Iterator[None]:
        """For an algorithm of our own, whose comparisons and overflows are not the user's."""
        if not self.is_users:
            yield
            return
        self.is_users, first = False, next(_births)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.is_users = True
            self._own.append(range(first, next(_births)))

    def is_own(self, node: Node) -> bool:
        i = bisect(self._own, node.birth, key=attrgetter("start"))
        return i > 0 and node.birth in self._own[i - 1]

    def __enter__(self) -> "Recording":
        self._token = current.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        current.reset(self._token)


current: ContextVar[Recording] = ContextVar("recording")


def recording(*, symbolic: bool, careful: bool = False, is_users: bool = False) -> Recording:
    return Recording(symbolic=symbolic, careful=careful, is_users=is_users)


def placeholder(shape: Shape, dtype: Any, value: Any = None) -> Node:
    """A new input."""
    return Node(INPUT, (), shape, np.dtype(dtype), value)


def constant(value: Any, *, own: bool = False) -> Node:
    """What `value` holds now. With `own`, nobody else can change it."""
    array, trace = np.asarray(value), current.get(None)
    if trace is None or not trace.symbolic:
        return Node(CONSTANT, (), array.shape, array.dtype, array if own else array.copy())
    if array.nbytes <= _SMALL:
        key: Any = array.shape, array.dtype, array.tobytes()
    else:  # comparing is far quicker than hashing
        key = array.shape, array.dtype, array.flat[:: array.size // 61].tobytes()
        while key in trace.known and not _same(trace.known[key].value, array):
            key = (key,)
    node = trace.known.get(key)
    if node is None:
        kept = array if own else array.copy()
        node = trace.known[key] = Node(CONSTANT, (), array.shape, array.dtype, kept)
    return node


def number(value: complex, dtype: Any) -> Node:
    """A Python number as a constant."""
    trace, key = current.get(None), (type(value), value, dtype)
    if trace is None or not value:  # -0.0 equals 0.0
        return constant(np.array(value, dtype), own=True)
    node: Node | None = trace.known.get(key)
    if node is None:
        node = trace.known[key] = constant(np.array(value, dtype), own=True)
    return node


def _same(a: Any, b: Any) -> bool:
    """Bit for bit."""
    bytes_of_a, bytes_of_b = (np.ascontiguousarray(x).view(np.uint8) for x in (a, b))
    return np.array_equal(bytes_of_a, bytes_of_b)


def several(op: Op, args: Sequence[Node], types: Sequence[tuple[Shape, Any]]) -> list[Node]:
    """The results of an opaque operation that has several."""
    if all(arg.value is not None for arg in args):
        return [constant(x, own=True) for x in op.on_point(*[arg.value for arg in args])]
    whole = Op.make(op, args, (), OBJECT)
    return [Item(i).make([whole], *kind) for i, kind in enumerate(types)]


def ancestors(outputs: Iterable[Node], stop: Container[Node] = (), since: int = 0) -> list[Node]:
    """`outputs` and all that they are made from, oldest first.

    The search goes behind no node of `stop`, nor any born before `since`.
    """
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if node.birth >= since and node not in stop:
            for arg in node.args:
                if arg not in seen:
                    seen.add(arg)
                    pending.append(arg)
    return sorted(seen, key=_BIRTH)


def between(
    inputs: Sequence[Node], outputs: Iterable[Node], *, differentiably: bool = False
) -> list[Node]:
    """The nodes on the way from `inputs`, which are left out, to `outputs`. Oldest first."""
    reached, found = set(inputs), []
    since = min((node.birth for node in inputs), default=0)
    for node in ancestors(outputs, reached, since):
        if node in reached or reached.isdisjoint(node.args):
            continue
        if not differentiably or (node.dtype.kind in "fc" and node.op.differentiable):
            reached.add(node)
            found.append(node)
    return found


def rewritten(
    outputs: Sequence[Node], rule: Callable[[Node, list[Node]], Node | None], since: int = 0
) -> list[Node]:
    """`outputs` made anew, where ``rule(node, new arguments)`` may give a replacement."""
    new: dict[Node, Node] = {}
    for node in ancestors(outputs, since=since):
        args = [new.get(arg, arg) for arg in node.args]
        made = rule(node, args) if node.birth >= since else node
        new[node] = remade(node, args) if made is None else made
    return [new[node] for node in outputs]


def remade(node: Node, args: Sequence[Node]) -> Node:
    return node if tuple(args) == node.args else node.op.make(args, node.shape, node.dtype)


def stripped(outputs: Sequence[Node], since: int = 0) -> list[Node]:
    """`outputs`, without what matters only to derivatives."""
    return rewritten(outputs, lambda node, args: args[0] if node.op.transparent else None, since)
