"""Helpers for writing LLVM's text: a function with its loops, and operations on vectors."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

from tapebraid._compiler.ir.types import DType

Element = Any
"""One entry of an array, for all lanes.

It is the name of an LLVM value, or a Python float, int or bool if it is a constant.
"""

Integer = int | str
"""An address or a count: a Python int if it is a constant, or else the name of an i64."""


def element(number: Any, dtype: DType) -> Element:
    """`number` as a constant `Element`, whose Python type tells the kind of `dtype`."""
    return {"b": bool, "i": int, "u": int, "f": float}[dtype.kind](number)


class FunctionBuilder:
    """Collects the instructions of one function.

    `needs` holds the text of the declarations and helper functions that it calls, by symbol.
    """

    def __init__(self, needs: dict[str, str]) -> None:
        self.needs = needs
        self._slots: list[str] = []
        self._shared: dict[tuple[str, int], str] = {}
        self._lines: list[str] = []
        self._numbers, self._block = count(), "entry"

    def text(self, head: str) -> str:
        """The whole definition, where `head` is the signature with its attributes."""
        return "\n".join([f"define {head} {{\nentry:", *self._slots, *self._lines, "}"])

    def do(self, instruction: str) -> None:
        """Add an instruction that has no result."""
        self._lines.append(instruction)

    def value(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def slot(self, kind: str, first: str = "undef") -> str:
        """The address of a new variable on the stack, which the optimiser moves to a register."""
        name = f"%s{next(self._numbers)}"
        self._slots.append(f"{name} = alloca {kind}\nstore {kind} {first}, ptr {name}")
        return name

    def shared_slot(self, kind: str, number: int = 0) -> str:
        """A variable for brief use. All calls with the same arguments get the same one."""
        if (kind, number) not in self._shared:
            self._shared[kind, number] = self.slot(kind)
        return self._shared[kind, number]

    def affine(self, start: Integer, i: Integer, stride: Integer) -> Integer:
        """start + i × stride, with no instructions for the parts that are constant."""
        if isinstance(i, int) and isinstance(stride, int):
            step: Integer = i * stride
        else:
            step = 0 if not (i and stride) else self.value(f"mul nsw i64 {i}, {stride}")
        if isinstance(start, int) and isinstance(step, int):
            return start + step
        return self.value(f"add nsw i64 {start}, {step}") if start and step else start or step

    def offset(self, pointer: str, by: Integer, kind: str = "double") -> str:
        """The address that lies `by` items of type `kind` after `pointer`."""
        return self.value(f"getelementptr {kind}, ptr {pointer}, i64 {by}") if by else pointer

    def _enter(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._block = label

    @contextmanager
    def loop(self, times: Integer) -> Iterator[Integer]:
        """Wrap the code of the block in ``for i in range(times)``. `times` must be at least 1."""
        if times == 1:
            yield 0
            return
        n, before = next(self._numbers), self._block
        self.do(f"br label %loop{n}")
        self._enter(f"loop{n}")
        self.do(f"%i{n} = phi i64 [0, %{before}], [%j{n}, %next{n}]")
        yield f"%i{n}"
        self.do(f"br label %next{n}")
        self._enter(f"next{n}")
        self.do(f"%j{n} = add nuw nsw i64 %i{n}, 1")
        more = self.value(f"icmp slt i64 %j{n}, {times}")
        self.do(f"br i1 {more}, label %loop{n}, label %after{n}")
        self._enter(f"after{n}")

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Wrap the code of the block in ``if condition``."""
        n = next(self._numbers)
        self.do(f"br i1 {condition}, label %then{n}, label %after{n}")
        self._enter(f"then{n}")
        yield
        self.do(f"br label %after{n}")
        self._enter(f"after{n}")

    @contextmanager
    def repeat(self, test: Callable[[], str]) -> Iterator[None]:
        """Wrap the code of the block in a ``while`` loop, whose condition `test` writes."""
        n = next(self._numbers)
        self.do(f"br label %test{n}")
        self._enter(f"test{n}")
        self.do(f"br i1 {test()}, label %body{n}, label %after{n}")
        self._enter(f"body{n}")
        yield
        self.do(f"br label %test{n}")
        self._enter(f"after{n}")

    def leave_if(self, condition: str, result: int) -> None:
        """Return `result` from the function if `condition` holds."""
        with self.when(condition):
            self.do(f"ret i64 {result}")
            self._enter(f"never{next(self._numbers)}")


class Vector:
    """Writes operations on vectors of `width` doubles or truth values.

    With a width of 1, it writes them on plain scalars. `real` and `truth` are the two LLVM types.
    """

    def __init__(self, function: FunctionBuilder, width: int) -> None:
        self.f, self.width = function, width
        self.real, self.truth = self.of("double"), self.of("i1")
        self._suffix = f"v{width}f64" if width > 1 else "f64"

    def of(self, kind: str) -> str:
        """The type of a vector of the scalar type `kind`."""
        return f"<{self.width} x {kind}>" if self.width > 1 else kind

    def name(self, x: Element) -> str:
        """`x` as an operand in LLVM's text."""
        if isinstance(x, str):
            return x
        if isinstance(x, bool):
            return self.constant("i1", str(x).lower())
        # An integer is packed: the constant is the double that has its bits.
        bits = struct.pack(">Q", x % 2**64) if isinstance(x, int) else struct.pack(">d", x)
        return self.constant("double", f"0x{bits.hex().upper()}")

    def constant(self, kind: str, text: str) -> str:
        return text if self.width == 1 else f"<{', '.join([f'{kind} {text}'] * self.width)}>"

    def binary(self, instruction: str, a: Element, b: Element, kind: str = "") -> str:
        return self.f.value(f"{instruction} {kind or self.real} {self.name(a)}, {self.name(b)}")

    def select(self, condition: Element, a: Element, b: Element, kind: str = "") -> Element:
        if isinstance(condition, bool):
            return a if condition else b
        kind = kind or self.real
        a, b = self.name(a), self.name(b)
        return self.f.value(f"select {self.truth} {condition}, {kind} {a}, {kind} {b}")

    def call(self, symbol: str, *args: Element, attributes: str = "") -> str:
        given = ", ".join(f"{self.real} {self.name(x)}" for x in args)
        return self.f.value(f"call {self.real} @{symbol}({given}){attributes}")

    def intrinsic(self, name: str, *args: Element) -> str:
        symbol, types = f"llvm.{name}.{self._suffix}", ", ".join([self.real] * len(args))
        self.f.needs[symbol] = f"declare {self.real} @{symbol}({types})"
        return self.call(symbol, *args)

    def to_real(self, x: Element) -> Element:
        return float(x) if isinstance(x, bool) else self.select(x, 1.0, 0.0)

    def to_truth(self, x: Element) -> Element:
        return self.binary("fcmp une", x, 0.0) if isinstance(x, str) else bool(x)

    def to_single(self, x: Element) -> str:
        """`x` rounded to single precision, and held as a double again."""
        single = self.f.value(f"fptrunc {self.real} {self.name(x)} to {self.of('float')}")
        return self.f.value(f"fpext {self.of('float')} {single} to {self.real}")

    def any(self, x: str) -> str:
        """Whether `x` is true in any lane."""
        if self.width == 1:
            return x
        bits = self.f.value(f"bitcast {self.truth} {x} to i{self.width}")
        return self.f.value(f"icmp ne i{self.width} {bits}, 0")

    def lanes(self, x: Element, kind: str = "double") -> list[Element]:
        """The scalar in each lane of `x`."""
        if self.width == 1 or not isinstance(x, str):
            return [x] * self.width
        whole = self.of(kind)
        return [self.f.value(f"extractelement {whole} {x}, i32 {i}") for i in range(self.width)]

    def joined(self, lanes: Sequence[str], kind: str = "double") -> str:
        """The vector that has these scalars in its lanes."""
        x = lanes[0] if self.width == 1 else "poison"
        for i, lane in enumerate(lanes if self.width > 1 else ()):
            x = self.f.value(f"insertelement {self.of(kind)} {x}, {kind} {lane}, i32 {i}")
        return x

    def spread(self, x: Element, kind: str = "double") -> Element:
        """The vector that has the scalar `x` in every lane."""
        if self.width == 1 or not isinstance(x, str):
            return x
        whole, first = self.of(kind), self.joined([x], kind)
        return self.f.value(
            f"shufflevector {whole} {first}, {whole} poison, {self.of('i32')} zeroinitializer"
        )

    def shuffled(self, a: str, b: str, order: Sequence[int]) -> str:
        """The vector of the lanes that `order` picks. Those of `b` follow those of `a`."""
        lanes = ", ".join(f"i32 {i}" for i in order)
        mask = f"<{len(order)} x i32> <{lanes}>"
        return self.f.value(f"shufflevector {self.real} {a}, {self.real} {b}, {mask}")

    def load(self, pointer: str, stride: int = 1) -> Element:
        """Load lanes that lie `stride` doubles apart. With a stride of 0, all are the same."""
        f = self.f
        if stride == 1 or self.width == 1:
            return f.value(f"load {self.real}, ptr {pointer}, align 8")
        if not stride:
            return self.spread(f.value(f"load double, ptr {pointer}"))
        places = [f.offset(pointer, i * stride) for i in range(self.width)]
        return self.joined([f.value(f"load double, ptr {place}") for place in places])

    def store(self, pointer: str, x: Element, stride: int = 1) -> None:
        if stride == 1 or self.width == 1:
            self.f.do(f"store {self.real} {self.name(x)}, ptr {pointer}, align 8")
            return
        for i, lane in enumerate(self.lanes(x)):
            Vector(self.f, 1).store(self.f.offset(pointer, i * stride), lane)
