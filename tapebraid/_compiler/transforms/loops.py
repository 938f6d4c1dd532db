"""The derivatives of the user's loops, which are those of the iterations that were actually done.

The tangent is the same loop, carrying tangents too. The adjoint runs the loop again, puts on a tape
what the vjp of its body reads, and unwinds that. A loop whose vjp reads nothing, as a linear sweep
does, is not run again. A long loop is taped in segments, each from a checkpoint, so that n
iterations take memory in proportion to √n.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.control_flow import (
    COUNT,
    FIRST_CARRIED,
    Loop,
    Repetition,
    Unwind,
)
from tapebraid._compiler.ir.core import CONSTANT, Node, Program, make_results, placeholder
from tapebraid._compiler.ir.dependence import arguments_behind, members, narrowed, pruned
from tapebraid._compiler.ir.graph import (
    between,
    extract_program,
    is_simple,
    opened,
    producer,
    replaced,
    stripped,
)
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array, Derivatives
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.transforms.derivatives import (
    LoopWithRules,
    jvp,
    nudged,
    or_zeros,
    recorded,
    transposed,
)
from tapebraid._compiler.transforms.saving import choose_taped
from tapebraid._errors import AdjointError

_UNSEGMENTED = 2**15
"""A tape of up to so many numbers stays in the cache, and is not worth cutting into segments."""


class _Enclosing(NamedTuple):
    """What the rules of an inner loop share with those of the loop around it."""

    extended: dict[Node, Node]
    """For each result of an inner loop, the same result of a loop that computes more besides.

    If both loops were left in the body, the arrays that they update would be copied for one.
    """
    changing: set[Node]
    """The values that are overwritten before the adjoint runs, unless they are taped."""


_enclosing: ContextVar[_Enclosing | None] = ContextVar("enclosing_loop", default=None)


def _in_body(
    changing: set[Node], derive: Callable[[], list[Node]], outputs: Sequence[Node]
) -> tuple[list[Node], list[Node]]:
    """The `outputs` of a body, and what `derive` makes of them, with each inner loop once."""
    trace, token = current.get(), _enclosing.set(own := _Enclosing({}, changing))
    trace.loop_depth += 1
    try:
        derived = derive()
    finally:
        trace.loop_depth -= 1
        _enclosing.reset(token)
    both = replaced([*outputs, *derived], own.extended)
    return both[: len(outputs)], both[len(outputs) :]


def _like(nodes: Sequence[Node]) -> list[Node]:
    return [placeholder(node.shape, node.dtype) for node in nodes]


def _program(inputs: Sequence[Node], outputs: Sequence[Node]) -> Program:
    return extract_program(inputs, outputs, since=0)[0]


def extract_body(
    inputs: Sequence[Node], outputs: Sequence[Node], last: Sequence[Node] = ()
) -> tuple[Program, list[Node]]:
    """The body of a loop, and its invariants, which it takes between `inputs` and the `last` ones.

    Integers are written in, so that later passes can tell where the body reads and writes.
    """

    def is_literal(x: Node) -> bool:
        return is_simple(x) or (x.op is CONSTANT and (x.shape, x.dtype) == COUNT)

    body, free = extract_program([*inputs, *last], outputs, is_literal=is_literal)
    if last:
        (given, results), n = opened(body), len(inputs)
        order = [*given[:n], *given[n + len(last) :], *given[n : n + len(last)]]
        body = _program(order, results)
    return body, free


def _extends(old: Node, results: Sequence[Node]) -> None:
    """Note that `results` are those of the loop `old`, in the same order."""
    assert isinstance(old.op, Loop)
    if (enclosing := _enclosing.get()) is not None:
        enclosing.extended.update(zip(old.op.items(old), results, strict=False))


Shadowing = Callable[[list[Node], list[Node], list[Node]], list[Node]]
"""Takes some inputs of a body, their shadows, and some outputs. Gives the shadows of those."""


class UserLoop(LoopWithRules):
    """A `Loop` that can be differentiated."""

    def _active(self, given: Sequence[bool]) -> list[int]:
        """The carried values that have a derivative, if the arguments `given` have one."""
        behind = arguments_behind(self, True)[: self.carried]
        return [
            n
            for n, (kind, bits) in enumerate(zip(self.carried_types, behind, strict=True))
            if kind.dtype.kind in "fc" and any(given[i] for i in members(bits))
        ]

    def _shadowed(
        self, old: Node, args: Sequence[Node], shadows: Derivatives, shadowing: Shadowing
    ) -> list[Node | None]:
        """The shadows of the results of `old`, by a loop that carries them beside the values."""
        n, end = self.carried, FIRST_CARRIED + self.carried
        active = self._active([x is not None for x in shadows])
        fixed = [i for i in range(end, len(args)) if shadows[i] is not None]
        chosen = [*(FIRST_CARRIED + i for i in active), *fixed]
        inputs, outputs = opened(self.body)
        sources = [inputs[i - 1] for i in chosen]
        new, wanted = _like(sources), [outputs[i] for i in active]
        outputs, found = _in_body(set(), lambda: shadowing(sources, new, wanted), outputs)
        first = list(map(node_of, or_zeros([shadows[i] for i in chosen], sources)))
        inputs = [*inputs[: 1 + n], *new[: len(active)], *inputs[1 + n :], *new[len(active) :]]
        args = [*args[:end], *first[: len(active)], *args[end:], *first[len(active) :]]
        op = replace(self, body=_program(inputs, [*outputs, *found]), carried=n + len(active))
        results = make_results(op, args)
        _extends(old, [*results[:n], results[-1]])
        return [results[n + active.index(i)] if i in active else None for i in range(n + 1)]

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        def tangents(inputs: list[Node], given: list[Node], outputs: list[Node]) -> list[Node]:
            found = jvp(inputs, outputs, list(map(traced, given)), recorded)
            return list(map(node_of, or_zeros(found, outputs)))

        old = producer(node_of(ans[-1]))
        return tuple(x and traced(x) for x in self._shadowed(old, old.args, dots, tangents))

    def nudged(self, old: Node, args: Sequence[Node | None]) -> list[Node | None]:
        clean = [node_of(detach(traced(x))) if x.dtype.kind in "fc" else x for x in old.args]
        shadows = [x and traced(x) for x in args]
        return self._shadowed(old, clean, shadows, lambda a, b, c: nudged(a, c, b))

    def vjp_onto(
        self, old: Node, wanted: Sequence[bool], bar: Derivatives, totals: Derivatives
    ) -> Derivatives:
        end, enclosing = FIRST_CARRIED + self.carried, _enclosing.get()
        behind = arguments_behind(self, True)
        useful = {i for n, x in enumerate(bar) if x is not None for i in members(behind[n])}
        carried = [n for n in self._active(wanted) if FIRST_CARRIED + n in useful]
        fixed = [i for i in range(end, len(wanted)) if wanted[i] and i in useful]
        changing = [x in enclosing.changing for x in old.args[end:]] if enclosing else []
        taping, unwind = self._reversal(carried, fixed, changing)

        chosen = [*(FIRST_CARRIED + n for n in carried), *fixed]
        first = [*(bar[n] for n in carried), *(totals[i] for i in fixed)]
        bars = list(map(node_of, or_zeros(first, [old.args[i] for i in chosen])))
        trips = self.items(old)[-1]
        if not unwind.taped:
            results = make_results(unwind, [trips, trips, *bars, *old.args[end:]])
        elif enclosing:
            *same, tape = make_results(taping, old.args)
            _extends(old, same)
            results = make_results(unwind, [tape, same[-1], *bars, *old.args[end:]])
        else:
            results = _run_again(taping, unwind, old.args, trips, bars)
        found = list(totals)
        for i, result in zip(chosen, results, strict=True):
            found[i] = traced(result)
        return found

    def _reversal(
        self, carried: list[int], fixed: list[int], changing: Sequence[bool]
    ) -> tuple[Loop, Unwind]:
        """This loop with a tape, and the unwinding of that.

        The unwinding carries the cotangents of the values `carried`, and then the sums of those of
        the arguments `fixed`. `changing` marks the invariants that an outer loop overwrites.
        """
        inputs, outputs = opened(self.body)
        counter, state = inputs[0], inputs[1 : 1 + self.carried]
        invariants, summed = inputs[1 + self.carried :], [inputs[i - 1] for i in fixed]
        unstable = [x for x, on in zip(invariants, changing, strict=False) if on]
        sources = [*(state[n] for n in carried), *summed]
        bars = _like(sources)

        def cotangents() -> list[Node]:
            # An invariant is handed on unchanged, so its cotangent grows in each iteration.
            results = [*(outputs[n] for n in carried), *summed]
            found = transposed(sources, results, list(map(traced, bars)), recorded)
            return list(map(node_of, or_zeros(found, sources)))

        lost = {*state, *unstable, *between([*state, *unstable], outputs)}
        ahead, back = _in_body(lost, cotangents, outputs)
        both = pruned(stripped([*ahead, *back]))
        ahead, back = both[: self.carried], both[self.carried :]
        taped, restored, back = choose_taped(state, unstable, bars, ahead, back, self.typical)
        taping = replace(self, body=_program(inputs, [*ahead, *taped]))
        body = _program([counter, *bars, *invariants, *restored], back)
        return taping, _UserUnwind(body, len(bars), self.typical, self.is_bounded, len(taped))


class _UserUnwind(Unwind):
    """A derivative pass that reaches it must fail, and not take it for a constant."""

    differentiable = True

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        raise AdjointError("The adjoint of a loop cannot be differentiated again.")

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [self.jvp((), ans)]


def _run_again(
    taping: Loop, unwind: Unwind, args: Sequence[Node], trips: Node, bars: list[Node]
) -> list[Node]:
    """Reverse an outermost loop, which has taken so many `trips` from `args` without a tape."""
    invariants = args[FIRST_CARRIED + taping.carried :]
    counted = replace(taping, is_counted=True, is_tested=False)
    loop, kept, _ = narrowed(counted, [counted.carried + 1])
    assert isinstance(loop, Loop)
    given = [args[i] for i in kept[FIRST_CARRIED:]]
    state = sum(kind.size for kind in loop.carried_types)
    each = _tape_size(loop)
    if taping.is_bounded and each * taping.typical <= max(_UNSEGMENTED, 4 * state):
        tape = make_results(loop, [trips, trips, *given])[-1]
        return make_results(unwind, [tape, trips, *bars, *invariants])
    # The tape of a segment then takes as much memory as all the checkpoints.
    balanced = cast(np.sqrt(traced(trips) * (state / each)), np.int64)
    length = node_of(np.maximum(balanced, max(_UNSEGMENTED // each, 1)))
    return _in_segments(loop, unwind, given, trips, length, bars, invariants)


def _tape_size(loop: Loop) -> int:
    """Roughly the numbers that one iteration puts on tapes."""
    inner = (x.op for x in loop.body.body if isinstance(x.op, Loop))
    return sum(x.size for x in loop.taped_types) + sum(_tape_size(x) * x.typical for x in inner)


def _in_segments(
    loop: Loop,
    unwind: Unwind,
    given: Sequence[Node],
    trips: Node,
    length: Node,
    bars: list[Node],
    invariants: Sequence[Node],
) -> list[Node]:
    """Tape and unwind segments of this `length`, the last first, each from its checkpoint."""
    state, fixed = given[: loop.carried], given[loop.carried :]
    # Vector units cannot divide integers.
    segments = node_of(cast(np.ceil(traced(trips) / traced(length)), np.int64))
    segment = placeholder(*COUNT)
    first = node_of(traced(segment) * traced(length))
    left = traced(trips) - traced(first)

    def part(op: Repetition, lead: Node, count: Array, *rest: Node) -> list[Node]:
        """The iterations of `op` that belong to the segment."""
        inputs, start = [placeholder(*kind) for kind in op.body.inputs], placeholder(*COUNT)
        outputs = op.body.replay([node_of(traced(inputs[0]) + traced(start)), *inputs[1:]])
        inputs.insert(1 + len(rest), start)
        moved = replace(op, body=_program(inputs, outputs))
        return make_results(moved, [lead, node_of(count), *rest, first])

    # The last segment is not stepped through, for no checkpoint follows it.
    start, whole = _like(state), np.where(left > traced(length), traced(length), 0)
    ends = part(loop, segment, whole, *start, *fixed)[: len(state)]
    body, free = extract_program([segment, *start], pruned([*ends, *start]))
    outer = Loop(body, len(state), 1, True, is_counted=True, is_tested=False)
    checkpoints = make_results(outer, [trips, segments, *state, *free])[-1]

    incoming, count = _like(bars), np.minimum(left, traced(length))
    tape = part(loop, segment, count, *start, *fixed)[-1]
    outgoing = part(unwind, tape, count, *incoming, *invariants)
    body, free = extract_body([segment, *incoming], outgoing, start)
    back = _UserUnwind(body, len(bars), 1, True, len(start))
    return make_results(back, [checkpoints, segments, *bars, *free])
