"""Derives from traces what a sweep does in each time step: forwards, backwards, or for a tangent.

The program for one step is called a body. Its state is one row of real numbers, as in a block. All
that is the same in every step is hoisted into a prelude, which runs once and gives the body its
invariants. The adjoint is split in the same way: the backward body sums the cotangents of the
invariants over the steps, and a pullback turns those sums into the gradient in p.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.core import Node, Program, placeholder
from tapebraid._compiler.ir.dependence import pruned
from tapebraid._compiler.ir.graph import between, extract_program, rewritten, stripped
from tapebraid._compiler.ir.passes import report_graph, report_pass
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast, complex_of
from tapebraid._compiler.primitives.gather import ANY_LENGTH, gather
from tapebraid._compiler.primitives.loops import loop
from tapebraid._compiler.schedule.cost import arithmetic_cost, is_too_large
from tapebraid._compiler.transforms.accumulation import split_for_accumulation
from tapebraid._compiler.transforms.conditionals import with_sides_skipped
from tapebraid._compiler.transforms.derivatives import jvp, or_zeros, recorded, vjp
from tapebraid._compiler.transforms.rounding import relaxed, reproducible
from tapebraid._compiler.transforms.saving import choose_saved
from tapebraid._vectors.arrays import Types


class Setting(NamedTuple):
    """All that the bodies of a sweep depend on. It is the key under which they are cached."""

    function: Program
    """The program of a `Trace`."""
    objective: Program | None
    """An objective to evaluate along the way, at the state before each step."""
    space: Types
    target: Types
    p: Types
    by_row: tuple[bool, ...]
    """For each leaf of p, whether it has one row for each time step."""
    uniform: bool
    """Whether all steps have the same dt."""
    is_step: bool
    """Whether the function is a step, and not an objective or another function of one point."""
    counts_index_zero: bool = False
    """Whether the objective is taken at index 0 too, where it is told that dt is 0."""
    is_stage: bool = False
    """Whether the step is fused with a stage of a Chebyshev `Recurrence`.

    The state is then two of the function's own. With s stages, the index is s times that of the
    recurrence's first step, plus the number of the stage. The prelude takes s, the offsets and the
    weights last.
    """

    @property
    def takes_tables(self) -> bool:
        """Whether its bodies on a flat row will be compiled from tables of indices, if at all."""
        return self.is_step and not is_too_large(self.function)

    @property
    def is_autonomous(self) -> bool:
        """Whether neither program reads the time, the index or a row of p."""
        # The input with this number is t. After it come dt, the index and t_next.
        t = len(self.space) + len(self.p)
        varying = {t, t + 2, t + 3} if self.uniform else set(range(t, t + 4))
        varying |= {i for i, by_row in enumerate(self.by_row, len(self.space)) if by_row}
        programs = filter(None, (self.function, self.objective))
        return all(varying.isdisjoint(program.inputs_read) for program in programs)


@dataclass(eq=False)
class Body:
    """The program for one time step, with the prelude that computes its invariants.

    The program is
    ``(row, index, seed, *restored, *invariants) -> (row, *saved, *sums, *scatters)``.

    Forwards, the row is the state. The step gives the values to save for the adjoint, and two terms
    to be summed over the steps: the objective, and 1 if the step has a fault.

    Backwards, the row is the state's cotangent and `seed` is the objective's. The step takes what
    was saved as `restored`. Its sums and scatters are terms of the cotangents of the invariants. A
    scatter is a pair of outputs: positions in a table, and the values to add there.

    On a large grid, the program takes and gives the `leaves` of the row one by one.
    """

    program: Program
    prelude: Program
    """``(*p, dt, stride, grid, *constants) -> invariants``. For a tangent, the leaves of dp come
    first.
    """
    backwards: bool = False
    restored: int = 0
    """The number of inputs of this kind. Likewise, `saved` and `sums` count outputs."""
    saved: int = 0
    sums: int = 2
    tables: tuple[int, ...] = ()
    """For each scatter, the length of the table that it adds to."""
    leaves: tuple[Types, ...] = ()
    """Those of the state, and for a tangent those of the tangent too; or none for a flat row."""
    lowered: dict[Any, Any] = field(default_factory=dict)
    """A cache for the runnable forms of this body, which so live as long as it does."""

    @property
    def carried(self) -> int:
        """The number of inputs, and of outputs, that stand for the row."""
        return sum(map(len, self.leaves)) or 1

    @cached_property
    def row_sizes(self) -> tuple[int, int]:
        """The length of the row that it takes, and of the one that it gives."""
        if size := sum(map(row_size, self.leaves)):
            return size, size
        return self.program.inputs[0].size, self.program.results[0].size

    @cached_property
    def saved_size(self) -> int:
        """How many real numbers one step saves for the adjoint, or restores."""
        program, n = self.program, self.carried
        types = program.results[n : n + self.saved] + program.types[n + 2 : n + 2 + self.restored]
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in types)

    @cached_property
    def cost(self) -> int:
        """Roughly the number of operations on single entries in one step."""
        return sum(kind.size for kind in self.program.results) + arithmetic_cost(self.program)

    def __str__(self) -> str:
        direction = "backward" if self.backwards else "forward"
        return f"prelude {self.prelude}\n{direction} step {self.program}"


class Adjoint(NamedTuple):
    """The programs that compute a gradient."""

    forward: Body
    backward: Body
    pullbacks: Sequence[Program]
    """``(*inputs of the prelude, *cotangents of the invariants that depend on p) -> p_bar``

    They are to be tried in turn, until the result is finite. In the last, 0 · ∞ is 0.
    """
    parts: Sequence[Sequence[int]]
    """For each of those cotangents, the numbers of the backward body's sums and tables that add up
    to it.
    """


class _StepGraph:
    """One step with its objective, replayed into the current recording on new inputs.

    Attributes
    ----------
    state : list of Node
        The first inputs of a body: the row, or with `by_leaf` each of its leaves.
    index, seed : Node
        The next two.
    shared : list of Node
        The inputs of the prelude, which begin with the leaves `p`.
    results : list of Node
        The next state, and the value of the objective.
    fault : Node
        It is 1.0 where either function would raise an error, and 0.0 elsewhere.
    """

    def __init__(self, setting: Setting, by_leaf: bool = False) -> None:
        self._setting, self._by_leaf = setting, by_leaf
        self.p = [placeholder(*kind) for kind in setting.p]
        own = 4 + len(setting.space) // (1 + setting.is_stage) + len(setting.p)
        programs = [f for f in (setting.function, setting.objective) if f is not None]
        constants = [[placeholder(*kind) for kind in f.inputs[own:]] for f in programs]
        clock = [placeholder((), float), placeholder((), np.int64), placeholder(ANY_LENGTH, float)]
        self.shared = [*self.p, *clock, *(node for nodes in constants for node in nodes)]
        self._dt, self._stride, self._grid = map(traced, clock)
        flat = [((row_size(setting.space),), float)]
        self.state = [placeholder(*kind) for kind in (setting.space if by_leaf else flat)]
        self.index, self.seed = placeholder((), np.int64), placeholder((), float)

        index = traced(self.index)
        if setting.is_stage:
            *leaves, fault = self._stage(constants[0])
        else:
            u = self._leaves()
            *leaves, fault = self._call(setting.function, constants[0], u, index, setting.is_step)
        value: Array = 0.0
        if setting.objective is not None:
            u = self._leaves()
            value, its_fault = self._call(setting.objective, constants[1], u, index, False)
            if not setting.counts_index_zero:
                counts = index > 0
                value, its_fault = np.where(counts, value, 0), counts & its_fault
            fault = fault | its_fault
        self.results = list(
            map(node_of, [*(leaves if by_leaf else [_joined(leaves)]), cast(value, float)])
        )
        self.fault = node_of(cast(fault, float))

    @property
    def row(self) -> Node:
        [row] = self.state
        return row

    def _leaves(self) -> list[Array]:
        if self._by_leaf:
            return list(map(traced, self.state))
        return _split(traced(self.row), self._setting.space)

    def _stage(self, constants: list[Node]) -> list[Array]:
        """The leaves of y_{j+1} and of y_j from those of y_j and of y_{j-1}, and the fault."""
        kinds = ((), np.int64), (ANY_LENGTH, np.int64), (ANY_LENGTH, float)
        tables = [placeholder(*kind) for kind in kinds]
        self.shared += tables
        count, offsets, weights = map(traced, tables)
        first, stage = traced(self.index) // count, traced(self.index) % count
        taken, weight = first + gather(offsets, stage), gather(weights, stage)
        both = self._leaves()
        now, before = both[: len(both) // 2], both[len(both) // 2 :]
        *stepped, fault = self._call(self._setting.function, constants, now, taken, True)
        pairs = zip(stepped, before, strict=True)
        return [*(cast(weight * x + (1 - weight) * y, y.dtype) for x, y in pairs), *now, fault]

    def _call(
        self, program: Program, constants: list[Node], u: list[Array], index: Array, is_step: bool
    ) -> list[Array]:
        """Replay a traced function, with its times and its rows of p looked up by the index.

        A step sees the interval that starts at the index, and an objective the one that ends there.
        """
        setting = self._setting
        row = index if is_step else np.maximum(index - 1, 0)
        t = gather(self._grid, index)
        t_next = gather(self._grid, index + self._stride) if is_step else t
        dt = t_next - t if is_step else t - gather(self._grid, row)
        if setting.uniform:
            at_zero = setting.counts_index_zero and not is_step
            dt = np.where(index > 0, self._dt, 0.0) if at_zero else self._dt
        p = list(map(traced, self.p))
        for i, (shape, _) in enumerate(setting.p):
            if setting.by_row[i]:
                p[i] = gather(p[i], row * math.prod(shape[1:]) + positions(shape[1:]))
        clock = t, dt, index, t_next
        given = map(node_of, (*u, *p, *clock))
        outputs = program.replay([*given, *constants])
        if not self._by_leaf:  # Loop nests have no branches.
            outputs = with_sides_skipped([*self.state, self.index], self.index, outputs)
        return list(map(recorded, outputs))

    def bodies(
        self, shared: Sequence[Node], *parts: tuple[Sequence[Node], Sequence[Node], dict[str, Any]]
    ) -> list[Body]:
        """Bodies with one prelude, which holds all that depends only on `shared`.

        Each of `parts` has the inputs, the outputs and the further fields of a `Body`. Its inputs
        are those for the row and then the restored values.
        """
        graphs = []
        for inputs, outputs, roles in parts:
            n = len(inputs) - roles.get("restored", 0)
            graphs.append(([*inputs[:n], self.index, self.seed, *inputs[n:]], outputs))
        extracted = [extract_program(*graph) for graph in graphs]
        invariants = list(dict.fromkeys(x for _, own in extracted for x in own))
        prelude, found = extract_program(shared, invariants, since=0)[0], []
        for (inputs, outputs), (program, own), (*_, roles) in zip(
            graphs, extracted, parts, strict=True
        ):
            if own != invariants:
                program = extract_program([*inputs, *invariants], outputs)[0]
            found.append(Body(program, prelude, **roles))
            report_pass("hoisting", found[-1])
        return found

    def tangent_body(self, row: Node, next_row: Array, total: Node, shared: Sequence[Node]) -> Body:
        """A body on a longer `row`, which begins with the state and has room for tangents."""
        state = node_of(traced(row)[: self.row.size])
        outputs = pruned(stripped([node_of(next_row), total, self.fault]))
        outputs = rewritten(outputs, lambda node, args: state if node is self.row else None)
        report_graph("jvp", [row, self.index], outputs)
        return self.bodies(shared, ([row], outputs, {}))[0]


def _is_complex(types: Types) -> bool:
    return any(dtype.kind == "c" for _, dtype in types)


def row_size(types: Types) -> int:
    """The length of a row of these leaves. If any is complex, every entry takes two numbers."""
    return sum(math.prod(shape) for shape, _ in types) * (1 + _is_complex(types))


def _split(row: Array, types: Types) -> list[Array]:
    """The leaves that a `row` holds."""
    columns, leaves, start = row.reshape(-1, 1 + _is_complex(types)), [], 0
    for shape, dtype in types:
        part, start = columns[start : start + math.prod(shape)], start + math.prod(shape)
        leaf = complex_of(part[:, 0], part[:, 1]) if dtype.kind == "c" else part[:, 0]
        leaves.append(cast(leaf, dtype).reshape(shape))
    return leaves


def _joined(leaves: Sequence[Array]) -> Array:
    """The row that holds these `leaves`."""
    parts = (np.real, np.imag)[: 1 + any(x.dtype.kind == "c" for x in leaves)]
    columns = [XP.concatenate([cast(np.ravel(part(x)), float) for x in leaves]) for part in parts]
    return np.ravel(XP.stack(columns, axis=1))


def _nodes_or_zeros(found: Sequence[Array | None], like: Sequence[Node]) -> list[Node]:
    return list(map(node_of, or_zeros(found, like)))


def adjoint(
    setting: Setting, *, zero_times_inf_is_zero: bool = False, by_leaf: bool = False
) -> Adjoint:
    """The bodies of the forward and the backward sweep, and the way from their sums to p."""
    as_tables = setting.takes_tables and not by_leaf
    recording = Recording(
        symbolic=True, zero_times_inf_is_zero=zero_times_inf_is_zero, as_tables=as_tables
    )
    with recording, np.errstate(all="ignore"):
        graph = _StepGraph(setting, by_leaf)
        state, n = graph.state, len(graph.state)
        # The backward body stops at the invariants that depend on p, and only adds up their
        # cotangents. The rest of the way to p is then gone once, and not in every step.
        varies = {*graph.p, *between(graph.p, graph.results, differentiably=True)}
        invariants = extract_program([*state, graph.index], graph.results)[1]
        active = [x for x in invariants if x in varies]
        incoming = [placeholder(x.shape, x.dtype) for x in graph.results[:n]]
        seeds = list(map(traced, [*incoming, graph.seed]))
        bars = vjp([*state, *active], graph.results, seeds, recorded)
        sums, scatters, tables, parts = split_for_accumulation(bars[n:])
        outgoing = _nodes_or_zeros(bars[:n], state)
        outputs = pruned(stripped([*graph.results, graph.fault, *outgoing, *sums, *scatters]))
        outputs = reproducible(outputs) if by_leaf else outputs
        ahead, back = outputs[: n + 2], outputs[n + 2 :]
        report_graph("vjp", [*state, graph.index, graph.seed, *incoming], back)
        saved, restored, back = choose_saved(state, [graph.index], ahead, back)
        back = relaxed(back)

        # This part runs only once, so unless it is large it can afford the safer rules at once.
        recording.as_tables = False
        totals, pullbacks = [placeholder(node.shape, node.dtype) for node in active], []
        for is_safe in [False] * any(is_large(x.shape) for x in totals) + [True]:
            recording.zero_times_inf_is_zero = is_safe
            p_bar = vjp(graph.p, active, list(map(traced, totals)), recorded)
            pulled = stripped(_nodes_or_zeros(p_bar, graph.p))
            pullbacks.append(extract_program([*graph.shared, *totals], pulled, since=0)[0])
        leaves = {"leaves": (setting.space,) * by_leaf}
        roles = {"backwards": True, "restored": len(saved), "sums": len(sums), "tables": tables}
        both = (
            (state, [*ahead[:n], *saved, *ahead[n:]], {"saved": len(saved), **leaves}),
            ([*incoming, *restored], back, roles | leaves),
        )
        # Large invariants are computed and stored once. Small ones are not worth passing unread.
        groups = [both] if by_leaf else [both[:1], both[1:]]
        forward, backward = (x for group in groups for x in graph.bodies(graph.shared, *group))
        return Adjoint(forward, backward, pullbacks, parts)


def value_and_gradient(setting: Setting) -> tuple[Program, list[int]]:
    """For an objective at one point: ``(row, index, *shared) -> (value, fault, ∂/∂row, *∂/∂p)``.

    It has a gradient only for the leaves of p that it depends on, which are returned too.
    """
    with Recording(symbolic=True), np.errstate(all="ignore"):
        graph = _StepGraph(setting)
        row_bar, *p_bars = vjp(
            [graph.row, *graph.p], graph.results[:1], [traced(node_of(np.ones(1)))], recorded
        )
        used = [i for i, bar in enumerate(p_bars) if bar is not None]
        bars = _nodes_or_zeros([row_bar], [graph.row]) + [node_of(p_bars[i]) for i in used]
        outputs = stripped([graph.results[0], graph.fault, *bars])
        return extract_program([graph.row, graph.index, *graph.shared], outputs, since=0)[0], used


def tangent(setting: Setting, *, carried: bool = False) -> Body:
    """The body that advances a state together with its tangent.

    A row holds the state and then the tangent. The direction dp is an input of the prelude; or with
    `carried` it follows in the row, so that each chain can have its own. The first sum is the
    tangent of the objective.
    """
    recording = Recording(
        symbolic=True, zero_times_inf_is_zero=True, as_tables=setting.takes_tables
    )
    with recording, np.errstate(all="ignore"):
        graph = _StepGraph(setting)
        n = graph.row.size
        row = placeholder((2 * n + carried * row_size(setting.p),), float)
        du, tail = traced(row)[n : 2 * n], traced(row)[2 * n :]
        dp = [placeholder(*kind) for kind in setting.p if not carried]
        given = _split(tail, setting.p) if carried else list(map(traced, dp))
        dots = jvp([graph.row, *graph.p], graph.results, [du, *given], recorded)
        du, value = _nodes_or_zeros(dots, graph.results)
        following = XP.concatenate([traced(graph.results[0]), traced(du), tail])
        return graph.tangent_body(row, following, value, [*dp, *graph.shared])


def tangent_by_leaf(setting: Setting) -> Body:
    """`tangent` for a large grid."""
    with Recording(symbolic=True, zero_times_inf_is_zero=True), np.errstate(all="ignore"):
        graph = _StepGraph(setting, by_leaf=True)
        du, dp = ([placeholder(*kind) for kind in x] for x in (setting.space, setting.p))
        dots = jvp([*graph.state, *graph.p], graph.results, list(map(traced, du + dp)), recorded)
        outputs = stripped(
            [*graph.results[:-1], *_nodes_or_zeros(dots, graph.results), graph.fault]
        )
        report_graph("jvp", [*graph.state, *du, graph.index], outputs)
        part = graph.state + du, reproducible(outputs), {"leaves": (setting.space,) * 2}
        return graph.bodies([*dp, *graph.shared], part)[0]


def jacobian(setting: Setting) -> Body:
    """The body that computes the whole Jacobian of one step.

    The row that it takes begins with a state. The row that it gives holds the tangent of the next
    state along each entry of u and then of p. What those directions share, such as the solution of
    an implicit step, is computed once.
    """
    with Recording(symbolic=True, zero_times_inf_is_zero=True), np.errstate(all="ignore"):
        graph = _StepGraph(setting)
        n, result = graph.row.size, graph.results[0]
        count = n + row_size(setting.p)

        def add_direction(state: Sequence[Array]) -> Sequence[Array]:
            _, j, dots = state
            unit = np.arange(count) == j
            given = [cast(unit[:n], float), *_split(cast(unit[n:], float), setting.p)]
            [dot] = or_zeros(jvp([graph.row, *graph.p], [result], given, recorded), [result])
            return j + 1 < count, j + 1, np.where(unit[:, None], dot, dots)

        dots = loop(add_direction, (True, 0, np.zeros((count, n))))[2]
        row = placeholder((count * n,), float)
        return graph.tangent_body(row, np.ravel(dots), graph.results[1], graph.shared)
