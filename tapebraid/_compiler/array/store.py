"""TODO"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.static_gather import (
    POSITION,
    SHIFT,
    positions,
    static_gather,
    static_gather_few,
)
from tapebraid._compiler.ir.types import Array

UNKNOWN_ORDER = (
    "it writes to an array or to its ravel, reshape or contiguous form, and then uses the other. "
    "Whether these share their entries depends on the array's order in memory, which a trace does "
    "not know here. Take a .copy() of the array first, or write with .flat[...]"
)


@dataclass
class _Family:
    """Stores that NumPy may or may not keep in one piece of memory."""

    memory: int
    writes: int = 0


class Store:
    """The entries of an array that is written to, and that views may share."""

    __slots__ = ("_codes", "_seen", "_sources", "_whole", "dtype", "family", "shape")

    def __init__(self, node: Node) -> None:
        self._whole: Node | None = node
        self._codes: Any = None
        self.shape, self.dtype = node.shape, node.dtype
        self.family: _Family | None = None
        self._seen = 0

    def possible_view(self, node: Node, memory: int) -> "Store":
        """A store of `node`, which may be a view of this one. A write to either ends the other."""
        self.family = self.family or _Family(memory)
        other = Store(node)
        other.family, other._seen = self.family, self.family.writes
        return other

    def _use(self, writes: int = 0) -> None:
        if (family := self.family) is not None:
            if self._seen != family.writes:
                raise Untraceable(UNKNOWN_ORDER)
            self._seen = family.writes = family.writes + writes

    def read(self, places: Any) -> Node:
        """The entries at the flat `places`, or all of them for None."""
        self._use()
        if self._whole is not None:
            return (
                self._whole if places is None else static_gather([self._whole], places, self.dtype)
            )
        if places is not None:
            return static_gather(self._sources, self._codes[places], self.dtype)
        self._whole = static_gather(
            self._sources, self._codes.reshape(self.shape).copy(), self.dtype
        )
        return self._whole

    def entry(self, place: int) -> Node:
        self._use()
        if self._whole is not None:
            return static_gather_few([self._whole], [place], (), self.dtype)
        return static_gather_few(self._sources, [self._codes.item(place)], (), self.dtype)

    def write(self, places: Any, node: Node) -> None:
        """Broadcast `node` to the flat `places`, or to all entries for None."""
        self._use(writes=1)
        if places is None:
            if node.shape == self.shape:
                self._whole, self._codes = node, None
                return
            places = positions(self.shape)
        if self._codes is None:
            self._sources, self._codes = [self._whole], positions(self.shape).ravel().copy()
        codes = np.empty(np.shape(places), np.int64)
        codes[...] = positions(node.shape) + (len(self._sources) << SHIFT)
        self._codes[places] = codes
        self._sources.append(node)
        self._whole = None

    def written(self) -> Any:
        """Which entries have been written to one by one."""
        return np.zeros(self.shape, bool).ravel() if self._codes is None else self._codes > POSITION


class Lens(Store):
    """A view that no constant places describe: a row at a traced index, or a real part."""

    __slots__ = ("_get", "_put", "_writes", "whole")

    def __init__(self, get: Callable[[], Node], put: Callable[[Node], None], whole: Array) -> None:
        super().__init__(get())
        self.whole = whole
        """The array that it is a part of."""
        self._get, self._put, self._writes = get, put, current.get().writes

    def _refresh(self) -> None:
        if self._writes != current.get().writes:
            self._whole, self._codes, self._writes = self._get(), None, current.get().writes

    def read(self, places: Any) -> Node:
        self._refresh()
        return super().read(places)

    def entry(self, place: int) -> Node:
        return self.read(place)

    def write(self, places: Any, node: Node) -> None:
        self._refresh()
        super().write(places, node)
        self._put(super().read(None))
