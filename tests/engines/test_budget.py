"""The schedule of checkpoints against a search of all schedules, and the room that a chain gets."""

from functools import cache
from math import isqrt

import pytest

from tapebraid._engines import budget
from tapebraid._engines.budget import Costs, repeats, room_for, steps_to_checkpoint

COSTS = [Costs(1, 1), Costs(1, 3), Costs(2, 3), Costs(3, 2), Costs(2, 1), Costs(7, 1)]
MB = 10**6


@cache
def searched(steps, room, costs):
    """Over all schedules: the fewest steps in all, and the fewest times that any one is taken."""
    if steps * costs.step <= room:
        return steps, 1
    if room < sum(costs):
        options = [(steps - room // costs.step, room)]
    else:
        options = [(ahead, room - costs.state) for ahead in range(1, steps)]
    parts = [(a, searched(a, room, costs), searched(steps - a, m, costs)) for a, m in options]
    return min(a + x[0] + y[0] for a, x, y in parts), min(max(x[1] + 1, y[1]) for _, x, y in parts)


@cache
def scheduled(steps, room, costs):
    """The same two numbers for our schedule."""
    ahead = steps_to_checkpoint(steps, room, costs)
    if not ahead:
        assert steps * costs.step <= room
        return steps, 1
    assert 0 < ahead < steps
    left = room - costs.state * budget.fits_checkpoint(room, costs)
    before, behind = scheduled(ahead, room, costs), scheduled(steps - ahead, left, costs)
    return ahead + before[0] + behind[0], max(before[1] + 1, behind[1])


@pytest.mark.parametrize("costs", COSTS, ids=str)
def test_no_schedule_repeats_less_or_is_much_shorter(costs):
    ratios = []
    for room in range(costs.step, 20):
        for steps in range(1, 90):
            total, most = scheduled(steps, room, costs)
            fewest, least = searched(steps, room, costs)
            assert most == least == repeats(steps, room, costs)
            assert total == fewest or most > 2
            ratios.append(total / fewest)
    assert max(ratios) < 1.25 and sum(ratios) / len(ratios) < 1.015


@pytest.mark.parametrize("step", [0, MB // 10, MB, 20 * MB])
@pytest.mark.parametrize("steps", [1, 60, 1000, 4000])
def test_the_default_takes_no_step_more_than_twice_in_about_root_n_states(steps, step, monkeypatch):
    monkeypatch.setattr(budget, "free_bytes", lambda: 10**12)
    costs = Costs(MB, step)
    room = room_for(None, steps, costs)
    if steps * step <= 2**26:
        assert room == steps * step
    else:
        assert scheduled(steps, room, costs)[1] == 2
        assert room <= max(2 * isqrt(steps * MB * step), 2**25)


def test_a_small_chain_does_not_ask_the_system(monkeypatch):
    monkeypatch.delattr(budget, "free_bytes")
    assert room_for(None, 10**6, Costs(16, 16)) == 16 * 10**6
    assert room_for(None, 10**8, Costs(16, 16)) == 2**25
    assert room_for(1000, 10**6, Costs(16, 16)) == 1000


@pytest.mark.parametrize("memory", [None, 10**11])
def test_the_room_shrinks_to_what_the_process_has_and_then_is_refused(memory, monkeypatch):
    costs = Costs(100 * MB, 100 * MB)
    monkeypatch.setattr(budget, "free_bytes", lambda: 2500 * MB)
    assert 400 * MB < room_for(memory, 1000, costs) < 1000 * MB
    monkeypatch.setattr(budget, "free_bytes", lambda: 1600 * MB)
    with pytest.raises(MemoryError, match=r"1000 steps of a state of 100 MB.* only 1.6 GB left"):
        room_for(memory, 1000, costs)


def test_a_budget_must_hold_one_state_but_not_all_that_one_step_saves():
    assert room_for(1000, 50, Costs(1000, 8000)) == 8000
    with pytest.raises(MemoryError, match=r"memory=999 is too little.*at least memory=1000,"):
        room_for(999, 50, Costs(1000, 800))
