"""Tells a work array, which a function fills before it reads it, from a memory between calls."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from tapebraid._compiler.array.store import store_for
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.frontend.counters import has_unseen_paths
from tapebraid._compiler.frontend.refusals import Variable, remembers
from tapebraid._compiler.frontend.scope import Key, Scope
from tapebraid._compiler.ir.core import Node, constant, placeholder
from tapebraid._compiler.ir.graph import ancestors, rewritten
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.transforms.taint import keeps_nan, tainted

_HARMLESS = 0.75
"""Stands in a stale entry that has no effect. Most functions have a finite slope there."""


class ScratchArrays:
    """Handles the arrays that outlast the call and that the function writes to.

    Each run happens inside a ``with`` block, which restores those arrays afterwards. Using one as a
    work buffer is harmless, but using it as a memory between calls cannot be traced. To tell the
    two apart, the function is run again, with an unknown symbol in every entry that it has written.
    Such an entry is called stale. If it has an effect on a result, the function remembers.

    That effect is traced entry by entry, which cannot be done through a loop. If a loop may have
    overwritten a stale entry, the entry is made NaN, and a NaN in a result counts as a fault.

    Attributes
    ----------
    suspect : Variable or None
        The array whose stale entries are NaN.
    left_out : dict
        The arrays in which something builds up from call to call, without an effect on the result.
    """

    def __init__(self, recorded: Recording) -> None:
        self._recorded = recorded
        self._written: dict[int, Any] = {}
        """By the id of an array, a mask of the entries in its memory that were written to."""
        self._forgotten: dict[int, tuple[Any, Node]] = {}
        """That mask after the earlier runs, and the symbol that stands in those entries."""
        self._left: dict[int, list[Node]] = {}
        """The values that the last runs have left in each array."""
        self._variables: dict[int, Variable] = {}
        self.suspect: Variable | None = None
        self.left_out: dict[Key, Variable] = {}

    def note_names(self, scope: Scope) -> None:
        """Keep the names of the arrays that the run in `scope` has written to, for messages."""
        for key in self._recorded.originals.keys() - self._variables.keys():
            if key in scope.array_names:
                self._variables[key] = scope.variable(scope.array_names[key])

    def resolved(self, outputs: list[Node]) -> list[Node]:
        """The results and the fault with no unknown symbol left, or `Untraceable`."""
        left = [node for nodes in self._left.values() for node in nodes]
        used = set(ancestors([*outputs, *left])) if self._forgotten else set()
        values = {}
        for key, (_, symbol) in self._forgotten.items():
            if symbol in used:
                value = np.nan if self._is_suspect(key, symbol, outputs) else _HARMLESS
                values[symbol] = constant(np.array(value).astype(symbol.dtype))
        if not values:
            return outputs
        sensitive = self._recorded.sensitive
        nodes = rewritten([*outputs, *map(node_of, sensitive)], lambda x, _: values.get(x))
        *results, fault = nodes[: len(outputs)]
        sensitive[:] = map(traced, nodes[len(outputs) :])
        if self.suspect is not None:
            found = (np.any(np.isnan(traced(x))) for x in results)
            fault = node_of(reduce(np.logical_or, found, traced(fault)))
        return [*results, fault]

    def _is_suspect(self, key: int, symbol: Node, outputs: Sequence[Node]) -> bool:
        """Whether only a loop can keep the stale entries of this array out of the `outputs`.

        Raises `Untraceable` if they may have an effect in any other way.
        """
        variable, count = self._variables.get(key, Variable("a work array", None)), len(outputs)
        masks = tainted([symbol], [*outputs, *self._left[key]], through_loops=False)
        results, left = masks[:count], masks[count:]
        # If all that is written builds on old entries, keeping a record is the array's purpose.
        is_record = bool(left) and all(x.all() for x in left)
        if is_record or any(map(np.any, results)) or has_unseen_paths(self._recorded, outputs[-1]):
            raise remembers(variable)
        if any(map(np.any, left)):
            self.left_out[key, ""] = variable
        if not any(map(np.any, tainted([symbol], outputs))):
            return False
        if not keeps_nan([symbol], outputs):
            raise remembers(variable)
        self.suspect = variable
        return True

    def forget(self) -> bool:
        """Make the entries written so far unknown in later runs. Returns whether any are new."""
        before = sum(np.count_nonzero(mask) for mask, _ in self._forgotten.values())
        if sum(map(np.count_nonzero, self._written.values())) == before:
            return False
        for key, written in self._written.items():
            self._forgotten[key] = written, placeholder((), self._recorded.captured[key].dtype)
        self._left = {key: [] for key in self._forgotten}
        return True

    def __enter__(self) -> None:
        self._recorded.overlays = {}
        for key, forgotten in self._forgotten.items():
            array = self._recorded.captured[key]
            (store := store_for(array)).forget(*forgotten)
            self._recorded.overlays[key] = array, store

    def __exit__(self, *exception: Any) -> None:
        recorded = self._recorded
        for key in self._forgotten:
            self._left[key] += recorded.overlays[key][1].values_written()
        for key, original in recorded.originals.items():
            array = recorded.captured[key]
            now, first = array.ravel("K"), original.ravel("K")
            written = (now != first) & ((now == now) | (first == first))
            if key in recorded.overlays:
                written |= recorded.overlays[key][1].written()
            if written.any():
                self._written[key] = written | self._written.get(key, False)
            array[...] = original
