"""A decorated function called on the values of a user's tape."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.factory import make_kernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import OneTime
from tapebraid._model.actions import Access, Step
from tapebraid._numerics.batch import batch_of
from tapebraid._tape.recorder import Action, Derivatives
from tapebraid._tape.value import Value
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import flatten


class _OnBatch(Action):
    """A call on a value that is itself a batch. Its derivatives must be told so too."""

    def __init__(self, call: Action, count: int) -> None:
        self.kind, self._call, self._count = call.kind, call, count

    def transpose(self, bars: Derivatives) -> None:
        with batch_of(self._count):
            self._call.transpose(bars)

    def tangent(self, dots: Derivatives) -> None:
        with batch_of(self._count):
            self._call.tangent(dots)

    def stored(self) -> Iterable[Data]:
        return self._call.stored()


def record_call(rules: Rules, role: str, u: Any, p: Any, at: TimePoint) -> Value:
    """Run the function, and record a step or an access. A plain `u` or `p` is a constant."""
    recorded = u if isinstance(u, Value) else p
    if not isinstance(recorded, Value):
        raise TypeError("A block is stepped by its grid: write grid.step(block).")
    if not isinstance(at, TimePoint):
        raise TypeError(f"at must be a tb.TimePoint(t, dt), not {at!r}.")
    recorder = recorded._recorder
    for name, given in (("u", u), ("p", p)):
        if not isinstance(given, Value) and any(isinstance(x, Value) for x in flatten(given)[0]):
            raise TypeError(
                f"{name} is a {type(given).__name__} that holds recorded values. Record it as a "
                'whole, as in tape.parameter({"a": 1.0, "b": 2.0}).'
            )
    if not isinstance(u, Value):
        u = recorder.constant(*adopt_state(u, "u"))
    if not isinstance(p, Value):
        p = recorder.constant(*adopt_parameters(p))
    u._check_on(recorder)
    p._check_on(recorder)
    space, p_space = u._var.space, p._var.space
    if not isinstance(p_space, ArraySpace):
        raise TypeError("p must be made of numbers and arrays; only states may be opaque.")

    shape = np.shape(at.t)  # not empty if the user's value is itself a batch
    key = (rules, space, p_space, shape)
    if key not in recorder.kernels:
        values = ArraySpace(np.zeros(shape), "the objective") if shape else SCALARS
        target = space if role == "step" else values
        recorder.kernels[key] = make_kernel(
            rules, space, target, Parameters(p_space), recorder.channel
        )
        if shape:
            recorder.kernels[key].batched = False
    kernel = recorder.kernels[key]

    out = recorder.variable(kernel.target, kernel.target.zeros(1))
    action = Step if role == "step" else Access
    count = shape[0] if shape and rules.vectorized else None
    with batch_of(count):
        call = action(kernel, out, u._var, p._var, OneTime(at))
    recorder.record(call if count is None else _OnBatch(call, count))
    return recorder.derived(out, [rules.name, at], [u, p])
