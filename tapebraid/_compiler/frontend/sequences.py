"""Describes what a ``for`` runs over by a count and a formula for its items, where it can."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, ValuesView
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_python, is_weak
from tapebraid._compiler.array.traced import Traced, is_plain, node_of, plain
from tapebraid._compiler.frontend.environment import current_log
from tapebraid._compiler.ir.core import INPUT
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.recording import Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.python import types_of
from tapebraid._compiler.primitives.integers import constant_difference

_PASSIVE = (Sequence, Set, Mapping, ValuesView, np.ndarray, np.integer)


class Indexed(NamedTuple):
    length: Array | None
    """None if it has no end."""
    item: Callable[[Array], Any]


class Deferred(NamedTuple):
    """A call such as ``range(n)`` that has not been made, because its arguments may be symbolic."""

    function: Any
    args: tuple[Any, ...]
    options: dict[str, Any]


def deferred(function: Any, /, *args: Any, **options: Any) -> Any:
    """What stands for ``function(*args, **options)`` at the head of a ``for``."""
    call = Deferred(function, args, options)
    return call if any(function is known for known in _FORMULAS) else iterable(call)


def iterable(sequence: Any) -> Any:
    """`sequence` as Python would have it."""
    if type(sequence) is not Deferred:
        return sequence
    return sequence.function(*map(iterable, sequence.args), **sequence.options)


def items_of(sequence: Any) -> Any:
    """Like `iterable`, but also for a known count from a symbolic start, as in range(i, i + 3)."""
    numbers = (x for x in sources(sequence) if type(x) is Traced and x.scalar)
    if type(sequence) is Deferred and any(x.node.value is None for x in numbers):
        with suppress(TypeError, ValueError):
            count, item = indexed(sequence)
            if type(count) is int:
                return map(item, range(count))
    return iterable(sequence)


def sources(sequence: Any) -> list[Any]:
    """What the items of `sequence` are taken from."""
    if type(sequence) is not Deferred:
        return [sequence]
    return [x for arg in sequence.args for x in sources(arg)]


def is_passive(sequence: Any) -> bool:
    """Whether `sequence` has an end, and taking an item from it has no effect."""
    if type(sequence) is not Deferred:
        return type(sequence) is Traced or isinstance(sequence, _PASSIVE)
    args = [x for x in sequence.args if type(x) is not int]
    return sequence.function is not itertools.count and all(map(is_passive, args))


def indexed(sequence: Any) -> Indexed:
    """`sequence` by a formula, or a `TypeError` or a `ValueError` if it has none."""
    kind = type(sequence)
    if kind is Deferred:
        return _FORMULAS[sequence.function](*sequence.args, **sequence.options)
    if kind is range:
        return _range(sequence.start, sequence.stop, sequence.step)
    if kind is Traced:
        return Indexed(len(sequence), sequence.__getitem__)
    if not isinstance(sequence, (list, tuple)):
        raise TypeError(f"A {kind.__name__} cannot be indexed")
    items = list(sequence)
    count, item = _table(items)

    def item_if_unchanged(k: Array) -> Any:
        if len(sequence) != len(items) or not all(map(operator.is_, sequence, items)):
            raise Untraceable("it changes a list in a loop over that list")
        return item(k)

    return Indexed(count, item_if_unchanged)


def _table(items: list[Any]) -> Indexed:
    """The `items`, which have to be numbers or tuples of them."""
    if items and all(type(x) is tuple and x for x in items):
        return _zip(*zip(*items, strict=True))
    if not all(
        x.scalar if type(x) is Traced else isinstance(x, (int, float, np.number)) for x in items
    ):
        raise TypeError("Only numbers can be put in a table")
    table, are_weak = XP.array(items), all(map(is_weak, items))
    types = frozenset[type]().union(*map(types_of, items))
    if len(types) > 1 and not types <= {int, float, np.int64, np.float64}:
        raise TypeError("One type would change the arithmetic of some of the numbers")

    def item(k: Array) -> Array:
        x = as_python(table[k]) if are_weak else table[k]
        if len(types) > 1:
            current.get().possible_types[node_of(x)] = types
        return x

    return Indexed(len(items), item)


def _integer(x: Array) -> Array:
    if is_plain(x := plain(x)):
        return operator.index(x)
    inputs = {node for node in ancestors([x.node]) if node.op is INPUT}
    if x.shape or x.dtype.kind not in "iu" or inputs <= current_log.get().fixable:
        raise TypeError("This count has to be known")
    return as_python(x.astype(np.int64))


def _range(*args: Array) -> Indexed:
    start, stop, step = map(_integer, (*[0] * (len(args) == 1), *args, *[1] * (len(args) < 3)))
    if type(step) is Traced:
        raise TypeError("The step of a range has to be known")
    span = constant_difference(node_of(stop), node_of(start))
    if span is not None:
        count = len(range(0, span, step))
    else:
        count = stop - start if step == 1 else -((start - stop) // step)
    return Indexed(count, lambda k: start + step * k)


def _zip(*sequences: Any, strict: bool = False) -> Indexed:
    if not (each := list(map(indexed, sequences))):
        raise ValueError("It has no items")
    counts = [x.length for x in each if x.length is not None]
    if strict and not (is_plain(counts) and len(counts) == len(each) and len(set(counts)) == 1):
        raise ValueError("The lengths may differ")
    least = None if not counts else min(counts) if is_plain(counts) else reduce(np.minimum, counts)
    return Indexed(least, lambda k: tuple([x.item(k) for x in each]))


def _count(start: Array = 0, step: Array = 1) -> Indexed:
    start, step = _integer(start), _integer(step)
    return Indexed(None, lambda k: start + step * k)


def _enumerate(sequence: Any, start: Array = 0) -> Indexed:
    return _zip(Deferred(itertools.count, (start,), {}), sequence)


def _reversed(sequence: Any) -> Indexed:
    count, item = indexed(sequence)
    if count is None or (type(sequence) is Deferred and sequence.function is not range):
        raise TypeError("It cannot be reversed")
    return Indexed(count, lambda k: item(count - 1 - k))


def _copied(sequence: Any) -> Any:
    if type(sequence) is Deferred:
        return sequence._replace(args=tuple(map(_copied, sequence.args)))
    return sequence.copy() if type(sequence) is Traced and sequence.ndim == 1 else sequence


def _product(*sequences: Any, repeat: int = 1) -> Indexed:
    # A product takes all its items at the start, and so misses what is then written to a vector.
    each = [indexed(_copied(x)) for x in sequences] * repeat
    counts: list[Any] = [x.length for x in each]
    if not all(type(count) is int for count in counts):
        raise TypeError("The lengths have to be known")

    def item(k: Array) -> Any:
        return tuple(
            [x.item(k // math.prod(counts[i + 1 :]) % counts[i]) for i, x in enumerate(each)]
        )

    return Indexed(math.prod(counts), item)


def _ndindex(*shape: Any) -> Indexed:
    lengths: Iterable[Any] = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple) else shape
    return _product(*map(range, lengths))


_FORMULAS: dict[Any, Callable[..., Indexed]] = {
    range: _range,
    zip: _zip,
    enumerate: _enumerate,
    reversed: _reversed,
    itertools.count: _count,
    itertools.product: _product,
    np.ndindex: _ndindex,
}
