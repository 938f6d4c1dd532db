"""Reads and writes a store at traced positions, and views such as ``u[i]`` that have one.

They go straight to the store behind an array. So in a loop over entries, ``u[i][j]`` costs no more
than ``u[i, j]``, and neither passes over the whole of `u`.
"""

from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.places import (
    Places,
    as_view,
    base_of,
    layout_in,
    places_of,
    strided,
    table_of,
)
from tapebraid._compiler.array.store import Lens, Store, new_overlay, store_for
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.ir.boxes import Strided
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.primitives.gather import Gather, put


class Located(NamedTuple):
    """Where the entries of an array lie: at ``shift + view`` in the memory of `owner`."""

    owner: Store | NDArray
    """A store, or a plain array that may get an overlay."""
    view: Strided
    shift: Array
    is_writable: bool

    def _store(self) -> Store | None:
        if isinstance(self.owner, Store):
            return self.owner
        return current.get().overlays.get(id(self.owner), (None, None))[1]

    def _entries(self) -> Array:
        store: Any = self._store() or store_for(self.owner)  # type: ignore[arg-type]
        return Traced(Store(store.read(None)))

    def read(self, places: Array) -> Node:
        """The entries at ``shift + places``."""
        index = self.shift + places
        return node_of(bind(Gather(), [self._entries(), index], np.shape(index), self.owner.dtype))

    def write(self, places: Array, values: Array) -> None:
        """Broadcast `values` to the entries at ``shift + places``, which must be distinct."""
        trace, store = current.get(), self._store()
        if not self.is_writable:
            raise ValueError("assignment destination is read-only")
        # An array that this call has already filled holds no record of earlier ones.
        is_lasting = id(self.owner) in trace.captured and not trace.loop_depth
        if is_lasting and not (store and store.written().all()):
            raise Untraceable("it keeps a record in an array that outlasts the call")
        index, extra = self.shift + places, np.ndim(values) - np.ndim(places)
        if extra > 0 and np.shape(values)[:extra] == (1,) * extra:
            values = np.reshape(values, np.shape(values)[extra:])
        new = node_of(put(self._entries(), index, values))
        (store or new_overlay(Traced(None, self.owner)._before_writing())).write(None, new)
        trace.writes += 1


def located(x: Traced) -> Located:
    store, layout = x._store, x._view
    if not x.size:
        return Located(store or layout, Strided.of(x.shape), 0, True)
    if store is None:
        base = base_of(layout)
        if base.flags.forc and base.dtype == layout.dtype:
            return Located(base, strided(layout_in(base, layout)), 0, layout.flags.writeable)
        return Located(Store(x.node), Strided.of(x.shape), 0, False)
    if not isinstance(store, ShiftedView):
        return Located(store, Strided.of(x.shape) if layout is None else strided(layout), 0, True)
    if layout is None:
        return store.located
    view = as_view(store.positions(places_of(layout)))
    if view is None:
        return Located(store, strided(layout), 0, True)
    return store.located._replace(view=view)


class ShiftedView(Lens):
    """A view of the array `whole` that lies at a traced position."""

    __slots__ = ("located",)

    def __init__(self, where: Located, whole: Traced) -> None:
        self.located, self.whole = where, whole
        self.shape, self.dtype = where.view.shape, whole.dtype
        self._aliases = self.doubt = self.refusal = None

    def positions(self, places: Places | None) -> Any:
        """Where some of its entries lie in the owner, before the shift."""
        table = self.located.view.table()
        return table[()] if places is None else table.ravel()[table_of(places)]

    def read(self, places: Places | None) -> Node:
        return self.located.read(self.positions(places))

    def write(self, places: Places | None, node: Node) -> None:
        self.located.write(self.positions(places), traced(node))
