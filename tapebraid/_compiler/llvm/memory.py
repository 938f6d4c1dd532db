"""Places the arrays of compiled code in memory, and writes the loops over them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tapebraid._compiler.ir.types import DType, NDArray
from tapebraid._compiler.llvm.builder import Element, Integer, Vector, element
from tapebraid._compiler.schedule.runs import Runs, find_runs


class Buffer(NamedTuple):
    """An array in memory, where every number takes the room of a double.

    Truth values are stored as 0.0 and 1.0, and integers as their bits. Each entry has one number
    for every lane, side by side, unless the array is `uniform`.
    """

    base: str
    """The name of the pointer to the memory that it lies in."""
    offset: int
    """Where it starts, counted in entries from `base`."""
    uniform: bool = False
    """Whether all lanes share the array, so that each entry is a single number."""
    origin: int | None = None
    """If it is one of the caller's own arrays, the number of that. A callback can then skip a copy.
    """
    known: Any = None
    """Its entries, if it is a constant."""


Storage = list[Element] | Buffer
"""Where a value is. A small array is a list of its entries, each in a register."""

Combine = Callable[[Vector, Element, Element], Element]
"""Takes a `Vector`, the old entry and the new one, and writes the code for what to store."""


class Pools:
    """The constant data of a function: the tables of its runs, and the constants of its program.

    They are passed as arguments, because large constants in LLVM's text would be slow to compile.
    """

    def __init__(self) -> None:
        self.parts: dict[str, list[NDArray]] = {"%runs": [], "%constants": []}
        self._sizes = dict.fromkeys(self.parts, 0)

    def add(self, name: str, array: NDArray) -> int:
        """Append `array` to the pool `name`, and return the position at which it starts."""
        self.parts[name].append(np.ravel(array))
        self._sizes[name] += array.size
        return int(self._sizes[name] - array.size)

    def joined(self, name: str, dtype: DTypeLike) -> NDArray:
        """The whole pool. It is never empty, so that it has an address."""
        return np.concatenate(self.parts[name] or [np.zeros(1)]).astype(dtype)


class Arena:
    """Allocates scratch memory behind the pointer `base`, and writes the loops over it.

    Allocation happens while the code is written, so the code itself has only fixed offsets. The
    caller provides `size` entries, and sets the first to zero, which the code reads but never
    writes.
    """

    def __init__(self, v: Vector, base: str, pools: Pools, across: int) -> None:
        """Its entries have the lanes of `v`, and a loop handles `across` entries at a time.

        With one lane, that is how a loop fills the vector registers. With several lanes it must be
        1.
        """
        self.v, self.f, self.base, self.pools, self.across = v, v.f, base, pools, across
        self.size = 8
        self.watches: dict[int, str] = {}
        """For each width of vector, a variable that stays zero while all watched numbers are
        finite.
        """
        self._free: dict[int, list[int]] = defaultdict(list)
        self._lengths: dict[int, int] = {}

    def allocate(self, size: int) -> Buffer:
        # Lengths are rounded up to whole cache lines. Large arrays get some more, so that their
        # matching entries do not all compete for one set of the cache.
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
        """The part of `buffer` that starts so many `entries` later."""
        return Buffer(self.pointer(buffer, entries), 0, buffer.uniform)

    def entry(self, value: Storage, i: int, dtype: DType) -> Element:
        """Entry `i` of `value`, which is loaded if it is not in a register or a constant."""
        if isinstance(value, list):
            return value[i]
        if value.known is not None:
            return element(value.known[i], dtype)
        x = self.v.load(self.pointer(value, i), int(not value.uniform))
        return self.v.to_truth(x) if dtype.kind == "b" else x

    def put(self, dest: Buffer, entries: Sequence[Element], dtype: DType) -> None:
        for i, x in enumerate(entries):
            self.v.store(self.pointer(dest, i), self.v.to_real(x) if dtype.kind == "b" else x)

    def watch(self, v: Vector, x: Element) -> None:
        """Write a check that `x` is finite, which needs no branch.

        x - x has no bit set unless x is NaN or infinite, and those bits are collected in `watches`.
        """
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
        reads: Sequence[tuple[Buffer, NDArray | None]],
        compute: Callable[[Vector, list[Element]], Element],
        dest: Buffer,
        places: NDArray | None = None,
        combine: Combine | None = None,
        neutral: Element = 0.0,
    ) -> None:
        """Write the loop ``dest[places] = compute(v, [buffer[its places] for each of reads])``.

        Places are constant arrays of `count` positions, or None for 0, 1, 2 and so on. With
        `combine`, each result is combined with what `dest` holds, so a place may occur many times;
        `neutral` is then the value that `combine` leaves unchanged.
        """
        f, accesses = self.f, [*reads, (dest, places)]
        distinct = list({id(x): x for _, x in accesses}.values())
        column = [[x is other for other in distinct].index(True) for _, x in accesses]
        for runs in find_runs(distinct, count, self.across, combine is None):
            v = self.v if runs.width == 1 else Vector(f, runs.width)
            strides = [runs.strides[i] for i in column]
            # If a whole run goes to one place, it is reduced in a register and stored once.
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
                    x = combine(v, v.load(pointer, stride), x) if combine else x
                    v.store(pointer, x, stride)
                if gathers:
                    assert combine is not None
                    x = folded(v, v.load(total), self.v.width, combine)
                    pointer = self.pointer(firsts[-1])
                    self.v.store(pointer, combine(self.v, self.v.load(pointer), x))

    def _run(self, runs: Runs, run: Integer) -> list[Integer]:
        """The start in each array, and then the length, of the run with the number `run`.

        What differs between the runs is loaded from a table, and the rest is constant.
        """
        table = np.column_stack([runs.starts, runs.counts])
        varies = (table != table[0]).any(axis=0)
        first = self.pools.add("%runs", table[:, varies])
        f, found = self.f, table[0].tolist()
        for n, i in enumerate(np.flatnonzero(varies)):
            place = f.offset("%runs", f.affine(first + n, run, int(varies.sum())), "i32")
            found[i] = f.value(f"sext i32 {f.value(f'load i32, ptr {place}')} to i64")
        return found  # type: ignore[no-any-return]

    def fill(self, dest: Buffer, count: int, x: Element) -> None:
        self.loop(count, [], lambda v, _: x, dest)

    def copy(
        self, dest: Buffer, source: Buffer, count: int, combine: Combine | None = None
    ) -> None:
        self.loop(count, [(source, None)], lambda v, x: x[0], dest, None, combine)


def folded(v: Vector, x: Element, width: int, combine: Combine) -> Element:
    """Combine the halves of `x` until `width` lanes are left."""
    while v.width > max(width, 2):
        half = Vector(v.f, v.width // 2)
        halves = [v.shuffled(x, "poison", range(i, i + half.width)) for i in (0, half.width)]
        v, x = half, combine(half, *halves)
    return x if v.width == width else combine(Vector(v.f, 1), *v.lanes(x))
