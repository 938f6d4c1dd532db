"""The hook by which autograd's primitives report to a trace."""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
from autograd.core import VJPNode
from autograd.tracer import notrace_primitives

from tapebraid._backends.autograd.diagnosis import STALE, Refusal
from tapebraid._backends.autograd.linear import ARRAYS
from tapebraid._backends.autograd.trace import Trace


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
        slots = []
        for parent in parents:
            if parent.trace is not trace:
                raise Refusal(STALE)
            slots.append(parent.slot)
        self.trace = trace
        self.slot = trace.record(primitive, ans, args, kwargs, positions, slots)
        if ans.dtype.kind == "c" if isinstance(ans, ARRAYS) else type(ans) is complex:
            self.__class__ = _ComplexNode

    def __deepcopy__(self, memo: Any) -> "Node":
        """A copy of a traced value belongs to the same trace."""
        return self


class _ComplexNode(Node):
    """Autograd tells by a node's class which functions to skip, and sign(z) is not constant."""

    __slots__ = ()


def node_of(box: Any) -> Node:
    """The node of a `TracedBox`, made only when autograd asks for it."""
    node = object.__new__(_ComplexNode if box._value.dtype.kind == "c" else Node)
    node.trace, node.slot = box._record, box._slot
    return node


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
