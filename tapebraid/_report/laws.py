"""The laws that a user's vector space must obey.

A faulty space cannot be trusted to compare its own vectors. So the tests compare the arrays that
`pack` gives, and fall back on `dot` only if those do not hold floats.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._report.report import Report
from tapebraid._vectors.opaque import VectorSpace

_COEFFICIENTS = ((2.5, -0.75), (1.0, 1.0), (-1.0, 1.0), (0.3, 1.0), (1.0, 0.0), (0.0, 0.0))


class Laws:
    """Each law is a method that returns None if it holds, and otherwise says how it is broken.

    They are tried on x, y and z, which are `u0` and the two states that `step` makes from it.
    """

    def __init__(self, ops: VectorSpace, u0: Any, step: Callable[[Any], Any]) -> None:
        self.ops, self._u0, self._step = ops, u0, step
        self.x = self.y = self.z = u0

    def check(self, report: Report) -> bool:
        """Whether all laws hold. It stops at the first broken one, as later tests rely on it."""
        subject = f"space {type(self.ops).__name__}"
        laws = {"pack, unpack": self.packing, "clone": self.cloning, "sum": self.summing}
        for name, law in {**laws, "dot": self.product}.items():
            with report._catching(subject, name):
                fault = law()
                report._add(subject, name, "FAIL" if fault else "ok", fault or "")
            if not report.ok:
                return False
        return True

    def _bits(self, u: Any) -> NDArray[Any]:
        return np.array(self.ops.pack(u))

    def _copy(self, u: Any) -> Any:
        """This avoids `clone`, because a faulty one would let the tests write to the user's u0."""
        return self.ops.unpack(self._bits(u))

    def _same(self, u: Any, bits: NDArray[Any]) -> bool:
        return self._bits(u).tobytes() == bits.tobytes()

    def packing(self) -> str | None:
        ops, packed = self.ops, self.ops.pack(self._u0)
        if not isinstance(packed, np.ndarray) or packed.dtype.hasobject:
            return f"pack must return an array of numbers, not a {type(packed).__name__}."
        bits, self.x = self._bits(self._u0), self._copy(self._u0)
        if not isinstance(self.x, type(self._u0)) or not self._same(self.x, bits):
            return "unpack(pack(u)) must equal u, but packs to something else."
        stepped = self._step(self._copy(self.x))
        self.y = self._copy(stepped)
        if not self._same(self.x, bits):
            return "unpack must return a new vector, but a later call changed an earlier one."
        for u, back in ((self._u0, self.x), (stepped, self.y)):
            if not np.allclose(ops.dot(back, back), ops.dot(u, u), 1e-6, 0):
                return "unpack(pack(u)) must equal u, but has another norm: pack leaves a part out."
        self.z = self._copy(self._step(self._copy(self.y)))
        return None

    def cloning(self) -> str | None:
        original, bits = self._copy(self.y), self._bits(self.y)
        clone = self.ops.clone(original)
        if not self._same(clone, bits):
            return "clone(u) must equal u, but packs to something else."
        self.ops.clone(self.z)
        if not self._same(clone, bits):
            return "clone must return a new vector, but a later call changed an earlier one."
        self._step(self.ops.clone(original))
        self.ops.sum(2.0, self._copy(self.z), 3.0, clone)
        if not self._same(original, bits):
            return "clone(u) must share no memory with u, but writing to the clone changed u."
        return None

    def summing(self) -> str | None:
        ops, x_bits, y_bits = self.ops, self._bits(self.z), self._bits(self.y)
        for a, b in _COEFFICIENTS:
            x, call = self._copy(self.z), f"sum({a}, x, {b}, y)"
            total = ops.sum(a, x, b, self._copy(self.y))
            if not isinstance(total, type(x)):
                return f"sum must return a·x + b·y, but returned a {type(total).__name__}."
            if not self._same(x, x_bits):
                return f"sum must leave x as it is, but {call} changed it."
            bits, linear = self._bits(total), self._is_linear(total, a, b)
            if x_bits.dtype.kind in "fc":
                expected, size = a * x_bits + b * y_bits, np.abs(x_bits) + np.abs(y_bits)
                off = np.abs(bits - expected) > 1e-5 * size
                # An entry that all vectors share, such as a length, is not meant to be summed.
                header = (bits == x_bits) & (bits == y_bits)
                if (off & ~header).any() or (off.any() and not linear):
                    i = int(np.argmax(off & ~header) or np.argmax(off))
                    return (
                        f"sum must return a·x + b·y, but entry {i} of the packed {call} is "
                        f"{bits.flat[i]:.6g} in place of {expected.flat[i]:.6g}."
                    )
            elif not linear:
                return f"dot({call}, z) must be a·dot(x, z) + b·dot(y, z): sum or dot is wrong."
            ops.sum(1.0, self._copy(self.x), 2.0, self._copy(self.y))
            if not self._same(total, bits):
                return "sum must return y or a new vector, but a later call changed its result."
            ops.sum(1.0, self._copy(self.y), 2.0, total)
            if not self._same(x, x_bits):
                return f"the result of sum must share no memory with x, but that of {call} does."
        return None

    def _is_linear(self, total: Any, a: float, b: float) -> bool:
        """Whether `total` = a z + b y, as far as `dot` can see."""
        dot = self.ops.dot
        size = abs(dot(self.y, self.y)) + abs(dot(self.z, self.z))
        return all(
            abs(dot(total, w) - a * dot(self.z, w) - b * dot(self.y, w)) <= 1e-5 * size
            for w in (self.y, self.z)
        )

    def product(self) -> str | None:
        ops = self.ops
        change = ops.sum(-1.0, self._copy(self.z), 1.0, self._copy(self.y))
        for u in (self.y, change):
            bits, square = self._bits(u), ops.dot(u, u)
            if np.ndim(square) or abs(np.imag(square)) > 1e-6 * abs(square):
                return f"dot must return one real number, not {square!r}."
            if not self._same(u, bits):
                return "dot must leave its arguments as they are."
            if not np.real(square) >= 0:
                return f"dot(u, u) must not be negative, but is {square}."
        if not ops.dot(change, change) and not self._same(self.z, self._bits(self.y)):
            return "dot(u, u) must be positive unless u is zero: dot leaves a part of u out."
        size = np.sqrt(abs(ops.dot(self.y, self.y) * ops.dot(change, change)))
        if abs(np.real(ops.dot(self.y, change) - ops.dot(change, self.y))) > 1e-5 * size:
            return "dot must be symmetric, but dot(x, y) differs from dot(y, x)."
        for a, b in _COEFFICIENTS:
            if not self._is_linear(ops.sum(a, self._copy(self.z), b, self._copy(self.y)), a, b):
                return "dot must be linear: dot(a·x + b·y, z) = a·dot(x, z) + b·dot(y, z)."
        return None
