"""Dicts, sets, lists and tuples can be looked up by the index or the time."""

import collections

import numpy as np
import pytest
from compiled_solves import U0, T, assert_compiled, energy, line_of, refusal

import tapebraid as tb

Reading = collections.namedtuple("Reading", "places values")
RNG = np.random.default_rng(0)


def decay(u, p, at):
    return u - at.dt * p * u


def test_thousands_of_ragged_observations():
    def reading(count):
        return Reading(RNG.permutation(6)[:count], RNG.normal(size=count))

    seen = {i: reading(RNG.integers(0, 6)) for i in range(0, 4000, 2)}
    seen |= {7: ([0, 2], [0.9, 1]), 9: ([1, 5], [0.3, 2.5]), 11: None}

    def misfit(u, p, at):
        if at.index not in seen or seen[at.index] is None:
            return 0.0
        places, values = seen[at.index]
        return np.sum((u[places] - values) ** 2)

    assert_compiled(decay, misfit, t=np.linspace(0, 1, 4001))


DOSES = {2: 1.5, 5: 1, np.int64(7): -0.5, 10**9: 3.0, "unit": "mg"}
AT_TIMES = {float(T[3]): {"size": U0, "kind": "bolus"}, 0.5: {"size": -3 * U0, "kind": "bolus"}}
EVENTS, FROZEN, LISTED, LONG = {1, 4, 8}, frozenset({2.0, 3}), list(range(0, 90, 3)), (*range(40),)
GROUPED = collections.defaultdict(list, {3: [1.0, 2.0], 4: [3.0], 6: [0.5, 4.0]})
ORDERED, NOTHING = collections.OrderedDict({4: 2.0, 1: 3.0}), {}
PLACES = [np.arange(1 + i % 3) for i in range(10)]
VALUES = tuple(np.cos(i + np.arange(1.0 + i % 3)) for i in range(10))
RULES, SIGNS = [np.sin, np.cos], (1, -1.0)


def caught(u, at):
    try:
        return DOSES[at.index]
    except KeyError:
        return u[0]


def by_time(u, at):
    event = AT_TIMES.get(at.t)
    return event["size"] if event and event["kind"] == "bolus" else 0


@pytest.mark.parametrize(
    "term",
    [
        lambda u, at: DOSES.get(at.index, 0.0) + NOTHING.get(at.index, 1) + (at.index in NOTHING),
        caught,
        by_time,
        lambda u, at: (at.index in EVENTS) + 2 * (at.index in FROZEN),
        lambda u, at: (at.index in LISTED) + (7 * at.index in LONG) * LONG[-1 - at.index],
        lambda u, at: sum(GROUPED[at.index]) if at.index in GROUPED.keys() else 0,  # noqa: SIM118
        lambda u, at: ORDERED.get(at.index, u[1]) * next(iter(ORDERED.keys())),
        lambda u, at: 1.0 * (at.index in np.arange(0, 200, 3)),
        lambda u, at: u[PLACES[at.index]] @ VALUES[at.index],
        lambda u, at: RULES[at.index % 2](u) * SIGNS[at.index // 5],
    ],
)
def test_lookups_are_compiled(term):
    assert_compiled(lambda u, p, at: u + at.dt * p * term(u, at))


def test_a_missing_key_is_the_functions_own_error():
    rates = dict.fromkeys([0, 1, 2, 3, 5], 0.1)
    step = tb.step(compile=True)(lambda u, p, at: u + p * rates[at.index])
    with pytest.raises(KeyError, match="4"):
        tb.solve(tb.Problem(step, U0, T, terminal=energy), 0.7, tb.Sequential())


def test_a_later_solve_sees_other_items():
    seen = {3: np.ones(6), 4: np.zeros(6)}
    step = tb.step(lambda u, p, at: u + p * seen.get(at.index, 0.1))
    assert_compiled(step)
    seen[3][2] = 5
    assert_compiled(step)
    seen[8] = seen.pop(4) + 2
    assert_compiled(step)


def test_a_change_to_what_was_looked_up_is_refused():
    arrays, lists = [np.ones(6) for _ in T], [[1.0] for _ in T]

    def scaling(u, p, at):
        row = arrays[at.index]
        row *= 2
        return u + p * row

    def appending(u, p, at):
        if at.index > 0:
            lists[at.index].append(0.0)
        return u + p

    assert line_of(scaling, "row *= 2") in refusal(scaling)
    message = refusal(appending)
    assert "it changes lists" in message and line_of(appending, ".append") in message


def test_an_item_that_is_a_work_array_keeps_its_identity():
    pair = [np.zeros(6), np.zeros(6)]

    def step(u, p, at):
        chosen = pair[at.index % 2]
        pair[0][:], pair[1][:] = p * u, np.sin(u)
        return u + at.dt * chosen

    assert_compiled(step)
