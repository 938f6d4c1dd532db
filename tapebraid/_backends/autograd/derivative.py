"""Traces a function of trees, and takes bars or tangents through the trace."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.builtins import DictBox, SequenceBox
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox

from tapebraid._backends.autograd import memory, sweeps
from tapebraid._backends.autograd.box import LEVEL, TracedBox, box
from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.diagnosis import (
    ALIASED,
    OBJECTS,
    PASSED_ON,
    STALE,
    Refusal,
    explain,
)
from tapebraid._backends.autograd.linear import ARRAYS, Partials, to_bar, to_tangent
from tapebraid._backends.autograd.programs import Programs
from tapebraid._backends.autograd.trace import INPUT, Trace
from tapebraid._errors import AdjointError
from tapebraid._vectors.memory import keep_heap
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten, tree_map

_LEAF = Structure()
_SLOT_BYTES = 200
"""What Python needs for one slot of a trace, beside its entries."""

Pullback = Callable[[Tree], tuple[Tree, ...]]


class Derivative:
    """The derivatives of one function, as `Backend` describes them.

    The function runs anew in each call, so it may branch on anything and read anything. Only the
    sweep is reused, and only for a trace with the very same operations.
    """

    def __init__(
        self, function: Callable[..., Tree], programs: Programs, snapshots: Snapshots | None = None
    ) -> None:
        self._function, self._programs = function, programs
        self._snapshots = snapshots or Snapshots()
        self._in_place = 0

    def adjoint(self, u: Tree, p: Tree, at: Any, bar: Tree) -> tuple[Tree, Tree]:
        u_bar, p_bar = self.vjp((u, p), (at,), bar)
        return u_bar, p_bar

    def vjp(self, args: Sequence[Tree], constants: Sequence[Any], bar: Tree) -> tuple[Tree, ...]:
        trace = Trace(self._snapshots, reverse=True)
        try:
            inputs, structure, slots = self._run(trace, args, constants)
            outputs, seeds = [], []
            for slot, seed in zip(slots, structure.leaves(bar, zeros=True), strict=True):
                if seed is not None and type(trace.ops[slot]) is tuple:
                    outputs.append(slot)
                    seeds.append(_conjugate(_seed(seed, trace.values[slot])))
            bars = map(_conjugate, self._programs.reverse(trace, outputs, seeds, inputs))
            return tuple([_map(lambda _: next(bars), arg) for arg in args])
        finally:
            trace.close()

    def linearize(
        self, args: Sequence[Tree], constants: Sequence[Any]
    ) -> tuple[Pullback, int | None]:
        """`vjp` as a function of the bar alone, and its size in bytes.

        The size is None if it must be used at once: a rule that is not ours may read what its
        call has left behind.
        """
        trace, before = Trace(self._snapshots, reverse=True), self._snapshots.copied
        try:
            inputs, structure, slots = self._run(trace, args, constants)
            kept = copy.copy(trace)
        finally:
            trace.close()
        ops, values, linears = kept.ops, kept.values, kept.linears
        active = [n for n, slot in enumerate(slots) if type(ops[slot]) is tuple]
        outputs = [slots[n] for n in active]
        program = self._programs.find(kept, outputs, inputs)
        uncompiled = None if program else kept
        forms = [_map(lambda _: 0.0, arg) for arg in args]

        def pullback(bar: Tree) -> tuple[Tree, ...]:
            given = structure.leaves(bar, zeros=True)
            seeds = [_conjugate(_seed(given[n], values[slots[n]])) for n in active]
            if program is None:
                assert uncompiled is not None
                found = sweeps.reverse(uncompiled, outputs, seeds, inputs)
            else:
                found = program(values, linears, seeds)
            bars = map(_conjugate, found)
            return tuple([_map(lambda _: next(bars), form) for form in forms])

        if not all(type(linear) is Partials for linear in linears.values()):
            return pullback, None
        # Outlines and views have a base, and no memory of their own. u is a view of a copy.
        arrays = [x.nbytes for x in values if type(x) is np.ndarray and x.base is None]
        arrays += [x.nbytes for x in flatten(args[0], is_fixed)[0]]
        copied = self._snapshots.copied - before
        return pullback, sum(arrays) + copied + _SLOT_BYTES * (len(ops) + 8 * len(linears))

    def jvp(self, args: Sequence[Tree], constants: Sequence[Any], tangents: Sequence[Tree]) -> Tree:
        leaves, form = flatten(args, is_fixed)
        pairs = zip(form.leaves(tangents, zeros=True), map(_inexact, leaves), strict=True)
        dots = dict(
            enumerate(dx if dx is None else to_tangent(np.asarray(dx), x) for dx, x in pairs)
        )
        trace = Trace(self._snapshots, reverse=False)

        def push_now(slot: int) -> None:
            """As autograd does: a rule may read what its call has just left behind."""
            with contextlib.suppress(AdjointError):  # It comes again if the result needs the slot.
                sweeps.advance(trace, dots, [slot])

        trace.after_borrowed = push_now
        try:
            _, structure, slots = self._run(trace, args, constants)
            values = [_inexact(trace.values[slot]) for slot in slots]
            return structure.build(map(sweeps.fresh, sweeps.advance(trace, dots, slots), values))
        finally:
            trace.close()

    def _run(
        self, trace: Trace, args: Sequence[Tree], constants: Sequence[Any]
    ) -> tuple[int, Structure, list[int]]:
        """The number of input leaves, which take the first slots; the result's form and slots."""

        entered: list[TracedBox] = []

        def enter(leaf: Any) -> Any:
            leaf = _inexact(leaf)
            if leaf.size >= memory.LARGE and trace.reverse:
                trace.lean = True
                keep_heap()
            entered.append(box(trace, trace.add(INPUT, leaf), leaf))
            return leaf

        self._snapshots.next_trace()
        for arg in args:  # first, as making a dataclass of boxes may record operations
            _map(enter, arg)
        inputs, boxes = len(trace.ops), iter(entered)
        boxed = [_map(lambda _: next(boxes), arg) for arg in args]
        try:
            result = self._function(*boxed, *constants)
            if type(result) is TracedBox and result._record is trace:
                structure, slots = _LEAF, [result._slot]
            elif type(result) is ArrayBox:
                structure, slots = _LEAF, [_slot(trace, result)]
            else:
                leaves, structure = flatten(result := tree_map(_unpack, result), is_setting)
                slots = [_slot(trace, leaf) for leaf in leaves]
            if trace.overwritten:
                self._check_aliases(args, constants, result)
            return inputs, structure, slots
        except PASSED_ON as error:
            if not isinstance(error, Refusal):
                raise
            raise self._explain(error, trace) from error
        except Exception as error:
            if self._fails_untraced(args, constants):
                raise
            raise self._explain(error, trace) from error

    def _explain(self, error: Exception, trace: Trace) -> AdjointError:
        return explain(
            self._function, error, {OBJECTS: trace.converted, ALIASED: trace.overwritten}
        )

    def _untraced(self, args: Sequence[Tree], constants: Sequence[Any]) -> list[Any]:
        """The leaves of the result on plain values."""
        copies = [_map(lambda x: _inexact(x).copy(), arg) for arg in args]
        leaves, _ = flatten(self._function(*copies, *constants), is_setting)
        return [np.array(leaf) for leaf in leaves]

    def _fails_untraced(self, args: Sequence[Tree], constants: Sequence[Any]) -> bool:
        """Whether an error is the function's own, and has nothing to do with differentiation."""
        try:
            self._untraced(args, constants)
        except Exception:
            return True
        return False

    def _check_aliases(self, args: Sequence[Tree], constants: Sequence[Any], result: Tree) -> None:
        """Compare with a plain call, in the 1st, 2nd, 4th, 8th... trace that works in place."""
        self._in_place += 1
        if self._in_place.bit_count() == 1:
            plain = self._untraced(args, constants)
            traced = [getval(leaf) for leaf in flatten(result, is_setting)[0]]
            # A function that does not even repeat its own result cannot be judged this way.
            if not _agree(plain, traced) and _agree(plain, self._untraced(args, constants)):
                raise Refusal(ALIASED)


def _agree(leaves: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether two results differ by no more than round-off."""
    for x, y in zip(map(_inexact, leaves), others, strict=True):
        tolerance = 1e3 * np.finfo(x.dtype).eps * np.abs(x).max(initial=0)
        if x.shape != np.shape(y) or np.any(np.abs(x - y) > tolerance):
            return False
    return True


def _map(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """`tree_map` over what varies in an argument, at a fraction of its cost."""
    if isinstance(tree, ARRAYS) and tree.dtype.kind in "fc":
        return function(tree)
    if isinstance(tree, dict):
        return {key: _map(function, item) for key, item in tree.items()}
    if type(tree) in (tuple, list):
        return type(tree)([_map(function, item) for item in tree])
    return tree_map(function, tree, static=is_fixed)


def _inexact(leaf: Any) -> Any:
    """A NumPy array or scalar, with integers as float64."""
    if not isinstance(leaf, ARRAYS):
        leaf = np.asarray(leaf)[()]
    return leaf if leaf.dtype.kind in "fc" else leaf.astype(float)


def _unpack(leaf: Any) -> Tree:
    """A traced container, such as the result of np.split, as a container of traced leaves."""
    if isinstance(leaf, DictBox):
        return {key: _unpack(leaf[key]) for key in leaf}
    if isinstance(leaf, SequenceBox):
        items = [_unpack(leaf[i]) for i in range(len(leaf))]
        return items if isinstance(leaf._value, list) else tuple(items)
    return leaf


def _slot(trace: Trace, leaf: Any) -> int:
    if not isbox(leaf):
        return trace.operand(leaf, is_read=False)
    if leaf._trace != LEVEL or leaf._node.trace is not trace:
        raise Refusal(STALE)
    return int(leaf._node.slot)


def _seed(bar: Any, value: Any) -> Any:
    """`bar` in the shape and dtype of `value`. Either may be constant along axes of the other."""
    if not isinstance(bar, ARRAYS):
        bar = np.asarray(bar)
    if bar.shape != value.shape and np.broadcast_shapes(bar.shape, value.shape) != bar.shape:
        bar = np.broadcast_to(bar, value.shape)
    return to_bar(bar, value)


def _conjugate(bar: Any) -> Any:
    """Between bars under Re<x, y> and autograd's."""
    return bar.conjugate() if bar.dtype.kind == "c" else bar
