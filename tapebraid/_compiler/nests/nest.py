"""A loop nest: what is loaded, computed and stored at each point of a frame."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import Box, Strided
from tapebraid._compiler.ir.core import Op
from tapebraid._compiler.ir.types import DType, Shape
from tapebraid._compiler.nests.fields import Dense, Field
from tapebraid._compiler.nests.frames import GridFrame

Region = tuple[Box, ...]
"""A union of boxes, in the indices of the loops."""
Memory = Field | Dense
"""What has a buffer of its own: a stored field or a dense array."""


class Subscript(NamedTuple):
    """The place ``offset + Σ index[k] × strides[k]`` in a buffer, for the loops' `index`."""

    memory: Memory
    offset: int
    strides: Shape
    valid: Region
    """Where the place is inside the array. Elsewhere it must not be touched."""
    needed: tuple[int, int]
    """The first and the last row of the nest in which it matters."""
    rows: tuple[int, int]
    """The first and the last row of the buffer that those touch."""
    shift: tuple[int, int] | None = None
    """If row r touches only rows r + d, the least and the greatest d."""
    is_own: bool = False
    """Whether each point touches only the same point of a buffer in the nest's frame."""


@dataclass(eq=False)
class Term:
    """A value at one point of a nest."""

    dtype: DType
    args: list["Term"] = field(default_factory=list)
    constant: Any = None
    op: Op | None = None
    """A pointwise operation on `args`."""
    regions: list[Region] | None = None
    """If given, the term is argument i in region i, and the last argument elsewhere."""
    access: Subscript | None = None
    """If given, the term is loaded from there."""
    table: tuple[Strided, Box] | None = None
    """If given, `args` are an index in this view of the buffer, and are clipped to the box."""


class Output(NamedTuple):
    """Stores a term wherever the access is valid, or with `combine` adds it to what is there."""

    term: Term
    access: Subscript
    combine: np.ufunc | None = None


@dataclass(eq=False)
class Nest:
    """`terms` are in topological order. All loads at a point come before all its stores."""

    frame: GridFrame
    is_serial: bool = False
    """Whether different rows add to the same place, so that they must be taken in order."""
    terms: list[Term] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)

    @property
    def loads(self) -> list[Subscript]:
        return [term.access for term in self.terms if term.access]

    @property
    def stores(self) -> list[Subscript]:
        return [output.access for output in self.outputs]

    @property
    def memories(self) -> list[Memory]:
        """All that it touches, in the order in which its code is given their addresses."""
        return list(dict.fromkeys(access.memory for access in (*self.loads, *self.stores)))

    def regions(self) -> Iterator[Region]:
        """All that its code has to test for."""
        yield from (access.valid for access in (*self.loads, *self.stores))
        yield from (region for term in self.terms for region in term.regions or ())

    def __str__(self) -> str:
        def place(access: Subscript) -> str:
            return f"m{memories[access.memory]}[{access.offset:+} + {list(access.strides)}]"

        memories = {memory: n for n, memory in enumerate(self.memories)}
        names = {term: f"t{n}" for n, term in enumerate(self.terms)}
        lines = [f"{'serial ' * self.is_serial}nest over {list(self.frame.loops)}:"]
        for term in self.terms:
            what = place(term.access) if term.access else term.op or term.constant
            what = what if term.regions is None else f"choice{term.regions}"
            args = f"({', '.join(names[x] for x in term.args)})" if term.args else ""
            lines.append(f"{names[term]} = {what}{args}")
        for term, access, combine in self.outputs:
            lines.append(f"{place(access)} {combine.__name__ if combine else ''}= {names[term]}")
        return "\n    ".join(lines)
