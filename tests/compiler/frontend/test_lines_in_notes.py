"""Whatever is said about tracing a function names a line of the user's."""

import functools

import numpy as np
import pytest
from compiled_solves import line_of, refusal, solved


def test_steps_that_are_left_to_the_function_name_the_side_effect():
    def step(u, p, at):
        if at.index == 3:
            print("halfway")
        return u + p

    [note] = solved(step).notes
    assert "could not take" in note and line_of(step, "print") in note


def test_steps_that_are_left_for_another_reason_name_the_function():
    def step(u, p, at):
        try:
            return u + p * (1 / (at.index - 3))
        except ZeroDivisionError:
            return u

    [note] = solved(step).notes
    assert "could not take" in note and line_of(step, "def step") in note


class Differing:
    def __call__(self, u, p, at, gain=2):
        return u + p * (gain if type(at.t) is float else 1)


@pytest.mark.parametrize("step", [Differing(), functools.partial(Differing(), gain=3)])
def test_a_callable_object_is_named_by_its_method(step):
    assert line_of(Differing.__call__, "def __call__") in refusal(step)


def test_state_is_named_where_it_changes():
    calls, history, rng = 0, [], np.random.default_rng(0)

    def counting(u, p, at):
        nonlocal calls
        u = u + p * calls
        calls += 1
        return u

    def recording(u, p, at):
        history.append(at.t)
        return u + p

    def drawing(u, p, at):
        return u + p * rng.normal()

    for step, text in [(counting, "calls += 1"), (recording, "append"), (drawing, "rng")]:
        assert line_of(step, text) in refusal(step)
