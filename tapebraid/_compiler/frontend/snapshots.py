"""Saves all that a block of the user's code can change, so that the block can be run again.

That is what can be reached from its variables and from the scope: the **slots** of closure cells,
containers and objects, and the **memories** of arrays.
"""

import collections
import operator
import random
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.places import Places, base_of
from tapebraid._compiler.array.store import Lens, Store, new_overlay, store_for
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.frontend.cache_guards import ATOMS
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.frontend.libraries import ModuleProxy
from tapebraid._compiler.frontend.scope import Namespace, Wrapper, current_scope, is_own_tuple
from tapebraid._compiler.ir.locations import is_library
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import NDArray, Shape


class Absent(Enum):
    """What a slot holds in place of a value."""

    UNBOUND = "it has not been assigned"
    DEAD = "it will not be read before it is assigned again"


Slot = tuple[int, Any]
"""The id of a cell or a container, and a key in it."""

Owner = Store | NDArray
"""The memory behind an array: a store, or a plain array with its overlay if it has one."""

_UNCHANGING = (np.generic, np.dtype, np.ufunc, Enum, type, ModuleType, ModuleProxy)
_HOLDERS = (CellType, dict, list, collections.deque, set)
_STREAMS = (Iterator, random.Random, np.random.RandomState, np.random.Generator)
_MOST_HOLDERS = 20_000
_IN_BLOCK = "in a loop or a branch that depends on the state or the time"


def owner_of(x: Traced | NDArray) -> Owner:
    while type(x) is Traced and isinstance(x._store, Lens):
        x = x._store.whole
    return x._store or base_of(x._view) if isinstance(x, Traced) else base_of(x)


def overlay_of(owner: Owner) -> Store | None:
    """The store that holds the entries of `owner`, if one does."""
    if isinstance(owner, Store):
        return owner
    store: Store | None = current.get().overlays.get(id(owner), (None, None))[1]
    return store


def for_reading(owner: Any) -> Store:
    return overlay_of(owner) or store_for(owner)


def for_writing(owner: Any) -> Store:
    current.get().writes += 1
    return overlay_of(owner) or new_overlay(Traced(None, owner)._before_writing())


def _contents(holder: Any) -> dict[Any, Any]:
    if type(holder) is CellType:
        try:
            return {None: holder.cell_contents}
        except ValueError:
            return {}
    if isinstance(holder, (dict, set)):
        return dict.copy(holder) if isinstance(holder, dict) else dict.fromkeys(holder)
    return dict(enumerate(holder))


def _refill(holder: Any, contents: dict[Any, Any]) -> None:
    """The inverse of `_contents`."""
    if type(holder) is not CellType:
        holder.clear()
        holder.update(contents) if hasattr(holder, "update") else holder.extend(contents.values())
    elif contents:
        holder.cell_contents = contents[None]
    elif _contents(holder):
        del holder.cell_contents


def _first_contents(watch: Any) -> dict[Any, Any]:
    """The `_contents` that the scope has given the stand-in for a cell or a container."""
    items, twin = watch.first, watch.twin
    if isinstance(twin, dict):
        return dict(zip(items, items[len(items) // 2 :], strict=False))
    return _contents(
        CellType(*items)
        if type(twin) is CellType
        else set(items)
        if isinstance(twin, set)
        else items
    )


def _is_same(a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    return len(a) == len(b) and all(key in b and b[key] is value for key, value in a.items())


def _is_reordered(holder: Any, old: dict[Any, Any], now: dict[Any, Any]) -> bool:
    """Whether `holder` is a dict whose `old` keys no longer come first, in their old order."""
    return isinstance(holder, dict) and not all(map(operator.is_, old, now))


def _saved(owner: Any) -> Owner:
    store = overlay_of(owner)
    return owner.copy("K") if store is None else store.saved()


def _load(owner: Any, saved: Owner) -> None:
    """An overlay is kept, even for entries that were saved without one, as others may alias it."""
    store = overlay_of(owner)
    if not isinstance(saved, Store) and owner.flags.writeable:
        owner[...] = saved
    if store is not None:
        store.restore(saved if isinstance(saved, Store) else store_for(owner))


class Changes(NamedTuple):
    """How the state differs from a snapshot."""

    slots: dict[Slot, Any]
    memories: dict[int, Owner]
    """By the id of the owner, its saved state."""
    places: dict[int, list[Places | None]]
    """Likewise, where it was written to. None stands for all entries."""


class SavedState:
    """The state that can be reached from `roots`, and with `in_scope` from the user's globals."""

    def __init__(self, roots: Iterable[Any], *, in_scope: bool = True) -> None:
        self._holders: dict[int, tuple[Any, dict[Any, Any]]] = {}
        self._memories: dict[int, tuple[Owner, Owner]] = {}
        self._shapes: list[tuple[Traced, Shape]] = []
        self._unwrapped: set[int] = set()
        """The memories that something reads directly, such as a sparse matrix. No overlay helps."""
        self._in_scope, self._seen = in_scope, dict[int, Any]()
        scope, trace = current_scope.get(), current.get()
        if in_scope:
            roots = [*roots, *scope._names.values(), *(watch.twin for watch in scope._watches)]
            for key in trace.originals:
                self._memories[key] = trace.captured[key], _saved(trace.captured[key])
        self.result = CellType(Absent.DEAD)
        """A slot for the value of the block."""
        self._search([self.result, *roots])

    def _search(self, pending: list[Any]) -> None:
        scope, captured = current_scope.get(), current.get().captured
        while pending:
            value = pending.pop()
            kind = type(value)
            if kind in ATOMS or id(value) in self._seen or issubclass(kind, _UNCHANGING):
                continue
            self._seen[id(value)] = value
            if kind is Traced or (issubclass(kind, np.ndarray) and not value.dtype.hasobject):
                if not getattr(value, "scalar", False):
                    key = id(owner := owner_of(value))
                    if key not in captured and key not in self._memories:
                        self._memories[key] = owner, _saved(owner)
                    if kind is Traced:
                        self._shapes.append((value, value.shape))
                    else:
                        self._unwrapped.add(key)
            elif issubclass(kind, _HOLDERS):
                self._holders[id(value)] = value, (contents := _contents(value))
                pending += (value.assigned() if kind is Namespace else contents).values()
                if kind is not Namespace and not scope.is_stand_in(value):
                    pending.append(getattr(value, "__dict__", None))
                if len(self._holders) > _MOST_HOLDERS:
                    raise Untraceable("it has too many lists and objects at hand")
            elif not scope.is_stand_in(value):
                pending += _parts(value)

    def _add_newly_met(self) -> None:
        """Add what the scope has met since, as it was when it was met."""
        scope, trace = current_scope.get(), current.get()
        for names in scope._names.values():
            own = {key: x for key, x in names.items() if key.startswith("__")}
            self._holders.setdefault(id(names), (names, own))
        for watch in scope._watches:
            if id(watch.twin) not in self._holders:
                self._holders[id(watch.twin)] = watch.twin, _first_contents(watch)
        for key, original in trace.originals.items():
            self._memories.setdefault(key, (trace.captured[key], original))

    def owner(self, key: int) -> Owner:
        return self._memories[key][0]

    def has(self, owner: Owner) -> bool:
        """Whether `owner` is one of its memories, or the overlay of one."""
        return any(x is owner or overlay_of(x) is owner for x, _ in self._memories.values())

    def value(self, slot: Slot) -> Any:
        """What `slot` holds now."""
        holder, key = self._holders[slot[0]][0], slot[1]
        default = holder.read if type(holder) is Namespace else {}
        return _contents(holder).get(key, default.get(key, Absent.UNBOUND))

    def may_be_probed(self, slot: Slot) -> bool:
        """Whether the user's code may have found `slot` empty and gone on, as `dict.get` does."""
        holder = self._holders[slot[0]][0]
        if type(holder) is Namespace:
            return (id(holder.holder), slot[1]) in current_log.get().read
        return type(holder) is not CellType or current.get().may_catch

    def assign(self, slot: Slot, value: Any) -> None:
        holder = self._holders[slot[0]][0]
        contents = _contents(holder) | {slot[1]: value}
        _refill(holder, {key: x for key, x in contents.items() if x is not Absent.UNBOUND})

    def changes(self) -> Changes:
        if self._in_scope:
            self._add_newly_met()
        if any(x.shape != shape for x, shape in self._shapes):
            raise Untraceable(f"it assigns to the shape of an array, {_IN_BLOCK}. Use reshape")
        found = Changes({}, {}, {})
        for number, (holder, old) in self._holders.items():
            if _is_reordered(holder, old, now := _contents(holder)):
                raise Untraceable(f"it takes a key from a dict, or moves one, {_IN_BLOCK}")
            if _is_same(old, now):
                continue
            if (
                len(now) != len(old)
                and type(holder) is not CellType
                and not isinstance(holder, dict)
            ):
                raise Untraceable(
                    f"it adds to a list or a set, or takes from one, {_IN_BLOCK}. Fill an array "
                    "instead"
                )
            for key in old | now:
                if (value := now.get(key, Absent.UNBOUND)) is not old.get(key, Absent.UNBOUND):
                    found.slots[number, key] = value
        for number, (owner, saved) in self._memories.items():
            store, before = overlay_of(owner), saved if isinstance(saved, Store) else None
            places = [] if store is None else store.writes_since(before)
            if not isinstance(owner, Store) and not isinstance(saved, Store):
                new, first = (x.ravel("K").view(np.uint8) for x in (owner, saved))
                differs = np.unique(np.flatnonzero(new != first) // owner.itemsize)
                places += [differs] if differs.size else []
                if differs.size and number in self._unwrapped:
                    raise Untraceable(f"it changes an array of a library's object, {_IN_BLOCK}")
            if places or (store and store.doubt != (before and before.doubt)):
                found.memories[number], found.places[number] = _saved(owner), places
        return found

    def restore(self, changes: Changes | None = None) -> None:
        """Go back to the snapshot, and then make the `changes` again."""
        if self._in_scope:
            self._add_newly_met()
        for holder, contents in self._holders.values():
            now = _contents(holder)
            if not _is_same(contents, now) or _is_reordered(holder, contents, now):
                _refill(holder, contents)
        for x, shape in self._shapes:
            if x.shape != shape:
                x.shape = shape
        for number, (owner, saved) in self._memories.items():
            _load(owner, changes.memories.get(number, saved) if changes else saved)
        for slot, value in changes.slots.items() if changes else ():
            self.assign(slot, value)
        current.get().writes += 1

    def are_slots_unchanged(self) -> bool:
        return all(_is_same(old, _contents(holder)) for holder, old in self._holders.values())


def _parts(value: Any) -> list[Any]:
    """What a `value` refers to that has been made during this run, and is no container."""
    kind = type(value)
    if issubclass(kind, (tuple, frozenset)):
        return [] if is_own_tuple(value) else list(value)
    if kind is FunctionType:
        is_theirs = is_library(value.__globals__.get("__name__"))
        own = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return [] if is_theirs else own
    if issubclass(kind, Wrapper):  # Such as a cache around a function of the user's
        return [getattr(value._real, "__wrapped__", None)]
    if kind in (MethodType, BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if kind is partial:
        return [value.func, value.args, value.keywords]
    is_hidden = hasattr(kind, "__setitem__") or bool(getattr(kind, "__slots__", None))
    if isinstance(value, _STREAMS) or (is_hidden and not hasattr(value, "__dict__")):
        raise Untraceable(
            f"it uses a {kind.__name__}, whose changes a trace cannot follow, {_IN_BLOCK}"
        )
    return [getattr(value, "__dict__", None)]
