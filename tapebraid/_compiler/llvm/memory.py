"""Where the arrays of compiled code lie, and the fused loops over them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.llvm.builder import Element, FunctionBuilder, Integer, Vector, element
from tapebraid._compiler.schedule.runs import Runs, find_runs


class Buffer(NamedTuple):
    """An array in memory. Truth values are stored as 0.0 and 1.0, and integers as their bits."""

    base: str
    offset: int
    """In entries, each of which has a double for every lane, unless the array is `uniform`."""
    uniform: bool = False
    origin: int | None = None
    """Which invariant it is, if any."""
    known: Any = None
    """Its entries, if it is a constant."""


Storage = list[Element] | Buffer
"""A small array is a list of its entries, each in a register."""

Combine = Callable[[Vector, Element, Element], Element]
"""``(v, old, new) ->`` what to store"""


class Pools:
    """The constant data of a module, which are passed to it and not compiled into it."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Any]] = {"%runs": [], "%constants": []}
        self._sizes = dict.fromkeys(self.parts, 0)

    def add(self, name: str, array: Any) -> int:
        self.parts[name].append(np.ravel(array))
        self._sizes[name] += array.size
        return int(self._sizes[name] - array.size)

    def joined(self, name: str, dtype: Any) -> Any:
        return np.concatenate([[0], *self.parts[name]][bool(self.parts[name]) :]).astype(dtype)


class Arena:
    """Scratch memory for entries of one width. Its first entry is always zero."""

    def __init__(self, v: Vector, base: str, pools: Pools, across: int) -> None:
        """A loop takes `across` entries at once, to fill the vectors if there is one lane."""
        self.v, self.f, self.base, self.pools, self.across = v, v.f, base, pools, across
        self.size = 8
        self.watches: dict[int, str] = {}
        """By width, a variable that is zero until a watched number is not finite."""
        self._free: dict[int, list[int]] = defaultdict(list)
        self._lengths: dict[int, int] = {}

    def allocate(self, size: int) -> Buffer:
        # Large arrays are staggered, so that their entries do not compete for one set of the cache.
        length = size if size < 8 else -(-size // 8) * 8 + 24 * (size >= 256)
        if not self._free[length]:
            self.size = -(-self.size // 8) * 8 if size >= 8 else self.size
            self._free[length].append(self.size)
            self._lengths[self.size] = length
            self.size += length
        return Buffer(self.base, self._free[length].pop())

    def release(self, buffer: Buffer) -> None:
        self._free[self._lengths[buffer.offset]].append(buffer.offset)

    def pointer(self, buffer: Buffer, entry: Integer = 0) -> str:
        width = 1 if buffer.uniform else self.v.width
        return self.f.offset(buffer.base, self.f.affine(buffer.offset * width, entry, width))

    def shifted(self, buffer: Buffer, entries: Integer) -> Buffer:
        return Buffer(self.pointer(buffer, entries), 0, buffer.uniform)

    def entry(self, value: Storage, i: int, dtype: Any) -> Element:
        if isinstance(value, list):
            return value[i]
        if value.known is not None:
            return element(value.known[i], dtype)
        x = self.v.load(self.pointer(value, i), int(not value.uniform))
        return self.v.to_truth(x) if dtype.kind == "b" else x

    def put(self, dest: Buffer, entries: Sequence[Element], dtype: Any) -> None:
        for i, x in enumerate(entries):
            self.v.store(self.pointer(dest, i), self.v.to_real(x) if dtype.kind == "b" else x)

    def watch(self, v: Vector, x: Element) -> None:
        """x - x has no bit set unless x is NaN or infinite."""
        f, kind = self.f, v.of("i64")
        if v.width not in self.watches:
            self.watches[v.width] = f.slot(kind, "zeroinitializer")
        slot = self.watches[v.width]
        bits = f.value(f"bitcast {v.real} {v.binary('fsub', x, x)} to {kind}")
        seen = f.value(f"or {kind} {bits}, {f.value(f'load {kind}, ptr {slot}')}")
        f.do(f"store {kind} {seen}, ptr {slot}")

    def loop(
        self,
        count: int,
        reads: Sequence[tuple[Buffer, Any]],
        compute: Callable[[Vector, list[Element]], Element],
        dest: Buffer,
        places: Any = None,
        combine: Combine | None = None,
        neutral: Element = 0.0,
    ) -> None:
        """dest[places] = compute(the entries of each buffer of `reads` at its own places)

        Places are constant arrays of `count`, or None for 0, 1, ... With `combine` they may recur.
        """
        f, accesses = self.f, [*reads, (dest, places)]
        distinct = list({id(x): x for _, x in accesses}.values())
        column = [[x is other for other in distinct].index(True) for _, x in accesses]
        for runs in find_runs(distinct, count, self.across, combine is None):
            v = self.v if runs.width == 1 else Vector(f, runs.width)
            strides = [runs.strides[i] for i in column]
            gathers = combine is not None and not strides[-1] and runs.counts.max() * runs.width > 1
            total = f.slot(v.real)
            with f.loop(len(runs.counts)) as run:
                *starts, length = self._run(runs, run)
                firsts = [self.shifted(b, starts[i]) for (b, _), i in zip(accesses, column)]  # noqa: B905
                if gathers:
                    v.store(total, neutral)
                with f.loop(length) as i:
                    at = [
                        (
                            self.pointer(b, f.affine(0, i, s * runs.width)),
                            s if runs.width > 1 else int(not b.uniform),
                        )
                        for b, s in zip(firsts, strides, strict=True)
                    ]
                    x = compute(v, [v.load(*place) for place in at[:-1]])
                    pointer, stride = (total, 1) if gathers else at[-1]
                    v.store(
                        pointer, combine(v, v.load(pointer, stride), x) if combine else x, stride
                    )
                if gathers:
                    assert combine is not None
                    x, pointer = (
                        _folded(v, v.load(total), self.v.width, combine),
                        self.pointer(firsts[-1]),
                    )
                    self.v.store(pointer, combine(self.v, self.v.load(pointer), x))

    def _run(self, runs: Runs, run: Integer) -> list[Integer]:
        """The starts and the length of one run."""
        table = np.column_stack([runs.starts, runs.counts])
        varies = (table != table[0]).any(axis=0)
        first = self.pools.add("%runs", table[:, varies])
        f, found = self.f, table[0].tolist()
        for n, i in enumerate(np.flatnonzero(varies)):
            place = f.offset("%runs", f.affine(first + n, run, int(varies.sum())), "i32")
            found[i] = f.value(f"sext i32 {f.value(f'load i32, ptr {place}')} to i64")
        return found  # type: ignore[no-any-return]

    def fill(self, dest: Buffer, count: int, x: Element, places: Any = None) -> None:
        self.loop(count, [], lambda v, _: x, dest, places)

    def copy(
        self, dest: Buffer, source: Buffer, count: int, combine: Combine | None = None
    ) -> None:
        self.loop(count, [(source, None)], lambda v, x: x[0], dest, None, combine)


def _folded(v: Vector, x: Element, width: int, combine: Combine) -> Element:
    """Combine the halves of `x` until `width` lanes are left."""
    f: FunctionBuilder = v.f
    while v.width > max(width, 2):
        half = Vector(f, v.width // 2)
        orders = (", ".join(f"i32 {i + j}" for j in range(half.width)) for i in (0, half.width))
        halves = [
            f.value(f"shufflevector {v.real} {x}, {v.real} poison, {half.of('i32')} <{order}>")
            for order in orders
        ]
        v, x = half, combine(half, *halves)
    return x if v.width == width else combine(Vector(f, 1), *v.lanes(x))
