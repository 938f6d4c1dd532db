"""The mutable memory behind traced arrays, which turns writes in place into immutable nodes.

A function may also write a traced value into an array from ``np.zeros``, whose memory can hold only
numbers. From then on a `Store`, called its overlay, holds the entries of that memory, and all views
of the array read and write the overlay.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np

from tapebraid._compiler.array.places import Picked, Places, base_of, layout_of, places_of, table_of
from tapebraid._compiler.ir.boxes import Box, Strided, covering, difference, is_large, whole
from tapebraid._compiler.ir.core import Node, constant
from tapebraid._compiler.ir.known_parts import constant_if_known
from tapebraid._compiler.ir.rearrange import (
    Piece,
    Rearrange,
    is_small_part,
    read_through,
    rearranged,
)
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.static_gather import (
    SHIFT,
    positions,
    static_gather,
    static_gather_few,
)
from tapebraid._compiler.ir.types import Array, NDArray, Shape

UNKNOWN_ORDER = (
    "it writes to an array or to its ravel, reshape or contiguous form, and then uses the other. "
    "Whether these share their entries depends on the array's order in memory, which a trace does "
    "not know here. Take a .copy() of the array first, or write with .flat[...]"
)
Refusal = Callable[[], Untraceable]
"""Makes the error that says why a store cannot be used."""

_MOST_BOXES = 96
"""A large store that has been cut into more boxes than this goes over to a table."""


class Store:
    """The entries of an array, which all views of that array share.

    A store starts as one node. A write to some of its entries only notes which node they now come
    from, and a read turns those notes into a node. So filling an array entry by entry makes one
    node, and not one copy of the array for each entry. The notes are a table of codes, as for a
    `StaticGather`. While a large store is written to only by slices, they are a list of boxes.
    """

    __slots__ = (
        "__weakref__",
        "_aliases",
        "_boxes",
        "_codes",
        "_sources",
        "_unknown",
        "_whole",
        "_written",
        "doubt",
        "dtype",
        "refusal",
        "shape",
    )

    def __init__(self, node: Node) -> None:
        self._restart(node)
        self._written: list[Places | None] = []
        """The places of each write so far. None stands for all."""
        self._unknown: Node | None = None
        self.shape, self.dtype = node.shape, node.dtype
        self._aliases: tuple[WeakSet[Store], Refusal] | None = None
        """The stores that may or may not be the same memory in NumPy, and why that is not known."""
        self.doubt: Refusal | None = None
        """If an alias has been written to, the reason for refusing to use this store."""
        self.refusal: Refusal | None = None
        """If it may be memory that outlasts the call, the reason for refusing to write to it."""

    def _restart(self, node: Node) -> None:
        self._whole: Node | None = node
        self._codes: Any = None
        self._boxes: list[tuple[Box, Piece]] | None = None

    @property
    def aliases(self) -> list["Store"]:
        return [] if self._aliases is None else list(self._aliases[0])

    def may_alias(self, other: "Store", reason: Refusal) -> None:
        """Note that it is not known whether NumPy would give the two stores the same memory.

        Both can be read. After a write to one of them the other is refused for this `reason`, since
        its contents would depend on the answer.
        """
        for one, partner in ((self, other), (other, self)) if other is not self else ():
            one._aliases = one._aliases or (WeakSet(), reason)
            one._aliases[0].add(partner)

    def require_apart(self, other: "Store | None") -> None:
        """Refuse to go on if it is not known whether the two stores have the same memory."""
        if self._aliases is not None and other in self._aliases[0]:
            raise self._aliases[1]()

    def possible_view(self, node: Node) -> "Store":
        """A store for `node`, which NumPy may or may not make a view of this one."""
        view = Store(node)
        view.refusal = self.refusal
        for other in (self, *self.aliases):
            view.may_alias(other, partial(Untraceable, UNKNOWN_ORDER))
        return view

    def _use(self) -> None:
        if self.doubt is not None:
            raise self.doubt()

    def _change(self, places: Places | None) -> None:
        """Note a write, which is refused if it might change what it should not."""
        if self.refusal is not None:
            raise self.refusal()
        if self._aliases is not None:
            for other in self._aliases[0]:
                other.doubt = self._aliases[1]
        self._written.append(places)

    def saved(self) -> "Store":
        """A store with the entries that this one has now, which later writes do not change."""
        twin = Store.__new__(Store)
        twin._aliases = None
        twin.restore(self)
        return twin

    def restore(self, saved: "Store") -> None:
        """Go back to the state of a store that was `saved`."""
        for name in ("_whole", "_unknown", "shape", "dtype", "doubt", "refusal"):
            setattr(self, name, getattr(saved, name))
        for name in ("_codes", "_sources", "_boxes", "_written"):
            setattr(self, name, copy.copy(getattr(saved, name, None)))

    def writes_since(self, saved: "Store | None") -> list[Places | None]:
        """The places of each write since it was `saved`, or since it was made."""
        return self._written[0 if saved is None else len(saved._written) :]

    def read(self, places: Places | None) -> Node:
        """The entries at the flat `places`, or all of them for None."""
        self._use()
        if places is None:
            return self._all()
        node = self._read(places)
        return constant_if_known(node) if is_large(self.shape) and node.size else node

    def _read(self, places: Places) -> Node:
        if isinstance(places, Picked):
            return self._read_picked(places)
        if self._codes is None and self._holds_unknown():
            self._tabulate()
        if self._codes is not None:
            return static_gather(self._sources, self._codes[places], self.dtype)
        return static_gather([self._all()], places, self.dtype)

    def _all(self) -> Node:
        if self._whole is not None:
            return self._whole
        if self._boxes is not None:
            node = rearranged((piece for _, piece in self._boxes), self.shape, self.dtype)
        else:
            node = static_gather(self._sources, self._codes.reshape(self.shape).copy(), self.dtype)
        self._whole = node
        if is_large(self.shape) and not self._holds_unknown():
            self._restart(node)
        return node

    def _holds_unknown(self) -> bool:
        """Whether reads must be followed entry by entry, to see if they meet what is forgotten."""
        if self._unknown is None:
            return False
        return self._codes is not None or any(x.arg is self._unknown for _, x in self._boxes or ())

    def _read_picked(self, places: Picked) -> Node:
        pieces = []
        is_little = all(is_small_part(x.source, self.shape) for x in places.pieces)
        if (self._whole is None and is_little) or self._holds_unknown():
            if self._boxes is None:
                return static_gather(self._sources, self._codes[places.table()], self.dtype)
            pieces = [read_through(piece, self._boxes, self.shape) for piece in places.pieces]
        if not pieces or None in pieces:
            pieces = [[piece._replace(arg=self._all()) for piece in places.pieces]]
        return rearranged((x for each in pieces for x in each or ()), places.shape, self.dtype)

    def entry(self, place: int) -> Node:
        """The one entry at the flat `place` of a small store. This is quicker than `read`."""
        self._use()
        if self._whole is not None:
            return static_gather_few([self._whole], [place], (), self.dtype)
        return static_gather_few(self._sources, [self._codes.item(place)], (), self.dtype)

    def write(self, places: Places | None, node: Node) -> None:
        """Broadcast `node` to the flat `places`, or to all entries for None."""
        if places is None and node.shape == self.shape:
            self._change(None)
            self._restart(node)
            self.doubt = None
            return
        places = places_of(layout_of(self.shape)) if places is None else places
        if self.doubt is not None and np.unique(table_of(places)).size == math.prod(self.shape):
            self.doubt = None  # As in ``u[:] = result``, whatever it held is gone.
        self._use()
        self._change(places)
        if isinstance(places, Picked):
            if self._write_boxes(places, node):
                return
            places = places.table()
        if self._codes is None:
            self._tabulate()
        codes = np.empty(np.shape(places), np.int64)
        codes[...] = positions(node.shape) + (len(self._sources) << SHIFT)
        self._codes[places] = codes
        self._sources.append(node)
        self._whole = None

    def _tabulate(self) -> None:
        """Go over to a table of codes."""
        if self._boxes is None:
            self._sources, self._codes = [self._whole], positions(self.shape).ravel().copy()
            return
        self._sources = [piece.arg for _, piece in self._boxes]
        pieces = (piece._replace(arg=n) for n, (_, piece) in enumerate(self._boxes))
        self._codes, self._boxes = Rearrange(self.shape, tuple(pieces)).codes().ravel(), None

    def _write_boxes(self, places: Picked, node: Node) -> bool:
        """Write to a large store by boxes. False if that cannot be done, and nothing is written."""
        # Only a table can tell, entry by entry, whether a derivative reaches a transparent node.
        is_table = self._codes is not None or len(self._boxes or ()) > _MOST_BOXES
        if is_table or node.op.transparent or not is_large(self.shape):
            return False
        value = _broadcast(node, places.shape)
        new = [Piece(value, piece.source, piece.target) for piece in places.pieces]
        if not node.shape:
            new = [Piece(node, x, Strided(0, x.shape, (0,) * len(x.shape))) for _, x, _ in new]
        boxes = [piece.boxed(self.shape) for piece in new]
        if None in boxes:
            return False
        # ``a[key] += b`` ends by assigning the view to itself.
        is_symbolic = self._whole is not None and self._whole.value is None
        if is_symbolic and self._read_picked(places) is value:
            return True
        if self._boxes is None:
            everything = Strided.of(self.shape)
            self._boxes = [(whole(self.shape), Piece(self._whole, everything, everything))]
        for box, piece in filter(None, boxes):
            self._boxes = [
                (part, old.part(_relative(part, outer)))
                for outer, old in self._boxes
                for part in difference(outer, box)
            ]
            self._boxes.append((box, piece))
        self._whole = None
        return True

    def forget(self, mask: NDArray, unknown: Node) -> None:
        """Put the symbol `unknown` in the entries of the flat `mask`, which counts as no write."""
        boxes = covering(mask.reshape(self.shape), _MOST_BOXES) if is_large(self.shape) else None
        for box in boxes or ():
            view = Strided.of(self.shape, box)
            self.write(Picked(view.shape, [Piece(None, Strided.of(view.shape), view)]), unknown)
        if boxes is None:
            self.write(np.flatnonzero(mask), unknown)
        self._written, self._unknown = [], unknown

    def values_written(self) -> list[Node]:
        """What now stands in the entries that were written to."""
        return list(map(self.read, self._written))

    def written(self) -> Any:
        """A flat mask of the entries that were written to."""
        mask = np.zeros(self.shape, bool).ravel()
        for places in self._written:
            mask[... if places is None else table_of(places)] = True
        return mask


def _broadcast(node: Node, shape: Shape) -> Node:
    """`node` in this `shape`, as an assignment would broadcast it."""
    layout = layout_of(node.shape)
    extra = max(layout.ndim - len(shape), 0)
    if layout.shape[:extra] == (1,) * extra:
        layout = layout[(0,) * extra + (...,)]
    return Store(node).read(places_of(np.broadcast_to(layout, shape)))


def _relative(part: Box, box: Box) -> Box:
    """`part`, counted from the corner of `box`."""
    return tuple([(a - low, b - low) for (a, b), (low, _) in zip(part, box, strict=True)])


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
            self._restart(self._get())
            self._writes = current.get().writes

    def read(self, places: Places | None) -> Node:
        self._refresh()
        return super().read(places)

    def entry(self, place: int) -> Node:
        return self.read(place)

    def write(self, places: Places | None, node: Node) -> None:
        self._refresh()
        super().write(places, node)
        self._put(super().read(None))


def store_for(base: NDArray) -> Store:
    """A store with the entries of the plain array `base`, in their order in memory."""
    entries = base.ravel("K")
    # A large store needs the array's axes, for its slices to be boxes.
    if is_large(base.shape):
        entries = entries.reshape(base.shape[:: 1 if base.flags.c_contiguous else -1])
    return Store(constant(entries))


def new_overlay(base: NDArray) -> Store:
    """Make the store that holds the entries of `base` from now on, in their order in memory."""
    if id(base) in current.get().exposed:
        raise Untraceable(
            "it writes a traced value to an array that comes from code which is not traced. Take "
            "a copy of that array with np.array first"
        )
    store = store_for(base)
    current.get().overlays[id(base)] = base, store
    return store


def expose(values: Sequence[Any]) -> None:
    """Note the plain arrays among the arguments that the function passes to a library.

    The function holds these unwrapped, so it would read their memory and miss an overlay.
    """
    for base in (base_of(x) for x in values if type(x) is np.ndarray):
        current.get().exposed[id(base)] = base
