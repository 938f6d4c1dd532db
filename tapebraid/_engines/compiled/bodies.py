"""What a sweep does in each step, forwards and backwards, as programs derived from traces.

A state is one row of real numbers, as in a block. All that does not change from step to step is
taken out into a prelude, which runs once; and so is the prelude's part of the adjoint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.graph import (
    Array,
    Node,
    Shape,
    ancestors,
    between,
    placeholder,
    recording,
    rewritten,
    stripped,
)
from tapebraid._compiler.ir.picking import ZERO, Pick, pick, positions
from tapebraid._compiler.ir.program import Program, close
from tapebraid._compiler.numpy.elementwise import Ufunc, cast, complex_of
from tapebraid._compiler.numpy.indexing import ANY_LENGTH, Deposit, take
from tapebraid._compiler.numpy.reductions import Reduce, Scatter
from tapebraid._compiler.transforms.derivatives import pull, push, recorded
from tapebraid._compiler.transforms.loops import XP, loop
from tapebraid._compiler.transforms.rounding import is_decision
from tapebraid._vectors.arrays import ArraySpace

Types = tuple[tuple[Shape, Any], ...]


def types_of(space: ArraySpace) -> Types:
    return tuple((leaf.shape, leaf.dtype) for leaf in space.leaves)


class Setting(NamedTuple):
    """All that the bodies of a sweep depend on."""

    function: Program
    objective: Program | None
    """Taken at each state before the step from it."""
    space: Types
    target: Types
    p: Types
    by_row: tuple[bool, ...]
    uniform: bool
    is_step: bool
    counts_index_zero: bool = False
    """Whether the objective is taken at index 0 too, where it is told that dt is 0."""

    @property
    def is_autonomous(self) -> bool:
        """Whether neither program reads the time, the index or a row of p."""
        t = len(self.space) + len(self.p)  # Then come dt, the index and t_next.
        varying = {t, t + 2, t + 3} if self.uniform else set(range(t, t + 4))
        varying |= {i for i, by_row in enumerate(self.by_row, len(self.space)) if by_row}
        programs = filter(None, (self.function, self.objective))
        return all(varying.isdisjoint(program.inputs_read) for program in programs)


@dataclass(eq=False)
class Body:
    """``program(row, index, seed, *restored, *invariants) -> (row, *saved, *sums, *deposits)``

    Forwards, the sums are the objective and the count of faults. Backwards, they are parts of the
    invariants' bars, as are the deposits: each a pair of places in a table and values to add there.
    """

    program: Program
    prelude: Program
    """``(*p, dt, stride, grid, *constants) -> invariants``; for a tangent, dp comes first."""
    backwards: bool = False
    restored: int = 0
    saved: int = 0
    sums: int = 2
    tables: tuple[int, ...] = ()
    """The length of each deposit's table."""
    lowered: dict[Any, Any] = field(default_factory=dict)
    """What the lowerings have made of it."""

    @cached_property
    def row_sizes(self) -> tuple[int, int]:
        """Of the row that it takes, and of the one that it gives."""
        return self.program.inputs[0][0][0], self.program.results[0][0][0]

    @cached_property
    def saved_size(self) -> int:
        """The numbers that one step saves for the adjoint, or restores."""
        types = self.program.results[1 : 1 + self.saved] + self.program.types[3 : 3 + self.restored]
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in types)

    @cached_property
    def cost(self) -> int:
        """Roughly the arithmetic in one step."""
        return sum(math.prod(self.program.types[i][0]) for i in self.program.outputs) + _cost(
            self.program
        )


def _cost(program: Program) -> int:
    total = 0
    for op, args, shape, _ in program.body:
        inner = getattr(op, "body", None)
        sizes = [math.prod(shape), *(abs(math.prod(program.types[i][0])) for i in args)]
        if inner is not None:
            total += 3 * _cost(inner)
        elif not isinstance(op, Pick) and args:
            total += (
                sizes[0] if op.pointwise or "take" in str(op) else max(sizes) * (1 + 4 * op.costly)
            )
    return total


class Adjoint(NamedTuple):
    forward: Body
    backward: Body
    pullback: Program
    """``(*the prelude's inputs, *bars) -> p_bar``"""
    parts: Sequence[Sequence[int]]
    """For each of those bars, which of the backward body's sums and tables make it up."""


class _Graph:
    """One step with its objective, recorded on new inputs."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.p = [placeholder(*kind) for kind in setting.p]
        own = 4 + len(setting.space) + len(setting.p)
        programs = [f for f in (setting.function, setting.objective) if f is not None]
        constants = [[placeholder(*kind) for kind in f.inputs[own:]] for f in programs]
        clock = [placeholder((), float), placeholder((), np.int64), placeholder(ANY_LENGTH, float)]
        self.shared = [*self.p, *clock, *(node for nodes in constants for node in nodes)]
        self._dt, self._stride, self._grid = map(traced, clock)
        self.row = placeholder((row_size(setting.space),), float)
        self.index, self.seed = placeholder((), np.int64), placeholder((), float)

        *leaves, fault = self._call(setting.function, constants[0], setting.is_step)
        value: Array = 0.0
        if setting.objective is not None:
            value, its_fault = self._call(setting.objective, constants[1], False)
            if not setting.counts_index_zero:
                counts = traced(self.index) > 0
                value, its_fault = np.where(counts, value, 0), counts & its_fault
            fault = fault | its_fault
        self.results = [node_of(x) for x in (_joined(leaves), cast(value, float))]
        self.fault = node_of(cast(fault, float))

    def _call(self, program: Program, constants: list[Node], is_step: bool) -> list[Array]:
        setting, index = self._setting, traced(self.index)
        row = index if is_step else np.maximum(index - 1, 0)
        t = take(self._grid, index)
        t_next = take(self._grid, index + self._stride) if is_step else t
        dt = t_next - t if is_step else t - take(self._grid, row)
        if setting.uniform:
            at_zero = setting.counts_index_zero and not is_step
            dt = np.where(index > 0, self._dt, 0.0) if at_zero else self._dt
        p = list(map(traced, self.p))
        for i, (shape, _) in enumerate(setting.p):
            if setting.by_row[i]:
                p[i] = take(p[i], row * math.prod(shape[1:]) + positions(shape[1:]))
        clock = t, dt, index, t_next
        given = map(node_of, (*_split(traced(self.row), setting.space), *p, *clock))
        return list(map(recorded, program.replay([*given, *constants])))

    def body(
        self, inputs: Sequence[Node], outputs: Sequence[Node], shared: Sequence[Node], **roles: Any
    ) -> Body:
        program, invariants = close([inputs[0], self.index, self.seed, *inputs[1:]], outputs)
        return Body(program, close(shared, invariants, since=0)[0], **roles)


def _is_complex(types: Types) -> bool:
    return any(dtype.kind == "c" for _, dtype in types)


def row_size(types: Types) -> int:
    return sum(math.prod(shape) for shape, _ in types) * (1 + _is_complex(types))


def _split(row: Array, types: Types) -> list[Array]:
    columns, leaves, start = row.reshape(-1, 1 + _is_complex(types)), [], 0
    for shape, dtype in types:
        part, start = columns[start : start + math.prod(shape)], start + math.prod(shape)
        leaf = complex_of(part[:, 0], part[:, 1]) if dtype.kind == "c" else part[:, 0]
        leaves.append(cast(leaf, dtype).reshape(shape))
    return leaves


def _joined(leaves: Sequence[Array]) -> Array:
    parts = (np.real, np.imag)[: 1 + any(x.dtype.kind == "c" for x in leaves)]
    columns = [XP.concatenate([cast(np.ravel(part(x)), float) for x in leaves]) for part in parts]
    return np.ravel(XP.stack(columns, axis=1))


def _or_zero(x: Array | None, like: Node) -> Node:
    return node_of(np.zeros(like.shape, like.dtype) if x is None else x)


def adjoint(setting: Setting, *, careful: bool = False) -> Adjoint:
    with recording(symbolic=True, careful=careful) as trace, np.errstate(all="ignore"):
        graph = _Graph(setting)
        varies = {*graph.p, *between(graph.p, graph.results, differentiably=True)}
        active = [x for x in close([graph.row, graph.index], graph.results)[1] if x in varies]
        bar = placeholder(graph.results[0].shape, float)
        seeds = [traced(bar), traced(graph.seed)]
        row_bar, *bars = pull([graph.row, *active], graph.results, seeds, recorded)
        sums, deposits, tables, parts = _accumulations(bars)
        ahead = [*graph.results, graph.fault]
        outputs = stripped([*ahead, _or_zero(row_bar, graph.row), *sums, *deposits])
        ahead, back = outputs[:3], outputs[3:]
        saved, restored, back = _saving(graph, ahead, back)

        trace.careful = True
        totals = [placeholder(node.shape, node.dtype) for node in active]
        p_bar = pull(graph.p, active, list(map(traced, totals)), recorded)
        pulled = stripped(list(map(_or_zero, p_bar, graph.p)))
        roles = {"restored": len(saved), "sums": len(sums), "tables": tables}
        return Adjoint(
            graph.body([graph.row], [ahead[0], *saved, *ahead[1:]], graph.shared, saved=len(saved)),
            graph.body([bar, *restored], back, graph.shared, backwards=True, **roles),
            close([*graph.shared, *totals], pulled, since=0)[0],
            parts,
        )


def _accumulations(bars: Sequence[Array | None]) -> tuple[list[Node], list[Node], Any, Any]:
    """Split bars into sums and deposits, so that a table is added to only where it was read."""
    dense: list[tuple[int, Node]] = []
    sparse: list[tuple[int, Node]] = []
    for i, bar in enumerate(bars):
        pending, rest = [] if bar is None else [node_of(bar)], []
        while pending:
            node = pending.pop()
            if isinstance(node.op, Deposit):
                sparse.append((i, node))
            elif (
                node.op == Ufunc(np.add)
                and node.shape
                and all(x.shape == node.shape for x in node.args)
            ):
                pending += node.args
            else:
                rest.append(recorded(node))
        if rest:
            dense.append((i, node_of(sum(rest[1:], rest[0]))))
    deposits, tables = [], []
    for _, node in sparse:
        values, places = map(recorded, node.args)
        if is_complex := node.dtype.kind == "c":
            values, places = (
                XP.stack([values.real, values.imag]),
                XP.stack([2 * places, 2 * places + 1]),
            )
        deposits += [node_of(places), node_of(values)]
        tables.append(node.size * (1 + is_complex))
    owners = [i for i, _ in (*dense, *sparse)]
    parts = [[n for n, owner in enumerate(owners) if owner == i] for i in range(len(bars))]
    return [node for _, node in dense], deposits, tuple(tables), parts


def _saving(
    graph: _Graph, ahead: Sequence[Node], back: Sequence[Node]
) -> tuple[list[Node], list[Node], list[Node]]:
    """What the adjoint needs of the step, inputs that stand for it, and the adjoint on those.

    It needs the costly results, and those entries of the state from which it can redo the rest.
    """
    row = graph.row
    varying = between([row, graph.index], ahead)
    # Done again, these may round otherwise, and a decision that they feed must not change.
    deciding = set(ancestors(filter(is_decision, varying)))
    costly = {x for x in varying if x.op.costly or (x in deciding and not _is_reproducible(x))}
    needed = ancestors(back, costly)
    saved = [node for node in needed if node in costly]
    read = np.zeros(row.size, bool)
    for node in needed:
        if node not in costly and row in node.args:
            is_pick = isinstance(node.op, Pick)
            read[node.op.parts[node.args.index(row)][1] if is_pick else ...] = True  # type: ignore[attr-defined]
    restored = [placeholder(node.shape, node.dtype) for node in saved]
    new = dict(zip(saved, restored, strict=True))
    if read.any():
        read |= 2 * read.sum() > row.size
        saved.append(pick([row], np.flatnonzero(read), row.dtype))
        restored.append(placeholder(saved[-1].shape, row.dtype))
        new[row] = pick(restored[-1:], np.where(read, np.cumsum(read) - 1, ZERO), row.dtype)
    return saved, restored, rewritten(back, lambda node, args: new.get(node))


def _is_reproducible(node: Node) -> bool:
    if isinstance(node.op, Reduce) and node.op.function is np.add:
        return bool(node.dtype.kind not in "fc")
    if isinstance(node.op, Ufunc):
        return bool(node.dtype.kind != "c")
    return node.dtype.kind not in "fc" or not isinstance(node.op, (Scatter, Deposit))


def tangent(setting: Setting, *, carried: bool = False) -> Body:
    """A row holds a state and then its tangent; with `carried`, then each chain's own dp too.

    The first sum is the objective's tangent.
    """
    with recording(symbolic=True, careful=True), np.errstate(all="ignore"):
        graph = _Graph(setting)
        n = graph.row.size
        row = placeholder((2 * n + carried * row_size(setting.p),), float)
        du, tail = traced(row)[n : 2 * n], traced(row)[2 * n :]
        dp = [placeholder(*kind) for kind in setting.p if not carried]
        given = _split(tail, setting.p) if carried else list(map(traced, dp))
        dots = push([graph.row, *graph.p], graph.results, [du, *given], recorded)
        du, value = map(_or_zero, dots, graph.results)
        following = XP.concatenate([traced(graph.results[0]), traced(du), tail])
        start = node_of(traced(row)[:n])
        outputs = rewritten(
            stripped([node_of(following), value, graph.fault]),
            lambda node, args: start if node is graph.row else None,
        )
        return graph.body([row], outputs, [*dp, *graph.shared])


def jacobian(setting: Setting) -> Body:
    """A row begins with a state, and is replaced by the tangent along each entry of u and of p.

    What the directions share, such as the solution of an implicit step, is computed once.
    """
    with recording(symbolic=True, careful=True), np.errstate(all="ignore"):
        graph = _Graph(setting)
        n, result = graph.row.size, graph.results[0]
        count = n + row_size(setting.p)

        def add_direction(state: Sequence[Array]) -> Sequence[Array]:
            _, j, dots = state
            unit = np.arange(count) == j
            given = [cast(unit[:n], float), *_split(cast(unit[n:], float), setting.p)]
            [dot] = push([graph.row, *graph.p], [result], given, recorded)
            return (
                j + 1 < count,
                j + 1,
                np.where(unit[:, None], traced(_or_zero(dot, result)), dots),
            )

        dots = loop(add_direction, (True, 0, np.zeros((count, n))))[2]
        row = placeholder((count * n,), float)
        start = node_of(traced(row)[:n])
        outputs = rewritten(
            stripped([node_of(np.ravel(dots)), graph.results[1], graph.fault]),
            lambda node, args: start if node is graph.row else None,
        )
        return graph.body([row], outputs, graph.shared)
