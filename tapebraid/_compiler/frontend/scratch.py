"""Tells a work array, which a function fills before it reads it, from a memory between calls."""

from typing import Any

from tapebraid._compiler.array.store import store_for
from tapebraid._compiler.ir.core import Node, placeholder
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.recording import Recording, Untraceable


class ScratchArrays:
    """Handles the arrays that outlast the call and that the function writes to.

    Each run happens inside a ``with`` block, which restores those arrays afterwards. Using one as a
    work buffer is harmless, but using it as a memory between calls cannot be traced. To tell the
    two apart, the function is run a second time, with an unknown symbol in every entry that the
    first run wrote. If that symbol reaches a result, the function remembers.
    """

    def __init__(self, recorded: Recording) -> None:
        self._recorded = recorded
        self._written: dict[int, Any] = {}
        """By the id of an array, a mask of the entries in its memory that were written to."""
        self._forgotten: dict[int, tuple[Any, Node]] = {}
        """That mask after the first run, and the symbol that stands in those entries."""
        self._left: list[Node] = []
        """The values that the second run has left in the arrays."""

    def resolved(self, outputs: list[Node]) -> list[Node]:
        """The `outputs` of the second run, or `Untraceable` if the function remembers."""
        unknown = {symbol for _, symbol in self._forgotten.values()}
        if unknown and not unknown.isdisjoint(ancestors([*outputs, *self._left])):
            raise Untraceable(
                "it keeps state from call to call: it reads entries of an array that an earlier "
                "call wrote. Make them part of the state, or fill the array before it is read"
            )
        return outputs

    def forget(self) -> bool:
        """Make the entries written so far unknown in later runs. Returns whether there are any."""
        for key, written in self._written.items():
            self._forgotten[key] = written, placeholder((), self._recorded.captured[key].dtype)
        return bool(self._written)

    def __enter__(self) -> None:
        self._recorded.overlays = {}
        for key, forgotten in self._forgotten.items():
            array = self._recorded.captured[key]
            (store := store_for(array)).forget(*forgotten)
            self._recorded.overlays[key] = array, store

    def __exit__(self, *exception: Any) -> None:
        recorded = self._recorded
        for key in self._forgotten:
            self._left += recorded.overlays[key][1].values_written()
        for key, original in recorded.originals.items():
            array = recorded.captured[key]
            now, first = array.ravel("K"), original.ravel("K")
            written = (now != first) & ((now == now) | (first == first))
            if key in recorded.overlays:
                written |= recorded.overlays[key][1].written()
            if written.any():
                self._written[key] = written | self._written.get(key, False)
            array[...] = original
