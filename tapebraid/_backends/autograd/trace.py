"""The record of one call of a function: its values, and the operations that made them."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox

from tapebraid._backends.autograd.borrowed import Borrowed, Missing, is_foreign
from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.diagnosis import OBJECTS, PASSED_ON, STALE, Place, Refusal
from tapebraid._backends.autograd.elementwise import ELEMENTWISE, Elementwise
from tapebraid._backends.autograd.indexing import GATHER, VIEW, is_basic
from tapebraid._backends.autograd.joining import CONCATENATE, STACK
from tapebraid._backends.autograd.linear import ARRAYS, Linear, Partials
from tapebraid._backends.autograd.memory import is_outline, outline
from tapebraid._backends.autograd.rules import LINEAR, RULES
from tapebraid._backends.autograd.rules.table import primitive as named

INPUT = ()
CALL = "call"
"""The rule of an operation whose derivative is in `Trace.linears`."""

_GETITEM = ArrayBox.__getitem__
_ARRAY = named("_array_from_scalar_or_array")
_STACK, _CONCATENATE = named("array_from_args"), named("concatenate_args")
_NUMBERS = (float, int, complex, np.generic)


class Trace:
    """A list of slots, each with a value and an entry in `ops`.

    Attributes
    ----------
    ops : list
        For an operation ``(rule, *operand slots)``, for an input `INPUT`, and for a constant its
        type or None: so a slot has a derivative if its entry is a tuple. The rule is an
        `Elementwise`, `VIEW`, `GATHER`, `STACK`, `CONCATENATE` or `CALL`.
    values : list
        The value of each slot. Nothing writes to them.
    shapes : list
        Those shapes and dtypes that do not follow from `ops`. The two lists thus fix the course of
        a sweep, whatever the values.
    linears : dict
        The derivative of each `CALL`, by slot.
    lean : bool
        Whether large values give way to their `outline` unless the reverse sweep reads them.
    converted : Place or None
        Where NumPy last made an array of objects from a traced value.
    overwritten : Place or None
        Where an array was last updated in place, as by ``+=``, which a box cannot imitate.
    after_borrowed : callable or None
        Is given the slot of each call with a `Borrowed` rule, as soon as that is recorded.
    """

    __slots__ = (
        "_reused",
        "after_borrowed",
        "converted",
        "keep",
        "lean",
        "linears",
        "ops",
        "overwritten",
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
        self.overwritten: Place | None = None
        self.after_borrowed: Callable[[int], None] | None = None
        self.keep, self.reverse = snapshots.keep, reverse
        self.lean = self._reused = False

    def close(self) -> None:
        """Release the values, which a box that the user has kept would otherwise hold on to."""
        self.ops = self.values = self.shapes = _CLOSED
        self.linears, self.after_borrowed = {}, None

    def add(self, op: Any, value: Any) -> int:
        """The slot of a new value, whose shape and dtype are noted."""
        self.ops.append(op)
        self.values.append(value)
        self.shapes.append((value.shape, value.dtype) if isinstance(value, ARRAYS) else type(value))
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
        basic = type(index) is int or is_basic(index)
        self.ops.append(None)
        self.values.append(index if basic else self.keep(index))
        op = VIEW if basic else GATHER, slot, len(self.values) - 1
        return self.add(op, outline(ans) if self.lean and not self._reused else ans)

    def thin(self, args: Sequence[Any]) -> None:
        """Hold just what the formulas of the last operation read, given its actual arguments."""
        rule, *slots = self.ops[-1]
        traced = [type(self.ops[slot]) is tuple for slot in slots]
        reads = {i for n, read in enumerate(rule.reads) if traced[n] for i in read}
        for i, slot in enumerate(slots):
            if traced[i] and i in reads:
                self.values[slot] = self._actual(slot, args[i])
        if Elementwise.RESULT not in reads:
            self.values[-1] = outline(self.values[-1])

    def _actual(self, slot: int, argument: Any) -> Any:
        """The value of `slot`, which was passed as `argument`."""
        value = self.values[slot]
        return argument if self.lean and is_outline(value) else value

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
        if not isinstance(ans, ARRAYS):
            if type(ans) not in (float, complex):
                self.keep(ans)  # It must hide no traced value.
                return self._record_call(primitive, ans, args, kwargs, positions, slots)
            ans = np.asarray(ans)[()]
        if ans.dtype.kind not in "fc":
            if ans.dtype.kind not in "biu":
                raise Refusal(OBJECTS)
            return self.add(None, self.keep(ans))
        if self._reused and ans.base is not None:
            ans = ans.copy()
        for slot in slots:
            if not isinstance(self.values[slot], ARRAYS) or kwargs:
                return self._record_call(primitive, ans, args, kwargs, positions, slots)

        if primitive is _ARRAY:
            x = self.values[slots[0]]
            if x.shape == ans.shape and x.dtype == ans.dtype and not self._reused:
                return slots[0]
        elif rule := ELEMENTWISE.get(primitive):
            if len(args) == len(rule.formulas):
                slots = self._with_constants(args, positions, slots, 0, rule.reads_arguments)
                slot = self.add((rule, *slots), ans)
                if self.lean:
                    self.thin(args)
                return slot
        elif primitive is _GETITEM:
            if positions[0] == 0 and self.values[slots[0]].ndim:
                return self.index(ans, slots[0], args[1])
        elif primitive is _STACK:
            if not args[0] and not args[1]:
                op = STACK, *self._with_constants(args, positions, slots, 2, False)
                return self.add(op, outline(ans) if self.lean else ans)
        elif primitive is _CONCATENATE and args[0] in (0, -ans.ndim):
            op = CONCATENATE, *self._with_constants(args, positions, slots, 1, False)
            return self.add(op, outline(ans) if self.lean else ans)
        return self._record_call(primitive, ans, args, kwargs, positions, slots)

    def _with_constants(
        self,
        args: Sequence[Any],
        positions: tuple[int, ...],
        slots: Sequence[int],
        first: int,
        is_read: bool,
    ) -> Sequence[int]:
        """The slots of ``args[first:]``."""
        if len(slots) == len(args) - first:
            return slots
        complete, traced = [], iter(slots)
        for i in range(first, len(args)):
            complete.append(next(traced) if i in positions else self.operand(args[i], is_read))
        return complete

    def _record_call(
        self,
        primitive: Any,
        ans: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        positions: tuple[int, ...],
        slots: Sequence[int],
    ) -> int:
        keep, kept, count = self.keep, list(args), 0
        unread = self.lean and len(slots) == 1 and primitive in LINEAR
        op: list[Any] = [CALL]
        active = []
        for i, arg in enumerate(args):
            if count == len(slots) or positions[count] != i:
                kept[i] = keep(arg)
                continue
            slot, count = slots[count], count + 1
            kept[i] = self.values[slot] if unread else self._actual(slot, arg)
            if type(self.ops[slot]) is tuple:
                op.append(slot)
                active.append(i)
        if not active:
            return self.add(None, ans)
        if primitive not in RULES and is_foreign(primitive):
            # It may return the same buffer from each call, and so spoil views of it as well.
            ans, self._reused = keep(ans), True
        stored = outline(ans) if self.lean and not self._reused else ans
        slot = self.add(tuple(op), stored)
        kwargs = keep(kwargs) if kwargs else kwargs
        try:
            linear = self._linearize(primitive, stored if unread else ans, kept, kwargs, active)
        except PASSED_ON:
            raise
        except Exception as error:
            linear = Missing(primitive, error)
        self.linears[slot] = linear
        if self.after_borrowed and isinstance(linear, Borrowed):
            self.after_borrowed(slot)
        return slot

    def _linearize(
        self, primitive: Any, ans: Any, args: list[Any], kwargs: dict[str, Any], active: list[int]
    ) -> Linear:
        if (rule := RULES.get(primitive)) and isinstance(args[active[0]], ARRAYS):
            partials = rule(ans, *args, **kwargs)
            if partials is not None:
                return Partials(partials, active, args, ans)
        elif primitive in ELEMENTWISE and (
            kwargs or len(args) > len(ELEMENTWISE[primitive].formulas)
        ):
            raise NotImplementedError("no rule for its optional arguments")
        return Borrowed(primitive, ans, tuple(args), kwargs, tuple(active), self.reverse)


class _Closed(list[Any]):
    """The lists of a trace that has ended."""

    def append(self, item: Any) -> NoReturn:
        raise Refusal(STALE)

    def __getitem__(self, slot: Any) -> NoReturn:
        raise Refusal(STALE)


_CLOSED = _Closed()
