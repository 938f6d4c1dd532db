"""Opaque states: objects of the user's own type, known only through a `VectorSpace`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._vectors.space import Cursor, Data, Space
from tapebraid._vectors.tree import StructureError

_PLANNED_BYTES = 2**14
"""The size that is assumed for an opaque state when work is cut into batches.

Such states are stepped one by one, so the number hardly matters. But it must be the same on ranks
that hold parts of one state, and the true sizes of those parts may differ.
"""


class VectorSpace(ABC):
    """The five operations that make an object of any type usable as a state.

    Pass an instance as ``Problem(space=...)`` or ``tape.state(u, space=...)``. Adjoints are
    vectors of the same type, and hand-written adjoints are transposes with respect to `dot`.
    """

    @abstractmethod
    def clone(self, u: Any) -> Any:
        """A copy of `u` that shares no memory with it."""

    @abstractmethod
    def sum(self, a: float, x: Any, b: float, y: Any) -> Any:
        """Return a·x + b·y. It may overwrite and return `y`, and must leave `x` as it is."""

    @abstractmethod
    def dot(self, x: Any, y: Any) -> float:
        """The real inner product. For a state distributed in space, the sum over all its parts."""

    @abstractmethod
    def pack(self, u: Any) -> NDArray[Any]:
        """`u` as a contiguous array, for a message or a file."""

    @abstractmethod
    def unpack(self, buffer: NDArray[Any]) -> Any:
        """The vector that was packed into `buffer`."""


class OpaqueSpace(Space):
    """The space whose operations are the user's `ops`. A block is an array of objects.

    A stored object is never changed, so blocks may share objects.

    If a state is distributed in space, the ranks that share it must call the user's code in the
    same order. So only the result of `dot`, which is the same on all of them, may decide what is
    called next. The result of `pack` differs between them, and must never decide that.
    """

    def __init__(self, ops: VectorSpace, template: Any, coarsenings: int = 0) -> None:
        self.ops = ops
        self._type, self._coarsenings = type(template), coarsenings
        copy = self._vector("clone", ops.clone(template))
        self._zero = self._vector("sum", ops.sum(0.0, template, 0.0, copy))
        packed = self._packed(template)
        self.nbytes = packed.nbytes
        self.eps = float(np.finfo(packed.dtype if packed.dtype.kind in "fc" else float).eps)

    @property
    def planned_bytes(self) -> int:
        return _PLANNED_BYTES

    def _vector(self, method: str, value: Any) -> Any:
        if not isinstance(value, self._type):
            raise TypeError(
                f"{type(self.ops).__name__}.{method} returned {_described(value)} in place of a "
                f"{self._type.__name__}. It must return the vector, even if it works in place."
            )
        return value

    def _packed(self, u: Any) -> NDArray[Any]:
        value = self.ops.pack(u)
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            given = "an array of objects" if isinstance(value, np.ndarray) else _described(value)
            raise TypeError(
                f"{type(self.ops).__name__}.pack returned {given}. It must return a NumPy array "
                "of numbers; for raw bytes, use np.frombuffer(data, np.uint8)."
            )
        return value

    def _key(self) -> tuple[int, int, int]:
        # The size alone cannot tell the levels apart on all ranks alike: a restriction may leave
        # one rank's part as large as it was, and shrink another's.
        return id(self.ops), self.nbytes, self._coarsenings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OpaqueSpace) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"{self._type.__name__} of {self.nbytes} bytes"

    def like(self, value: Any) -> "OpaqueSpace":
        if value is None:
            raise TypeError("restrict returned None. Return the coarser state.")
        return OpaqueSpace(self.ops, value, self._coarsenings + 1)

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` is set on any of the ranks that share these states. Collective among them.

        Their only reduction is the user's `dot`. So a rank votes by passing it a vector of NaN.
        """
        vote = self._plus(math.nan, self._zero, self._zero) if flag else self._zero
        return math.isnan(self._dot(vote, vote))

    def empty(self, count: int) -> Data:
        return np.empty(count, object)

    def zeros(self, count: int) -> Data:
        out = self.empty(count)
        for i in range(count):
            out[i] = self._zero
        return out

    def _plus(self, a: complex, x: Any, y: Any) -> Any:
        if a == 1 and y is self._zero:
            return x
        return self.ops.sum(float(a.real), x, 1.0, self.ops.clone(y))

    def assign(self, y: Data, a: complex, x: Data) -> None:
        for i, vector in enumerate(x):
            y[i] = self._plus(a, vector, self._zero)

    def accumulate(self, y: Data, a: complex, x: Data) -> None:
        for i, vector in enumerate(x):
            y[i] = self._plus(a, vector, y[i])

    def dot(self, x: Data, y: Data) -> float:
        return sum((self._dot(a, b) for a, b in zip(x, y, strict=True)), 0.0)

    def _dot(self, x: Any, y: Any) -> float:
        value = self.ops.dot(x, y)
        try:
            return float(value.real)
        except (AttributeError, TypeError):
            raise TypeError(
                f"{type(self.ops).__name__}.dot returned {_described(value)}. It must return one "
                "number, on every rank."
            ) from None

    def finite(self, x: Data) -> NDArray[np.bool_]:
        # This uses dot and not pack, so that ranks which share a state get the same answer.
        return np.array([math.isfinite(self._dot(u, u)) for u in x], bool)

    def jitter(self, x: Data, phase: Data, size: float) -> Data:
        out = self.empty(len(x))
        for i, vector in enumerate(x):
            out[i] = self._plus(1 + size * np.cos(phase[i]), vector, self._zero)
        return out

    def cursor(self, x: Data) -> Cursor:
        clone = self.ops.clone

        def own(value: Any) -> Any:
            if not isinstance(value, self._type):
                raise StructureError(f"{_described(value)} in place of a {self._type.__name__}")
            # The user's function may overwrite the object that it returned in its next call.
            return clone(value)

        def put(i: int, value: Any) -> None:
            x[i] = own(value)

        def add(i: int, value: Any) -> None:
            value = own(value)
            x[i] = value if x[i] is self._zero else self.ops.sum(1.0, x[i], 1.0, value)

        return Cursor(lambda i: clone(x[i]), put, add)

    def block(self, values: Iterable[Any]) -> Data:
        # The user's step may be compiled code, which would read past the end of a smaller vector.
        out = super().block(values)
        for u in out:
            if (size := self._packed(u).nbytes) != self.nbytes:
                raise StructureError(f"a {self._type.__name__} of {size} bytes")
        return out

    def export(self, x: Data) -> list[Any]:
        return [self.ops.clone(u) for u in x]

    def pack(self, x: Data) -> list[NDArray[Any]]:
        return [np.array(self._packed(u), order="C") for u in x]

    def unpack(self, message: Any) -> Data:
        return super().block(self._vector("unpack", self.ops.unpack(np.array(b))) for b in message)


def _described(value: Any) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
