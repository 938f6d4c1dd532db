"""On many ranks, a sweep of small states is left to a few of them, and nothing else changes."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._grid import gathering


@pytest.mark.parametrize("method", [tb.MGRIT(2), tb.MGRIT(3, cycle="F"), tb.Parareal(slices=11)])
@pytest.mark.parametrize(
    ("ranks", "steps", "room"), [(9, 203, 2**20), (17, 50, 2**20), (13, 203, 160), (19, 90, 64)]
)
def test_gathered_sweeps_give_the_same_iterates(method, ranks, steps, room, monkeypatch):
    monkeypatch.setattr(gathering, "_GATHERED_BYTES", room)  # with little, there are several groups
    problem = tb.Problem(
        tb.step(lambda u, p, at: (u + at.dt * p["c"]) / (1 + at.dt)),
        1.0,
        np.linspace(0, 2, steps + 1),
        tb.objective(lambda u, p, at: at.dt * u**2),
        per_step=["c"],
    )

    def program(comm):
        options = {"adjoint": "piggyback", "max_iter": 2, "rtol": 0, "strict": False}
        return tb.solve(problem, {"c": np.cos(np.arange(steps))}, method, comm=comm, **options)

    alone, spread = program(None), run_ranks(ranks, program)[-1]
    assert spread.history.state == pytest.approx(alone.history.state, rel=1e-9)
    assert spread.history.adjoint == pytest.approx(alone.history.adjoint, rel=1e-9)
    assert spread.grad["c"] == pytest.approx(alone.grad["c"], rel=1e-12)
    assert spread.stats.steps == alone.stats.steps
