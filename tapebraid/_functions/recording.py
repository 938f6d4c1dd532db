"""A decorated function called on the values of a user's tape."""

from typing import Any

import numpy as np

from tapebraid._backends.batch import batch_of
from tapebraid._functions.actions import Access, Step
from tapebraid._functions.kernels import make_kernel
from tapebraid._functions.parameters import Parameters
from tapebraid._functions.rules import Rules
from tapebraid._functions.timepoint import TimePoint
from tapebraid._functions.times import OneTime
from tapebraid._tape.value import Value
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state


def record_call(rules: Rules, role: str, u: Any, p: Any, at: TimePoint) -> Value:
    """Run the function, and record a step or an access. A plain `u` or `p` is a constant."""
    recorded = u if isinstance(u, Value) else p
    if not isinstance(recorded, Value):
        raise TypeError("A block is stepped by its grid: write grid.step(block).")
    if not isinstance(at, TimePoint):
        raise TypeError(f"at must be a tb.TimePoint(t, dt), not {at!r}.")
    tape, recorder = recorded._tape, recorded._recorder
    if not isinstance(u, Value):
        u = tape._constant(*adopt_state(u, "u"))
    if not isinstance(p, Value):
        p = tape._constant(*adopt_parameters(p))
    u._check_on(recorder)
    p._check_on(recorder)
    space, p_space = u._var.space, p._var.space
    if not isinstance(p_space, ArraySpace):
        raise TypeError("p must be made of numbers and arrays; only states may be opaque.")

    shape = np.shape(at.t)  # not empty if the user's value is itself a batch
    key = (rules, space, p_space, shape)
    if key not in tape._kernels:
        values = ArraySpace(np.zeros(shape), "the objective") if shape else SCALARS
        target = space if role == "step" else values
        tape._kernels[key] = make_kernel(
            rules, space, target, Parameters(p_space), recorder.channel
        )
        if shape:
            tape._kernels[key].batched = False
    kernel = tape._kernels[key]

    out = recorder.variable(kernel.target, kernel.target.zeros(1))
    action = Step if role == "step" else Access
    with batch_of(shape[0] if shape and rules.vectorized else None):
        recorder.record(action(kernel, out, u._var, p._var, OneTime(at)))
    return tape._derived(out, [rules.name, at], [u, p])
