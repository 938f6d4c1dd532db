"""The stand-ins of one eager trace serve the next only while the function would read the same."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tapebraid._compiler.frontend import eager
from tapebraid._compiler.frontend.eager import EagerFunction

RATE = 2.0


def slope(function):
    """The derivative by p. No call is confirmed, so each may reuse the last one's stand-ins."""
    return function.at("vjp", (np.ones(2), 1.0), (None,), np.array([1.0, 0]), confirm=False)[1]


def test_an_unchanged_function_gets_its_stand_ins_once(monkeypatch):
    made, original = [], eager.Surroundings
    monkeypatch.setattr(eager, "Surroundings", lambda: made.append(1) or original())
    table = np.array([3.0, 4.0])
    function = EagerFunction(lambda u, p, at: np.sin(0 * u) + RATE * table * p)
    assert [slope(function) for _ in range(5)] == [6] * 5
    assert len(made) == 1


def test_changes_between_calls_are_seen(monkeypatch):
    table, box, options, items, factor = np.ones(2), SimpleNamespace(a=1.0), {"b": 1}, [1], 1

    def helper(x, c=1):
        return c * x

    def step(u, p, at):
        return helper(u * p * RATE * table * box.a * options["b"] * sum(items) * factor)

    function, expected = EagerFunction(step), 2
    assert slope(function) == expected

    def rebind():
        nonlocal factor
        factor = 3

    for change in (
        lambda: monkeypatch.setattr(sys.modules[__name__], "RATE", 6.0),
        lambda: table.fill(3),
        lambda: setattr(box, "a", 3.0),
        lambda: options.update(b=3),
        lambda: items.append(2),
        lambda: setattr(helper, "__defaults__", (3,)),
        rebind,
    ):
        change()
        expected *= 3
        assert slope(function) == expected


@pytest.mark.parametrize("length", [0, 62, 100])
def test_a_history_gets_plain_values(length):
    history = [0.0] * length

    def step(u, p, at):
        history.append(u[0] * p)
        return u * p * len(history)

    function = EagerFunction(step)
    assert [slope(function) for _ in range(5)] == list(range(length + 1, length + 6))
    assert all(isinstance(x, float) for x in history)


def test_a_counter_and_a_work_array_start_each_call_as_they_are():
    state, work = SimpleNamespace(calls=0), np.zeros(2)

    def step(u, p, at):
        state.calls += 1
        work[:] = u * p
        return work * state.calls

    function = EagerFunction(step)
    assert [slope(function) for _ in range(3)] == [1, 2, 3]


def test_a_list_inside_a_long_one_gets_plain_values_in_every_call():
    history = [[] for _ in range(100)]

    def step(u, p, at):
        history[-1].append(u[0] * p)
        return u * p

    function = EagerFunction(step)
    assert [slope(function) for _ in range(3)] == [1] * 3
    assert [isinstance(x, float) for x in history[-1]] == [True] * 3
