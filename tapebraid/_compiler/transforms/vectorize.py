"""Turns a loop whose iterations do not depend on one another into operations on whole arrays.

Each value of the body gets a first axis with one row for each iteration, and the body runs once. A
loop over the entries of a grid so becomes the slices that one would have written, and is as quick.

That is possible if each carried value is of one of three kinds: an array that is only read and
updated at positions, where no iteration needs what an earlier one has written; a running total; or
a value that no iteration reads.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.places import as_places
from tapebraid._compiler.array.store import Store
from tapebraid._compiler.array.traced import Traced, node_of
from tapebraid._compiler.ir.core import CONSTANT, Node, Op, constant
from tapebraid._compiler.ir.graph import ancestors, between
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import SHIFT, StaticGather, static_gather
from tapebraid._compiler.ir.types import Array, NDArray, Shape
from tapebraid._compiler.primitives.elementwise import Ufunc, Where
from tapebraid._compiler.primitives.exact import (
    Restated,
    WithDerivativesOf,
    accumulated_in_order,
    by_libm,
    exactly,
    reduced_in_order,
)
from tapebraid._compiler.primitives.gather import Gather, Put
from tapebraid._compiler.primitives.integers import Affine, affine, is_inside
from tapebraid._compiler.primitives.reductions import EuclideanNorm, Reduce
from tapebraid._compiler.transforms.promotion import EntriesAsNumbers

_MOST_ENTRIES = 2**22
"""The most entries that a value may get. More would take too much memory."""


class _MustStayLoop(Exception):
    """The loop has to stay one."""


class AllAtOnce(NamedTuple):
    results: list[Node]
    written: dict[int, list[Node]]
    """For each carried array that is updated, the positions of its updates."""


def vectorized(
    counter: Node, count: int, state: Sequence[Node], first: Sequence[Node], outputs: Sequence[Node]
) -> AllAtOnce | None:
    """The results of `count` runs of a body from `state` to `outputs`, that begin with `first`."""
    numbers = EntriesAsNumbers(counter, state, first, outputs)
    try:
        results, written = _Rows(counter, count).run(numbers.state, numbers.first, numbers.ends)
    except _MustStayLoop:
        return None
    return AllAtOnce(numbers.arrays(results), written)


def _array(node: Node) -> Array:
    return Traced(Store(node))


def _running_total(axis: int, start: Array, terms: Array) -> Array:
    """`start` plus the `terms` along `axis`, added one by one as the loop does."""
    rows = XP.concatenate([np.expand_dims(start, 0), np.moveaxis(terms, axis, 0)])
    return accumulated_in_order(np.add, rows)[-1]


class _EntryAccess(NamedTuple):
    turn: int
    """Orders the accesses of one iteration. It is odd for a write."""
    where: Affine


def _is_independent(accesses: list[_EntryAccess], size: int) -> bool:
    """Whether each access may be made for all iterations, before the next is made for any."""
    accesses = sorted(accesses, key=lambda access: access.turn)
    if any(x.where.factors != accesses[0].where.factors for x in accesses):
        return False
    low = min(x.where.constant.min() for x in accesses)
    if max(x.where.constant.max() for x in accesses) - low >= size:
        return False
    places = [x.where.constant.reshape(len(x.where.constant), -1) - low for x in accesses]
    iteration, latest = np.arange(len(places[0]))[:, None], []
    for access, own in zip(accesses, places, strict=True):
        latest.append(np.full(size, -1, np.int32))
        latest[-1][own] = iteration  # Where a place is repeated, the last row is kept.
        if access.turn % 2 and (latest[-1][own] != iteration).any():
            return False
    return not any(
        (accesses[a].turn % 2 or accesses[b].turn % 2) and (latest[a][places[b]] > iteration).any()
        for a, b in combinations(range(len(accesses)), 2)
    )


class _Rows:
    """The values of a body for all its iterations."""

    def __init__(self, counter: Node, count: int) -> None:
        if count > _MOST_ENTRIES:
            raise _MustStayLoop
        self._counter, self._count = counter, count
        self._rows = {counter: constant(np.arange(count))}
        self._arrays: dict[Node, Node] = {}
        """For each version of an updated array, the array once all iterations have made it."""
        self._turns: dict[Node, tuple[list[_EntryAccess], int]] = {}
        """For each version, the accesses to its array so far, and its own number."""
        self._terms: dict[Node, list[Node]] = {}
        """For each stage of a running total, what it has gained: (iterations, terms, *shape)."""

    def run(self, state: Sequence[Node], first: Sequence[Node], ends: Sequence[Node]) -> AllAtOnce:
        nodes = between([self._counter, *state], ends)
        read, written, totals = {*ends, *(arg for node in nodes for arg in node.args)}, {}, []
        for n, (start, end) in enumerate(zip(state, ends, strict=True)):
            versions = [end]
            while versions[-1].op == Put():
                versions.append(versions[-1].args[0])
            if versions[-1] is start and end is not start:
                accesses: list[_EntryAccess] = []
                self._turns.update((x, (accesses, i)) for i, x in enumerate(reversed(versions)))
                self._arrays[start], written[n] = first[n], [x.args[1] for x in versions[:-1]]
            elif start in read:
                totals.append(n)
        running = {*between([state[n] for n in totals], ends), *(state[n] for n in totals)}
        for node in nodes:
            if node not in running:
                self._lift(node)
        if not all(_is_independent(self._turns[state[n]][0], state[n].size) for n in written):
            raise _MustStayLoop
        results = []
        for n, end in enumerate(ends):
            if n in totals:
                self._terms = {state[n]: []}
                results.append(self._total(first[n], end, running))
            elif end in running:
                raise _MustStayLoop
            elif n in written:
                results.append(self._arrays[end])
            else:
                rows = self._aligned(end, len(end.shape))
                results.append(node_of(_array(rows)[-1]) if end in self._rows else end)
        return AllAtOnce(results, {n: list(map(self._all, x)) for n, x in written.items()})

    def _all(self, node: Node, shape: Shape | None = None) -> Node:
        """The rows of `node`, each broadcast to `shape`."""
        shape = node.shape if shape is None else shape
        rows = self._aligned(node, len(shape))
        return node_of(np.broadcast_to(_array(rows), (self._count, *shape)))

    def _aligned(self, node: Node, axes: int) -> Node:
        """`node` in a form that broadcasts against rows with so many `axes`."""
        if node in self._turns:
            raise _MustStayLoop
        if (rows := self._rows.get(node)) is None:
            return node
        return node_of(_array(rows)[(slice(None), *[None] * (axes - len(node.shape)))])

    def _lift(self, node: Node) -> None:
        op, shape = node.op, (self._count, *node.shape)
        if node in self._turns:
            self._arrays[node] = self._updated(node)
            return
        if max(x.size for x in (node, *node.args[op.is_indexed :])) * self._count > _MOST_ENTRIES:
            raise _MustStayLoop
        if type(op) is Gather:
            rows = self._read(node)
        elif op.pointwise:
            rows = op.make(
                [self._aligned(x, len(node.shape)) for x in node.args], shape, node.dtype
            )
        elif isinstance(op, (StaticGather, Rearrange)):
            codes = op.codes() if isinstance(op, Rearrange) else op.codes.array
            sizes = np.array([x.size * (x in self._rows) for x in node.args] + [0])
            moved = np.multiply.outer(np.arange(self._count), sizes[codes >> SHIFT])
            sources = [self._aligned(x, len(x.shape)) for x in node.args]
            rows = static_gather(sources, codes + moved, node.dtype)
        else:
            rows = _along_rows(node).make(list(map(self._all, node.args)), shape, node.dtype)
        self._rows[node] = rows

    def _index(self, array: Node, index: Node, turn: int) -> Node:
        """The rows of an `index` into `array`. If that is updated, the access is noted."""
        rows = self._all(index)
        form = affine(rows)
        if array in self._turns:
            if form is None:
                raise _MustStayLoop
            accesses, version = self._turns[array]
            accesses.append(_EntryAccess(2 * version + turn, form))
        if form is None:
            return rows
        return node_of(sum(n * _array(x) for x, n in form.factors.items()) + form.constant)

    def _read(self, node: Node) -> Node:
        array, index = node.args
        if array in self._rows:
            raise _MustStayLoop
        index, array = self._index(array, index, 0), self._arrays.get(array, array)
        if index.op is not CONSTANT:
            return Gather().make([array, index], index.shape, node.dtype)
        return Store(array).read(as_places(_inside(index, array), array.shape))

    def _updated(self, node: Node) -> Node:
        before, index, values = node.args
        if index.size * self._count > node.size:
            raise _MustStayLoop
        array, index, values = (
            self._arrays[before],
            self._index(before, index, 1),
            self._all(values),
        )
        # A position outside the array is a fault, or lies on a side of a branch that is not taken.
        # If it were clipped, it would overwrite the entry of another iteration.
        if index.op is not CONSTANT:
            if not is_inside(index, array.size):
                raise _MustStayLoop
            return Put().make([array, index, values], node.shape, node.dtype)
        store, places = Store(array), index.value
        if not (kept := (places >= 0) & (places < array.size)).all():
            places, values = places[kept], node_of(_array(values)[kept])
        if places.size:
            store.write(as_places(places, array.shape), values)
        return store.read(None)

    def _total(self, start: Node, end: Node, running: set[Node]) -> Node:
        """The last value of a running total, which one iteration takes to `end`."""
        for node in ancestors([end]):
            is_stage = node in running and node not in self._terms and node.shape == start.shape
            if is_stage and (gained := self._gained(node, running)) is not None:
                self._terms[node] = gained
        if end not in self._terms:
            raise _MustStayLoop
        if not self._terms[end]:
            return start
        rows = XP.concatenate(list(map(_array, self._terms[end])), axis=1)
        terms = node_of(rows.reshape(-1, *start.shape))
        kind = start.shape, start.dtype
        if start.dtype.kind == "f" and start.op is CONSTANT and terms.op is CONSTANT:
            return node_of(_running_total(0, start.value, terms.value))
        # The sum of truth values is true if any of them is.
        total = Ufunc(np.add).make([start, Reduce(np.add, (0,)).make([terms], *kind)], *kind)
        if start.dtype.kind != "f":
            return total
        return Restated(_running_total, (0,)).make([total, start, terms], *kind)

    def _gained(self, node: Node, running: set[Node]) -> list[Node] | None:
        """The terms by which `node` exceeds the total at the start of the iteration, if it does."""
        op, args, terms = node.op, node.args, self._terms

        def as_terms(x: Node) -> Node:
            return node_of(_array(self._all(x, node.shape))[:, None])

        if op in (Ufunc(np.add), Ufunc(np.logical_or), Ufunc(np.subtract)):
            a, b = args[::-1] if args[1] in terms and op != Ufunc(np.subtract) else args
            if a in terms and b not in running and b.dtype == node.dtype:
                gain = as_terms(b)
                return [*terms[a], node_of(-_array(gain)) if op == Ufunc(np.subtract) else gain]
        elif op == Restated(_running_total, (0,)) and args[1] in terms and args[2] not in running:
            return [*terms[args[1]], self._all(args[2])]
        elif type(op) is Where and args[0] not in running and {*args[1:]} <= terms.keys():
            condition, yes, no = as_terms(args[0]), terms[args[1]], terms[args[2]]
            shared = sum(np.cumprod([a is b for a, b in zip(yes, no, strict=False)], dtype=int))
            zero = constant(np.zeros((), node.dtype))
            return [
                *yes[:shared],
                *(op.make([condition, x, zero], x.shape, x.dtype) for x in yes[shared:]),
                *(op.make([condition, zero, x], x.shape, x.dtype) for x in no[shared:]),
            ]
        return None


def _inside(index: Node, array: Node) -> NDArray:
    """A constant `index`, clipped as a traced one would be. A fault reports where that matters."""
    return np.asarray(index.value.clip(0, array.size - 1))


def _along_rows(node: Node) -> Op:
    """The operation of `node`, for arguments that all have a new first axis."""
    op = node.op
    if isinstance(op, Reduce):
        return replace(op, axes=tuple([axis + 1 for axis in op.axes]))
    if isinstance(op, Restated) and op.original is _running_total:
        return replace(op, options=(op.options[0] + 1,))
    if isinstance(op, Restated) and op.original is reduced_in_order:
        return replace(op, options=(op.options[0], tuple([axis + 1 for axis in op.options[1]])))
    is_entrywise = isinstance(op, Restated) and op.original in (by_libm, exactly)
    is_entrywise |= isinstance(op, (EuclideanNorm, WithDerivativesOf))
    if is_entrywise and all(x.shape == node.shape for x in node.args):
        return op
    raise _MustStayLoop
