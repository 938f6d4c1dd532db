"""Gives a variable one form for the values that it has on several paths, or in several iterations.

The variable then holds new arrays. NumPy would have made each the very array that it was on the
path taken, so it is noted which others they may share their memory with.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from types import CodeType
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.array.convert import is_weak
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.store import Store
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.snapshots import (
    Owner,
    SavedState,
    for_writing,
    overlay_of,
    owner_of,
)
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array, DType, Shape
from tapebraid._compiler.numpy.python import types_of
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._vectors.static import is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten


class MayAlias(Untraceable):
    """The function depends on which array a variable is, after the `block` with this code."""

    def __init__(self, block: CodeType | None) -> None:
        super().__init__(
            "it gives an array or a list another name in a loop or a branch that depends on the "
            "state or the time, and then changes it under one name and uses it under the other. "
            "Take a copy"
        )
        self.block = block


class LeafForm(NamedTuple):
    """The type of a number or an array, with those marks of a `Traced` that hold on all paths."""

    shape: Shape
    dtype: DType
    weak: bool
    lenient: bool
    layout_known: bool
    is_array: bool
    """Whether it can be changed in place, as an array of shape () can and a number cannot."""
    types: frozenset[type]
    """Those that it has in Python, on any path."""

    @staticmethod
    def of(x: Array) -> "LeafForm":
        array = x if type(x) is Traced else np.asarray(x)
        layout = x.layout if type(x) is Traced else array
        is_known = array.ndim < 2 or (is_in_rows(x) and layout.flags.c_contiguous)
        is_array = not x.scalar if type(x) is Traced else isinstance(x, np.ndarray)
        is_lenient = getattr(x, "lenient", True)
        marks = is_weak(x), is_lenient, is_known, is_array
        return LeafForm(array.shape, array.dtype, *marks, types_of(x))

    def unified(self, other: "LeafForm") -> "LeafForm":
        """The form that can hold both. A number may be promoted, as from 0 to a float."""
        a, b = sorted((self, other), key=lambda x: ("biufc".index(x.dtype.kind), not x.weak))
        is_widened = a.dtype.kind in "iu" and b.dtype.kind in "fc"
        is_promoted = not a.shape and a.dtype.kind != "b" and (a.weak or is_widened)
        if a.shape != b.shape or not (a.dtype == b.dtype or is_promoted):
            raise Untraceable(_differing(f"{a.dtype}{list(a.shape)} and {b.dtype}{list(b.shape)}"))
        marks = (x and y for x, y in zip(a[2:-1], b[2:-1], strict=True))
        return LeafForm._make([a.shape, b.dtype, *marks, a.types | b.types])

    def node(self, x: Array) -> Node:
        """`x` in this form. A number of Python's must lose nothing by taking a narrower type."""
        old, new = node_of(x), node_of(cast(x, self.dtype))
        is_kept = old.value is not None and np.array_equal(old.value, new.value)
        if not (np.can_cast(old.dtype, self.dtype) or is_kept):
            raise Untraceable(_differing(f"{old.dtype} and {self.dtype}"))
        return new

    def value(self, node: Node) -> Array:
        if self.is_array and not self.shape:
            return Traced(Store(node))
        x = traced(node, weak=self.weak)
        if type(x) is Traced:
            x.lenient, x.layout_known = self.weak and self.lenient, self.layout_known
            if len(self.types) > 1:
                current.get().possible_types[node] = self.types
            current_log.get().has_joined_truths |= self.weak and self.dtype == bool
        return x


def _differing(what: str) -> str:
    return (
        f"a variable holds {what}, in different iterations of a loop or on different sides of a "
        "branch. Give it one shape and type"
    )


class VariableForm(NamedTuple):
    """The form of a number, an array or a nest of them."""

    structure: Structure
    leaves: tuple[LeafForm, ...]

    @staticmethod
    def of(value: Tree) -> "VariableForm":
        leaves, structure = flatten(value, is_setting)
        return VariableForm(structure, tuple(map(LeafForm.of, leaves)))

    def unified(self, other: "VariableForm") -> "VariableForm":
        if self.structure != other.structure:
            raise Untraceable(_differing("different kinds of object"))
        return VariableForm(self.structure, tuple(map(LeafForm.unified, self.leaves, other.leaves)))

    def nodes(self, value: Tree) -> list[Node]:
        return list(map(LeafForm.node, self.leaves, self.structure.leaves(value)))

    def owners(self, value: Tree) -> list[Owner | None]:
        """The memory of each leaf of `value`; None for a number."""
        pairs = zip(self.structure.leaves(value), self.leaves, strict=True)
        return [owner_of(x) if leaf.is_array else None for x, leaf in pairs]

    def value(self, nodes: Iterable[Node]) -> Tree:
        """The value that has the next of `nodes` as its leaves."""
        return self.structure.build(list(map(LeafForm.value, self.leaves, nodes)))


def keep_unchanged(values: Iterable[Tree]) -> None:
    """Require that no container in `values` changes from now on, for it may have a second name."""
    if nested := [x for x in values if Structure.of(x, is_setting).children]:
        log = current_log.get()
        log.unchanging.append((SavedState(nested, in_scope=False), log.block))


def require_unchanged() -> None:
    """At the end of a run, test what `keep_unchanged` has been given."""
    kept, current_log.get().unchanging = current_log.get().unchanging, []
    for snapshot, block in kept:
        if not snapshot.are_slots_unchanged():
            raise MayAlias(block)


class Aliases:
    """Collects which of some arrays, known by their numbers, may be the same as others."""

    def __init__(self) -> None:
        self._pairs: set[tuple[int, int]] = set()
        self._others: dict[tuple[int, int], Owner] = {}
        """By the number of an array and the id of an owner, that owner."""

    def __len__(self) -> int:
        return len(self._pairs) + len(self._others)

    def note(self, owners: Sequence[Owner | None], lasting: SavedState | None = None) -> None:
        """Add what holds if the arrays have these `owners`.

        Of other arrays, only those count that are in the snapshot `lasting`, if that is given.
        """
        stores = [None if x is None else overlay_of(x) for x in owners]
        for i, (owner, store) in enumerate(zip(owners, stores, strict=True)):
            if owner is None:
                continue
            near = store.aliases if store else []
            same = (j for j in range(i) if owners[j] is owner or any(stores[j] is x for x in near))
            self._pairs.update((j, i) for j in same)
            for other in (owner, *near):
                if lasting is None or lasting.has(other) or _is_untouchable(other):
                    self._others[i, id(other)] = other

    def link(self, owners: Sequence[Owner | None]) -> None:
        """Tell the stores of new arrays, which have these `owners`, what has been noted."""
        reason = partial(MayAlias, current_log.get().block)
        for i, j in self._pairs:
            if owners[i] is not None and owners[j] is not None:
                for_writing(owners[i]).may_alias(for_writing(owners[j]), reason)
        for (i, _), other in self._others.items():
            if owners[i] is None:  # A later iteration has made it a number.
                continue
            store = for_writing(owners[i])
            if id(other) in current.get().originals:
                raise reason()
            if _is_untouchable(other):
                store.refusal = reason
            if isinstance(other, Store) or not _is_untouchable(other):
                store.may_alias(for_writing(other), reason)


def _is_untouchable(owner: Owner) -> bool:
    """Whether a write to `owner` could not be followed, if it came through another store."""
    if isinstance(owner, Store):
        return owner.refusal is not None
    return id(owner) in current.get().captured or id(owner) in current.get().exposed
