"""Writes the code that moves states between a block and the lanes of machine code.

A block has one row for each chain. Machine code keeps the chains side by side, one in each lane of
every entry. Moving from one to the other is a transposition.
"""

from typing import Literal

from tapebraid._compiler.llvm.builder import FunctionBuilder, Integer, Vector
from tapebraid._compiler.llvm.memory import Arena, Buffer

Move = Literal["load", "add", "store"]
"""From the rows to the lanes ("load"), the same but adding ("add"), or back to the rows ("store").
"""


def move_rows(
    arena: Arena, move: Move, buffer: Buffer, size: int, first: str, stride: Integer, last: Integer
) -> None:
    """Write a `move` between `buffer` and rows of `size` numbers.

    The rows begin at the address `first`, and are `stride` doubles apart. `last` is the number of
    the last row, which any further lanes repeat.
    """
    f, width = arena.f, arena.v.width
    if width == 1:
        pair = (Buffer(first, 0), buffer) if move == "store" else (buffer, Buffer(first, 0))
        arena.copy(*pair, size, (lambda v, a, b: v.binary("fadd", a, b)) if move == "add" else None)
        return
    if (name := f"{move}.{size}") not in f.needs:
        f.needs[name] = _transposing(FunctionBuilder(f.needs), name, move, size, width)
    f.do(f"call void @{name}(ptr {arena.pointer(buffer)}, ptr {first}, i64 {stride}, i64 {last})")


def _transposing(f: FunctionBuilder, name: str, move: Move, size: int, width: int) -> str:
    """The text of a helper function that does one kind of move.

    It transposes squares of four lanes by four entries in registers, and then moves the entries
    that are left over one by one.
    """
    v = Vector(f, 4)
    f.needs["llvm.prefetch.p0"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"

    def to_lanes(entry: Integer, x: str) -> None:
        place = f.offset(lanes, f.affine(0, entry, width))
        v.store(place, v.binary("fadd", v.load(place), x) if move == "add" else x)

    def from_lanes(entry: Integer) -> str:
        return str(v.load(f.offset(lanes, f.affine(0, entry, width))))

    with f.loop(width // 4) as group:
        lanes, rows = f.offset("%lanes", f.affine(0, group, 4)), []
        for lane in (f.affine(n, group, 4) for n in range(4)):
            chain = f.value(
                f"select i1 {f.value(f'icmp slt i64 {lane}, %last')}, i64 {lane}, i64 %last"
            )
            rows.append(f.offset("%rows", f.affine(0, chain, "%stride")))
        if size >= 4:
            with f.loop(size // 4) as square:
                entries = [f.affine(n, square, 4) for n in range(4)]
                places = [f.offset(row, entries[0]) for row in rows]
                # The rows are too short for the processor to prefetch by itself, so the rows of the
                # next group of chains are requested here.
                for place in places:
                    later = f.offset(place, f.affine(0, "%stride", width))
                    f.do(f"call void @llvm.prefetch.p0(ptr {later}, i32 0, i32 2, i32 1)")
                if move == "store":
                    list(map(v.store, places, _transposed(v, list(map(from_lanes, entries)))))
                else:
                    list(map(to_lanes, entries, _transposed(v, list(map(v.load, places)))))
        for entry in range(size - size % 4, size):
            places, one = [f.offset(row, entry) for row in rows], Vector(f, 1)
            if move == "store":
                list(map(one.store, places, v.lanes(from_lanes(entry))))
            else:
                to_lanes(entry, v.joined(list(map(one.load, places))))
    f.do("ret void")
    return f.text(f"internal void @{name}(ptr %lanes, ptr %rows, i64 %stride, i64 %last) noinline")


def _transposed(v: Vector, x: list[str]) -> list[str]:
    """Transpose four vectors of four numbers, by two rounds of shuffles."""
    halves = x[:2], x[2:]
    pairs = [[v.shuffled(a, b, (i, i + 4, i + 2, i + 6)) for a, b in halves] for i in (0, 1)]
    return [v.shuffled(a, b, (i, i + 1, i + 4, i + 5)) for i in (0, 2) for a, b in pairs]
