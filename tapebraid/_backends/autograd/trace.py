"""The record of one call of a function: its values, and the operations that made them."""

from collections.abc import Sequence
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.core import VJPNode
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import notrace_primitives

from tapebraid._backends.autograd.borrowed import Borrowed, Missing, is_foreign
from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.diagnosis import STALE, Place, Refusal
from tapebraid._backends.autograd.elementwise import ELEMENTWISE
from tapebraid._backends.autograd.indexing import GATHER, VIEW, is_basic
from tapebraid._backends.autograd.linear import Linear, Partials, is_array
from tapebraid._backends.autograd.rules import RULES
from tapebraid._backends.autograd.rules.table import primitive as named
from tapebraid._errors import TapebraidError

INPUT = ()
CALL = "call"
"""The rule of an operation whose derivative is in `Trace.linears`."""

_GETITEM = ArrayBox.__getitem__
_ARRAY = named("_array_from_scalar_or_array")
_NUMBERS = (float, int, complex, np.generic)


class Trace:
    """A list of slots, each with a value and an entry in `ops`.

    Attributes
    ----------
    ops : list
        For an operation ``(rule, *operand slots)``, for an input `INPUT`, and for a constant its
        type: so a slot has a derivative if its entry is a tuple. The rule is an `Elementwise`,
        `VIEW`, `GATHER` or `CALL`.
    values : list
        The value of each slot. Nothing writes to them.
    shapes : list
        Those shapes and dtypes that do not follow from `ops`. The two lists thus fix the course of
        a sweep, whatever the values.
    linears : dict
        The derivative of each `CALL`, by slot.
    converted : Place or None
        Where NumPy last made an array of objects from a traced value.
    """

    __slots__ = (
        "_reused",
        "converted",
        "keep",
        "linears",
        "ops",
        "reverse",
        "shapes",
        "values",
    )

    def __init__(self, snapshots: Snapshots, reverse: bool) -> None:
        self.ops: list[Any] = []
        self.values: list[Any] = []
        self.shapes: list[Any] = []
        self.linears: dict[int, Linear] = {}
        self.converted: Place | None = None
        self.keep, self.reverse = snapshots.keep, reverse
        self._reused = False

    def close(self) -> None:
        """Release the values, which a box that the user has kept would otherwise hold on to."""
        self.ops = self.values = self.shapes = _CLOSED
        self.linears = {}

    def add(self, op: Any, value: Any) -> int:
        """The slot of a new value, whose shape and dtype are noted."""
        self.ops.append(op)
        self.values.append(value)
        self.shapes.append((value.shape, value.dtype) if is_array(value) else type(value))
        return len(self.values) - 1

    def operand(self, constant: Any, is_read: bool) -> int:
        """The slot of a constant operand; `is_read` says whether a sweep needs its entries."""
        if not isinstance(constant, _NUMBERS):
            if type(constant) is not np.ndarray:
                constant = np.asarray(self.keep(constant))
            elif is_read or constant.dtype.hasobject:
                constant = self.keep(constant)
        return self.add(type(constant), constant)

    def index(self, ans: Any, slot: int, index: Any) -> int:
        """The slot of ``ans = values[slot][index]``."""
        basic = is_basic(index)
        self.ops.append(None)
        self.values.append(index if basic else self.keep(index))
        return self.add((VIEW if basic else GATHER, slot, len(self.values) - 1), ans)

    def record(
        self,
        primitive: Any,
        ans: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
        slots: Sequence[int],
    ) -> int:
        """The slot of ``ans = primitive(*args, **kwargs)``, with `slots` at `positions`."""
        if type(ans) in (float, complex):
            ans = np.asarray(ans)[()]
        if not is_array(ans):
            self.keep(ans)  # It must hide no traced value.
        elif ans.dtype.kind not in "fc":
            return self.add(None, self.keep(ans))
        elif self._reused and ans.base is not None:
            ans = ans.copy()
        elif primitive is _ARRAY and self._is_like(ans, slots[0]):
            return slots[0]

        if is_array(ans) and not kwargs:
            rule = ELEMENTWISE.get(primitive)
            if rule and len(args) == len(rule.formulas) and self._are_arrays(slots):
                if len(slots) < len(args):
                    traced = dict(zip(positions, slots, strict=True))
                    slots = [
                        traced[i] if i in traced else self.operand(arg, rule.reads_arguments)
                        for i, arg in enumerate(args)
                    ]
                return self.add((rule, *slots), ans)
            if primitive is _GETITEM and positions[0] == 0 and args[0].ndim:
                return self.index(ans, slots[0], args[1])
        return self._record_call(primitive, ans, args, kwargs, positions, slots)

    def _record_call(
        self,
        primitive: Any,
        ans: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
        slots: Sequence[int],
    ) -> int:
        traced = dict(zip(positions, slots, strict=True))
        values, keep = self.values, self.keep
        args = tuple([values[traced[i]] if i in traced else keep(x) for i, x in enumerate(args)])
        kwargs = keep(kwargs) if kwargs else kwargs
        traced = {i: slot for i, slot in traced.items() if type(self.ops[slot]) is tuple}
        if not traced:
            return self.add(None, ans)
        if primitive not in RULES and is_foreign(primitive):
            # It may return the same buffer from each call, and so spoil views of it as well.
            ans, self._reused = keep(ans), True
        slot = self.add((CALL, *traced.values()), ans)
        try:
            self.linears[slot] = self._linearize(primitive, ans, args, kwargs, tuple(traced))
        except (TapebraidError, MemoryError):
            raise
        except Exception as error:
            self.linears[slot] = Missing(primitive, error)
        return slot

    def _linearize(
        self,
        primitive: Any,
        ans: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
    ) -> Linear:
        operands = [args[i] for i in positions]
        if primitive in RULES and all(map(is_array, operands)):
            partials = RULES[primitive](ans, *args, **kwargs)
            if partials is not None:
                chosen = [f for i in positions if i < len(partials) and (f := partials[i])]
                if len(chosen) < len(positions):
                    raise NotImplementedError("no rule for one of its traced arguments")
                return Partials(chosen, operands, ans)
        elif primitive in ELEMENTWISE and (
            kwargs or len(args) > len(ELEMENTWISE[primitive].formulas)
        ):
            raise NotImplementedError("no rule for its optional arguments")
        return Borrowed(primitive, ans, args, kwargs, positions, self.reverse)

    def _is_like(self, ans: Any, slot: int) -> bool:
        x = self.values[slot]
        return is_array(x) and x.shape == ans.shape and x.dtype == ans.dtype

    def _are_arrays(self, slots: Sequence[int]) -> bool:
        return all(is_array(self.values[slot]) for slot in slots)


class _Closed(list[Any]):
    """The lists of a trace that has ended."""

    def append(self, item: Any) -> NoReturn:
        raise Refusal(STALE)

    def __getitem__(self, slot: Any) -> NoReturn:
        raise Refusal(STALE)


_CLOSED = _Closed()


class Node:
    """What autograd hangs on a box, and calls to record a primitive: here, a slot of a trace."""

    __slots__ = ("slot", "trace")
    slot: int
    trace: Trace

    def __init__(
        self,
        ans: Any,
        primitive: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
        parents: Sequence["Node"],
    ) -> None:
        trace = parents[0].trace
        slots = [parent.slot for parent in parents if parent.trace is trace]
        if len(slots) < len(parents):
            raise Refusal(STALE)
        self.trace = trace
        self.slot = trace.record(primitive, ans, args, kwargs, positions, slots)
        if _is_complex(ans):
            self.__class__ = _ComplexNode


class _ComplexNode(Node):
    """Autograd tells by a node's class which functions to skip, and sign(z) is not constant."""

    __slots__ = ()


def node_at(trace: Trace, slot: int, value: Any) -> Node:
    """The node of a `value` that has been recorded already."""
    node = object.__new__(_ComplexNode if _is_complex(value) else Node)
    node.trace, node.slot = trace, slot
    return node


def _is_complex(value: Any) -> bool:
    return bool(value.dtype.kind == "c") if is_array(value) else type(value) is complex


class _Untraced:
    """The primitives with no derivative: autograd's and the user's, but for `traced`."""

    def __init__(self, *traced: Any) -> None:
        self._traced = frozenset(traced)
        self._also = frozenset({anp.signbit, anp.digitize})
        self._autograds = notrace_primitives[VJPNode]

    def __contains__(self, primitive: Any) -> bool:
        if primitive in self._autograds:
            return primitive not in self._traced
        return primitive in self._also


notrace_primitives[Node] = _Untraced(anp.full_like)
notrace_primitives[_ComplexNode] = _Untraced(anp.full_like, anp.sign)
