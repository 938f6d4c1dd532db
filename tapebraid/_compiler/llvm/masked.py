"""Writes loads and stores of vectors that touch memory only in some of their lanes."""

from tapebraid._compiler.llvm.builder import Element, Vector

Mask = bool | str
"""The lanes that count: all, none, or those that are true in a vector of LLVM's."""


class MaskedMemory:
    """A lane that is not loaded is zero. Neighbouring lanes lie `stride` doubles apart."""

    def __init__(self, v: Vector) -> None:
        self._v, self._f = v, v.f

    def load(self, pointer: str, stride: int, mask: Mask) -> Element:
        v = self._v
        if mask is False:
            return 0.0
        if v.width == 1 or (mask is True and stride in (0, 1)):
            return v.load(pointer, stride)
        if stride == 1:
            return self._call(v, "load", "ptr", pointer, mask)
        if stride != 2:
            return self.gather(pointer, self._steps(stride), mask)
        # The parts of complex numbers are loaded as twice as many lanes, of which half are masked.
        wide = Vector(self._f, 2 * v.width)
        both = self._call(wide, "load", "ptr", pointer, self._even_lanes(mask))
        return wide.shuffled(both, "poison", range(0, wide.width, 2))

    def gather(self, pointer: str, places: str, mask: Mask) -> Element:
        """Load each lane from its own place after `pointer`."""
        v = self._v
        pointers = self._f.value(f"getelementptr double, ptr {pointer}, {v.of('i64')} {places}")
        return (
            v.load(pointers)
            if v.width == 1
            else self._call(v, "gather", v.of("ptr"), pointers, mask)
        )

    def prefetch(self, pointer: str) -> None:
        self._f.needs["llvm.prefetch.p0"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
        self._f.do(f"call void @llvm.prefetch.p0(ptr {pointer}, i32 0, i32 3, i32 1)")

    def store(
        self, pointer: str, stride: int, mask: Mask, x: Element, past_cache: bool = False
    ) -> None:
        """With `past_cache`, the vector is aligned, and will not be read for a long time."""
        v = self._v
        if past_cache and mask is True:
            aligned = f"ptr {pointer}, align {8 * v.width}"
            self._f.do(f"store {v.real} {v.name(x)}, {aligned}, !nontemporal !{{i32 1}}")
        elif v.width == 1 or (mask is True and stride == 1):
            v.store(pointer, x)
        elif stride == 1:
            self._call(v, "store", "ptr", pointer, mask, x)
        elif stride == 2:
            doubled = v.shuffled(v.name(x), "poison", [i // 2 for i in range(2 * v.width)])
            wide = Vector(self._f, 2 * v.width)
            self._call(wide, "store", "ptr", pointer, self._even_lanes(mask), doubled)
        else:
            steps = f"{v.of('i64')} {self._steps(stride)}"
            pointers = self._f.value(f"getelementptr double, ptr {pointer}, {steps}")
            self._call(v, "scatter", v.of("ptr"), pointers, mask, x)

    def _steps(self, stride: int) -> str:
        return f"<{', '.join(f'i64 {i * stride}' for i in range(self._v.width))}>"

    def _even_lanes(self, mask: Mask) -> str:
        v = self._v
        order = ", ".join(f"i32 {i}, i32 {v.width}" for i in range(v.width))
        given = f"{v.truth} {v.name(mask)}, {v.truth} zeroinitializer"
        return self._f.value(f"shufflevector {given}, <{2 * v.width} x i32> <{order}>")

    def _call(
        self, v: Vector, name: str, kind: str, pointer: str, mask: Mask, x: Element = None
    ) -> str:
        """Call one of LLVM's masked intrinsics. With `x` it stores, and otherwise it loads."""
        symbol = f"llvm.masked.{name}.v{v.width}f64.{'p0' if kind == 'ptr' else f'v{v.width}p0'}"
        args = [(kind, pointer), ("i32", "8"), (v.truth, v.name(mask))]
        args = [*args, (v.real, "zeroinitializer")] if x is None else [(v.real, v.name(x)), *args]
        result = v.real if x is None else "void"
        self._f.needs[symbol] = f"declare {result} @{symbol}({', '.join(a for a, _ in args)})"
        call = f"call {result} @{symbol}({', '.join(map(' '.join, args))})"
        if x is None:
            return self._f.value(call)
        self._f.do(call)
        return ""
