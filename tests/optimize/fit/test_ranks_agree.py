"""Experiments that differ between ranks are refused on every rank."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

pytestmark = pytest.mark.slow

TIMES = np.array([0.5, 1.5])
STEP = tb.ode(lambda t, y, p: [-p["k"] * y[0], p["k"] * y[0]])
USUAL = {"u0": [1.0, 0], "times": TIMES, "data": 1 - np.exp(-0.8 * TIMES), "observe": 1}


def outcomes(changes, count=lambda rank: 2):
    def work(comm):
        runs = [tb.Experiment(**USUAL), tb.Experiment(**USUAL | changes(comm.rank))]
        try:
            return tb.fit(STEP, runs[: count(comm.rank)], {"k": 0.5}, comm=comm).p["k"]
        except ValueError as error:
            return str(error)

    return run_ranks(2, work)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("u0", lambda rank: [1e-12 * (1 + rank), 0]),
        ("u0", lambda rank: lambda p: [p["k"] + rank, 0]),
        ("times", lambda rank: TIMES + rank),
        ("data", lambda rank: [0.3, 0.7 + rank]),
        ("sigma", lambda rank: [1, 1 + rank]),
        ("sigma", lambda rank: 1.0 if rank else None),
        ("sigma", lambda rank: lambda p: p["k"] + rank),
        ("start", lambda rank: -rank),
        ("breaks", lambda rank: [0.1 + rank]),
        ("observe", lambda rank: rank),
        ("observe", lambda rank: lambda u, p: (1 + rank) * u[1]),
        ("fixed", lambda rank: {"dose": rank}),
        ("fixed", lambda rank: {"diet": ["fed", "fasted"][rank]}),
        ("fixed", lambda rank: {"doses": np.r_[np.zeros(2000), rank, np.zeros(2000)]}),
    ],
)
def test_a_difference_is_named(name, value):
    for said in outcomes(lambda rank: {name: value(rank)}):
        assert f"In experiment 1: {name} differs between rank 0 and rank 1" in said


def test_another_number_of_experiments():
    for said in outcomes(lambda rank: {}, lambda rank: 1 + rank):
        assert "The number of experiments differs" in said


def test_round_off_addresses_and_the_order_of_keys_are_no_difference():
    def changes(rank):
        fixed = [("a", object()), ("b", lambda t: t), ("c", [1.5, None])]
        return {"u0": lambda p: [1 + 2e-16 * rank, 0], "fixed": dict(fixed[:: 1 - 2 * rank])}

    assert outcomes(changes) == pytest.approx([0.8, 0.8], rel=1e-5)
