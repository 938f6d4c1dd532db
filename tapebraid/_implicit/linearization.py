"""The user's function traced once at the solution, for any number of products with its Jacobian.

It uses the tracer of the autograd backend, so that a function inside an inner solve has the same
rules, and the same guards against a wrong gradient, as the step around it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tapebraid._backends.autograd import sweeps
from tapebraid._backends.autograd.derivative import Derivative
from tapebraid._backends.autograd.linear import to_bar, to_tangent
from tapebraid._backends.autograd.programs import Programs
from tapebraid._backends.autograd.trace import Trace
from tapebraid._implicit.layout import Layout
from tapebraid._vectors.tree import Tree

_PROGRAMS = Programs()


class Linearization(Derivative):
    """The derivatives of ``function(x, values)``, where x and the result are packed by `layout`.

    Packed vectors are real. The bars of `values` are autograd's, conjugate to ours.
    """

    def __init__(
        self,
        function: Callable[[Tree, Sequence[Any]], Tree],
        layout: Layout,
        x: Any,
        values: Sequence[Any],
        reverse: bool,
    ) -> None:
        super().__init__(function, _PROGRAMS)
        self._layout, self._count = layout, len(layout.shapes)
        self._trace = Trace(self._snapshots, reverse=reverse)
        self._inputs, structure, slots = self._run(self._trace, (layout.unpack(x), values), ())
        self._outputs = layout.structure.leaves(structure.build(slots))

    def pull_to_x(self, bar: Any) -> Any:
        return self._layout.pack([leaf.conjugate() for leaf in self._pull(bar)[: self._count]])

    def pull_to_values(self, bar: Any) -> list[Any]:
        return self._pull(bar)[self._count :]

    def push_from_x(self, tangent: Any) -> Any:
        return self._push([self._layout.leaf(tangent, i) for i in range(self._count)])

    def push_from_values(self, tangents: Sequence[Any]) -> Any:
        return self._push([*[None] * self._count, *tangents])

    def _pull(self, bar: Any) -> list[Any]:
        trace, outputs, seeds = self._trace, [], []
        for i, slot in enumerate(self._outputs):
            if type(trace.ops[slot]) is tuple:
                outputs.append(slot)
                seeds.append(to_bar(self._layout.leaf(bar, i).conjugate(), trace.values[slot]))
        return self._programs.reverse(trace, outputs, seeds, self._inputs)

    def _push(self, tangents: Sequence[Any]) -> Any:
        given = [
            None if dx is None else to_tangent(np.asarray(dx), x)
            for dx, x in zip(tangents, self._trace.values, strict=False)
        ]
        dots = sweeps.forward(self._trace, given, self._outputs)
        pairs = zip(dots, self._layout.shapes, strict=True)
        return self._layout.pack([np.zeros(shape) if dot is None else dot for dot, shape in pairs])
