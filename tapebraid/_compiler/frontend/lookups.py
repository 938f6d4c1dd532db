"""Stand-ins for containers that can be searched or indexed by a symbolic number.

The items are grouped by their form, which is their structure with the shapes and dtypes in it. A
lookup branches on the group, and within that reads from arrays in which the items are stacked.
"""

import collections
import copy
from collections.abc import Hashable, Iterable, KeysView, Sequence
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_python
from tapebraid._compiler.array.store import Lens
from tapebraid._compiler.array.traced import NUMBERS, Traced, node_of
from tapebraid._compiler.frontend.scope import current_scope
from tapebraid._compiler.ir.recording import HasSideEffect, Untraceable, current
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.tables import searchsorted
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.primitives.gather import gather

_REAL = (int, float, np.integer, np.floating)
_WIDEST_RANGE = 2**18
"""Whole numbers that lie this close together are found by a table, and others by bisection."""
_LONGEST_SHAPE = 8
"""A tuple of more numbers than this is taken for data, and not for a shape or an index."""


def _is_symbolic(key: Any) -> bool:
    return type(key) is Traced and not key.shape and key.node.value is None


def _search(keys: Iterable[Any], key: Traced) -> tuple[list[Any], Array, Array]:
    """The numbers among `keys` in order, the position of `key` there, and whether it is found."""
    ordered = sorted(x for x in keys if isinstance(x, _REAL) and x == x)
    if not ordered:
        return ordered, 0, False
    table = np.array(ordered)
    with current.get().internal_arithmetic():
        if table.dtype.kind == key.dtype.kind == "i" and np.ptp(table) < _WIDEST_RANGE:
            every = np.searchsorted(table, np.arange(table[0], table[-1] + 1))
            position = gather(every, cast(key, np.int64) - table[0])
        else:
            position = searchsorted(table, key)
    return ordered, position, gather(table, position) == key


def _picked(items: Sequence[Any], position: Array) -> Any:
    """``items[position]``, for a symbolic `position` that is in range."""
    numbers: dict[Hashable, int] = {}
    groups = np.array([numbers.setdefault(_form(x), len(numbers)) for x in items])
    low, high = 0, len(numbers)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if gather(groups, position) < middle else (middle, high)
    is_member = groups == low
    row = position if is_member.all() else gather((np.cumsum(is_member) - 1).clip(0), position)
    return _stacked([items[i] for i in np.flatnonzero(is_member).tolist()], row)


def _form(x: Any) -> Any:
    """Equal for items that can be stacked. Anything but numbers and containers is a group alone."""
    kind, trace = type(x), current.get()
    if kind in (int, float) or (kind is bool and not trace.needs_truths):
        return float
    if kind is complex or isinstance(x, (np.number, np.bool_)):
        return kind
    if kind is Traced and x.scalar:
        return Traced, x.dtype, x.weak
    # An array that the function writes to must stay the very same object.
    if kind is Traced and x.memory not in trace.overlays and x.memory not in trace.originals:
        return (Traced, x.shape, x.dtype) if x.is_captured else id(x)
    if kind in (dict, _Dict):
        return dict, tuple(x), *map(_form, x.values())
    if kind is _List or (isinstance(x, tuple) and not hasattr(x, "__dict__")):
        return tuple if kind is _Tuple else kind, *map(_form, x)
    return x if kind is str else id(x)


def _stacked(items: Sequence[Any], row: Array) -> Any:
    """``items[row]`` for items of one form."""
    first, scope = items[0], current_scope.get()
    if all(x is first for x in items) or type(first) is str:
        return first
    if isinstance(first, tuple):
        parts = [_stacked(column, row) for column in zip(*items, strict=True)]
        return tuple.__new__(type(first), parts)
    if isinstance(first, list):
        return scope.watched(_List(_stacked(x, row) for x in zip(*items, strict=True)), first)
    if isinstance(first, dict):
        named = {key: _stacked([x[key] for x in items], row) for key in first}
        return scope.watched(type(first)(named), first)
    table = call(np.array, list(items))
    found = gather(table, row * (table.size // len(items)) + positions(table.shape[1:]))
    if type(first) is not Traced:
        return as_python(found) if type(first) in NUMBERS else found
    if first.scalar:
        return as_python(found) if first.weak else found
    node = node_of(found)
    return Traced(Lens(lambda: node, _refuse_write, table), None, table.ndim < 3)


def _refuse_write(*args: Any) -> NoReturn:
    raise Untraceable("it writes to an array that it has looked up. Take a .copy() first")


class _Searchable:
    """A container for which ``in`` takes a symbolic number."""

    __slots__ = ()

    def __contains__(self: Any, key: Any) -> bool:
        if _is_symbolic(key) and all(isinstance(x, (*_REAL, str)) or x is None for x in self):
            return bool(_search(self, key)[2])
        return bool(super().__contains__(key))  # type: ignore[misc]


class _Indexable(_Searchable):
    """A sequence that takes a symbolic integer as an index."""

    __slots__ = ()

    def __getitem__(self: Any, index: Any) -> Any:
        if not (_is_symbolic(index) and index.dtype.kind in "biu" and self):
            return super().__getitem__(index)  # type: ignore[misc]
        index = cast(index, np.int64)
        require((index >= -len(self)) & (index < len(self)))
        return _picked(list(self), np.where(index < 0, index + len(self), index))


class _List(_Indexable, list[Any]):
    pass


class _Tuple(_Indexable, tuple[Any, ...]):
    __slots__ = ()


def subscript(container: Any, index: Any) -> Any:
    """``container[index]``, also for a list of numbers that the function itself has made."""
    if type(container) in (list, tuple) and _is_symbolic(index) and all(map(_is_number, container)):
        container = _Tuple(container)
    return container[index]


def _is_number(x: Any) -> bool:
    return x.scalar if type(x) is Traced else type(x) in NUMBERS or isinstance(x, np.number)


class _Set(_Searchable, set[Any]):
    pass


class _FrozenSet(_Searchable, frozenset[Any]):
    pass


class _MissingKey(HasSideEffect, KeyError):
    """If the function does not catch it, this ends just one path, as a side effect does."""


class _Dict(_Searchable, dict[Any, Any]):
    def __getitem__(self, key: Any) -> Any:
        if not _is_symbolic(key):
            return super().__getitem__(key)
        keys, position, is_found = _search(self, key)
        if keys and not current.get().may_catch and type(self) is _Dict:
            require(is_found)
        elif not is_found:
            return self._missing(key)
        return _picked([dict.__getitem__(self, x) for x in keys], position)

    def _missing(self, key: Traced) -> Any:
        raise _MissingKey("it looks up a key that is not there")

    def get(self, key: Any, default: Any = None) -> Any:
        if not _is_symbolic(key):
            return super().get(key, default)
        keys, position, is_found = _search(self, key)
        values = [dict.__getitem__(self, x) for x in keys]
        if keys and isinstance(default, _REAL):  # If all are numbers, this needs no branch.
            return _picked([*values, default], np.where(is_found, position, len(keys)))
        return _picked(values, position) if is_found else default

    def keys(self) -> Any:
        return _Keys(self)


class _Keys(KeysView[Any]):
    def __reversed__(self) -> Any:
        return reversed(list(self))


class _DefaultDict(_Dict, collections.defaultdict[Any, Any]):
    def _missing(self, key: Traced) -> Any:
        raise Untraceable("it may add a key to a defaultdict. Look the key up with .get")


class _OrderedDict(_Dict, collections.OrderedDict[Any, Any]):
    pass


def container_like(value: Any) -> Any:
    """A container of the same kind as the mutable `value`, to be filled with its stand-ins."""
    kind = type(value)
    if kind is list:
        return _List()
    if current.get().symbolic and kind in _KEYED and _has_numbers(value):
        factory = [value.default_factory] if kind is collections.defaultdict else []
        return _KEYED[kind](*factory)
    return copy.copy(value)


_KEYED: dict[type, Any] = {
    dict: _Dict,
    set: _Set,
    collections.defaultdict: _DefaultDict,
    collections.OrderedDict: _OrderedDict,
}


def _has_numbers(keys: Any) -> bool:
    return not keys or any(isinstance(x, _REAL) for x in keys)


def searchable(members: frozenset[Any]) -> frozenset[Any]:
    return _FrozenSet(members) if current.get().symbolic else members


class TupleLookups:
    """Inside a ``with`` block, this says whether tuples take a symbolic index.

    A subclass of tuple is not understood everywhere that a tuple is, for instance as an index. So
    at first only long tuples of numbers get one. If the trace then needs the value of a symbol,
    and `has_plain` says that it has met other tuples, it is worth a second attempt with `all`.
    """

    def __init__(self) -> None:
        self.all = self.has_plain = False

    def __enter__(self) -> "TupleLookups":
        self._token = _tuple_lookups.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _tuple_lookups.reset(self._token)


_tuple_lookups: ContextVar[TupleLookups] = ContextVar("tuple_lookups")


def indexable(items: tuple[Any, ...]) -> tuple[Any, ...]:
    """`items`, as a tuple that takes a symbolic index if `TupleLookups` asks for that."""
    lookups = _tuple_lookups.get(None)
    if lookups is None or type(items) is not tuple or not current.get().symbolic:
        return items
    if lookups.all or (len(items) > _LONGEST_SHAPE and all(isinstance(x, _REAL) for x in items)):
        return _Tuple(items)
    lookups.has_plain |= len(items) > 1
    return items
