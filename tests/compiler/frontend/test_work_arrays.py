"""A work array may hold stale entries, as long as they have no effect."""

import numpy as np
import pytest
from compiled_solves import assert_compiled, line_of, refusal, solved

import tapebraid as tb
from tapebraid._compiler.array.traced import Traced
from tapebraid._compiler.primitives.loops import loop


@pytest.mark.parametrize("shape", [(6,), (140, 130)])
def test_a_stale_entry_that_is_overwritten_has_no_effect(shape):
    work = np.zeros(shape)

    def step(u, p, at):
        work[1:] = u[1:] - at.dt * p * (u[1:] - u[:-1])
        work[:] = p + work**3 / (2 + work**2)
        work[0] = 0.5
        return work.copy()

    assert_compiled(step, u0=np.linspace(1, 2, work.size).reshape(shape))


def test_a_stale_entry_that_is_never_used_has_no_effect():
    padded = np.ones(8)

    def step(u, p, at):
        padded[1:-1] = u
        padded[:] = np.sin(p * padded)
        return u + padded[1:-1]

    assert_compiled(step)


@pytest.mark.parametrize(
    "use", [lambda x: x[0], lambda x: x.max() > 1e6, lambda x: np.ones(6) @ x], ids=range(3)
)
def test_a_memory_is_named_with_its_line(use):
    class Model:
        def __init__(self):
            self.work = np.zeros(6)

        def step(self, u, p, at):
            self.work[1:] = u[1:]
            self.work[:] = self.work * p
            extra = use(self.work) if at.index == 7 else 0.0
            self.work[0] = 1.0
            return u + extra

    model = Model()
    message = refusal(lambda u, p, at: model.step(u, p, at))
    assert "entries of model.work that an earlier call wrote" in message
    assert line_of(Model.step, "self.work[1:]") in message


def overwritten(old, first, value):
    """`old` with ``value(entry)`` from position `first` on. In a symbolic trace, this is a loop."""
    if type(first) is not Traced:
        return np.where(np.arange(6) >= first, value(old), old)

    def body(state):
        _, i, x = state
        return i < 5, i + 1, np.where(np.arange(6) == i, value(x), x)

    return loop(body, (True, first, old))[2]


def filling(first, value=lambda old, at: at.t):
    work = np.zeros(6)

    def step(u, p, at):
        work[:] = overwritten(work, first(at), lambda old: value(old, at))
        return u + p * work

    return step


def test_a_loop_may_overwrite_the_stale_entries():
    assert_compiled(filling(lambda at: 0 * at.index))


def test_a_stale_entry_that_a_loop_leaves_is_refused():
    assert "entries of work" in refusal(filling(lambda at: 1 + 0 * at.index))
    swallowing = filling(lambda at: 0 * at.index, lambda old, at: np.fmax(old, at.t))
    assert "entries of work" in refusal(swallowing)
    with pytest.raises(tb.AdjointError, match=r"index 7: .* entries of work"):
        solved(filling(lambda at: 1 * (at.index == 7)))
