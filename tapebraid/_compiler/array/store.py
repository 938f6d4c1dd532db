"""The mutable memory behind traced arrays, which turns writes in place into immutable nodes.

A function may also write a traced value into an array from ``np.zeros``, whose memory can hold only
numbers. From then on a `Store`, called its overlay, holds the entries of that memory, and all views
of the array read and write the overlay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._compiler.ir.core import Node, constant
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.static_gather import (
    POSITION,
    SHIFT,
    positions,
    static_gather,
    static_gather_few,
)
from tapebraid._compiler.ir.types import Array, NDArray

UNKNOWN_ORDER = (
    "it writes to an array or to its ravel, reshape or contiguous form, and then uses the other. "
    "Whether these share their entries depends on the array's order in memory, which a trace does "
    "not know here. Take a .copy() of the array first, or write with .flat[...]"
)


@dataclass
class _Family:
    """Stores that may or may not share memory in NumPy, with the count of writes to any of them."""

    memory: int
    writes: int = 0


class Store:
    """The entries of an array, which all views of that array share.

    A store starts as one node. A write to some of its entries only updates a table of codes, which
    says for each entry which node it comes from. A read turns those codes into a `StaticGather`. So
    filling an array entry by entry makes one node, and not one copy of the array for each entry.
    """

    __slots__ = ("_codes", "_seen", "_sources", "_whole", "dtype", "family", "shape")

    def __init__(self, node: Node) -> None:
        self._whole: Node | None = node
        self._codes: Any = None
        self.shape, self.dtype = node.shape, node.dtype
        self.family: _Family | None = None
        self._seen = 0

    def possible_view(self, node: Node, memory: int) -> "Store":
        """A store for `node`, of which it is not known whether NumPy would make it a view of this
        one.

        Both can be read. After a write to one of them the other is refused, since its contents
        would depend on the answer.
        """
        self.family = self.family or _Family(memory)
        other = Store(node)
        other.family, other._seen = self.family, self.family.writes
        return other

    def _use(self, writes: int = 0) -> None:
        """Count a read or a write, and refuse it if a possible view has been written to since."""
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
        """The one entry at the flat `place`. This is quicker than `read`."""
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
        """A flat mask of the entries that were written to, since all were last replaced at once."""
        return np.zeros(self.shape, bool).ravel() if self._codes is None else self._codes > POSITION


class Lens(Store):
    """A view that constant positions cannot describe, such as a real part or a row at a traced
    index.

    It is defined by two functions: `get` computes its node from the array that it views, and `put`
    writes a new node back to that array.
    """

    __slots__ = ("_get", "_put", "_writes", "whole")

    def __init__(self, get: Callable[[], Node], put: Callable[[Node], None], whole: Array) -> None:
        super().__init__(get())
        self.whole = whole
        """The array that it is a view of."""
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


def base_of(array: NDArray) -> Any:
    """The array that owns the memory of `array`."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def new_overlay(base: NDArray) -> Store:
    """Make the store that holds the entries of `base` from now on, in their order in memory."""
    if id(base) in current.get().exposed:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Take "
            "a copy of that array with np.array first"
        )
    store = Store(constant(base.ravel("K")))
    current.get().overlays[id(base)] = base, store
    return store


def expose(values: Sequence[Any]) -> None:
    """Note the plain arrays among the arguments that the function passes to a library.

    The function holds these unwrapped, so it would read their memory and miss an overlay.
    """
    for base in (base_of(x) for x in values if type(x) is np.ndarray):
        current.get().exposed[id(base)] = base


def is_view(result: Any, array: NDArray) -> bool:
    """Whether `result`, or each array in a list of results, shares memory with `array`."""
    if isinstance(result, (list, tuple)):
        return all(is_view(part, array) for part in result)
    return type(result) is np.ndarray and np.may_share_memory(result, array)


def places_in(base: NDArray, view: NDArray) -> Any:
    """For each entry of `view`, its flat position in the memory of `base`."""
    if not base.flags.forc or base.dtype != view.dtype:
        raise Untraceable("it writes to an array that shares memory with one of another layout")
    start = (view.ctypes.data - base.ctypes.data) // base.itemsize
    strides = [stride // base.itemsize * 8 for stride in view.strides]
    return as_strided(positions((base.size,))[start:], view.shape, strides, writeable=False)
