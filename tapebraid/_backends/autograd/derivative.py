"""Traces a function of trees, and takes bars or tangents through the trace."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.builtins import DictBox, SequenceBox
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import isbox

from tapebraid._backends.autograd import memory, sweeps
from tapebraid._backends.autograd.box import LEVEL, TracedBox, box
from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.diagnosis import STALE, Refusal, explain
from tapebraid._backends.autograd.linear import ARRAYS, to_bar, to_tangent
from tapebraid._backends.autograd.programs import Programs
from tapebraid._backends.autograd.trace import INPUT, Trace
from tapebraid._errors import TapebraidError
from tapebraid._vectors.tree import Structure, Tree, flatten

_LEAF = Structure()


class Derivative:
    """The derivatives of one function, as `Backend` describes them.

    The function runs anew in each call, so it may branch on anything and read anything. Only the
    sweep is reused, and only for a trace with the very same operations.
    """

    def __init__(self, function: Callable[..., Tree], programs: Programs) -> None:
        self._function, self._programs = function, programs
        self._snapshots = Snapshots()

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

    def jvp(self, args: Sequence[Tree], constants: Sequence[Any], tangents: Sequence[Tree]) -> Tree:
        trace = Trace(self._snapshots, reverse=False)
        try:
            _, structure, slots = self._run(trace, args, constants)
            given = Structure.of(args).leaves(tangents, zeros=True)
            dots = [
                None if dx is None else to_tangent(np.asarray(dx), x)
                for dx, x in zip(given, trace.values, strict=False)
            ]
            dots = sweeps.forward(trace, dots, slots)
            values = [_inexact(trace.values[slot]) for slot in slots]
            return structure.build(map(sweeps.fresh, dots, values))
        finally:
            trace.close()

    def _run(
        self, trace: Trace, args: Sequence[Tree], constants: Sequence[Any]
    ) -> tuple[int, Structure, list[int]]:
        """The number of input leaves, which take the first slots; the result's form and slots."""

        def enter(leaf: Any) -> TracedBox:
            leaf = _inexact(leaf)
            if leaf.size >= memory.LARGE and trace.reverse:
                trace.lean = True
                memory.keep_heap()
            return box(trace, trace.add(INPUT, leaf), leaf)

        self._snapshots.next_trace()
        boxed = [_map(enter, arg) for arg in args]
        inputs = len(trace.ops)
        try:
            result = self._function(*boxed, *constants)
            if type(result) is TracedBox and result._record is trace:
                return inputs, _LEAF, [result._slot]
            if type(result) is ArrayBox:
                return inputs, _LEAF, [_slot(trace, result)]
            leaves, structure = flatten(_map(_unpack, result))
            return inputs, structure, [_slot(trace, leaf) for leaf in leaves]
        except Refusal as error:
            raise explain(self._function, error, trace.converted) from error
        except (TapebraidError, MemoryError, FloatingPointError, Warning):
            raise
        except Exception as error:
            if self._fails_untraced(args, constants):
                raise
            raise explain(self._function, error, trace.converted) from error

    def _fails_untraced(self, args: Sequence[Tree], constants: Sequence[Any]) -> bool:
        """Whether an error is the function's own, and has nothing to do with differentiation."""
        try:
            self._function(*[_map(lambda x: _inexact(x).copy(), arg) for arg in args], *constants)
        except Exception:
            return True
        return False


def _map(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """`tree_map` for one tree, at a fraction of its cost."""
    if isinstance(tree, ARRAYS):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _map(function, item) for key, item in tree.items()}
    if isinstance(tree, (tuple, list)):
        items = [_map(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return None if tree is None else function(tree)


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
