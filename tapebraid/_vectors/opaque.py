"""States of the user's own type."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._vectors.space import Cursor, Data, Space
from tapebraid._vectors.tree import StructureError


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
    """Blocks are arrays of objects. Stored objects never change, so blocks may share them."""

    def __init__(self, ops: VectorSpace, template: Any) -> None:
        self.ops = ops
        self._type = type(template)
        self._zero = ops.sum(0.0, template, 0.0, ops.clone(template))
        packed = np.asarray(ops.pack(template))
        self.nbytes = packed.nbytes
        self.eps = float(np.finfo(packed.dtype if packed.dtype.kind in "fc" else float).eps)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, OpaqueSpace) and other.ops is self.ops and other.nbytes == self.nbytes
        )

    def __hash__(self) -> int:
        return hash((id(self.ops), self.nbytes))

    def __repr__(self) -> str:
        return f"{self._type.__name__} of {self.nbytes} bytes"

    def like(self, value: Any) -> "OpaqueSpace":
        return OpaqueSpace(self.ops, value)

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
        return sum(float(np.real(self.ops.dot(a, b))) for a, b in zip(x, y, strict=True))

    def finite(self, x: Data) -> NDArray[np.bool_]:
        # By dot and not by pack: ranks that share a state in space then agree.
        return np.array([np.isfinite(self.ops.dot(u, u)) for u in x], bool)

    def jitter(self, x: Data, phase: Data, size: float) -> Data:
        out = self.empty(len(x))
        for i, vector in enumerate(x):
            out[i] = self._plus(1 + size * np.cos(phase[i]), vector, self._zero)
        return out

    def cursor(self, x: Data) -> Cursor:
        clone = self.ops.clone

        def own(value: Any) -> Any:
            if not isinstance(value, self._type):
                given = "None" if value is None else f"a {type(value).__name__}"
                raise StructureError(f"{given} in place of a {self._type.__name__}")
            return clone(value)  # the function may reuse what it returned

        def put(i: int, value: Any) -> None:
            x[i] = own(value)

        def add(i: int, value: Any) -> None:
            value = own(value)
            x[i] = value if x[i] is self._zero else self.ops.sum(1.0, x[i], 1.0, value)

        return Cursor(lambda i: clone(x[i]), put, add)

    def export(self, x: Data) -> list[Any]:
        return [self.ops.clone(u) for u in x]

    def pack(self, x: Data) -> list[NDArray[Any]]:
        return [np.array(self.ops.pack(u), order="C") for u in x]

    def unpack(self, message: Any) -> Data:
        return self.block(self.ops.unpack(np.array(buffer)) for buffer in message)
