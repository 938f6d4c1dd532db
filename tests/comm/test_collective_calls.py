"""Ranks that make different collective calls, or hold different measurements, are told so."""

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks

T = np.linspace(0, 1, 9)


def fit(data=(0.9, 0.8), **options):
    misfit = tb.least_squares(T, T[[2, 7]], data, **options)
    return tb.Problem(lambda u, p, at: u / (1 + p * at.dt), 1.0, T, misfit)


def record(comm):
    with tb.Tape(comm):
        pass


@pytest.mark.parametrize(
    ("first", "other"),
    [("save", "states"), ("states", "solve"), ("save", "tape"), ("solve", "minimize")],
)
def test_ranks_in_different_calls(first, other, tmp_path):
    def program(comm):
        result = tb.solve(fit(), 0.5, tb.Sequential(), comm=comm)
        calls = {
            "save": lambda: result.save(tmp_path / "result.npz"),
            "states": result.states,
            "solve": lambda: tb.solve(fit(), 0.5, comm=comm),
            "minimize": lambda: tb.minimize(fit(), 0.5, comm=comm),
            "tape": lambda: record(comm),
        }
        message = f"Rank 0 is at .*{first}.*, but rank 1 is at .*{other}.* on all ranks"
        with pytest.raises(tb.TapebraidError, match=message):
            calls[other if comm.rank else first]()
        return result.states(-1)

    assert run_ranks(3, program) == pytest.approx([(1 + 0.5 / 8) ** -8] * 3)


@pytest.mark.parametrize("name", ["data", "weights"])
def test_measurements_that_differ_between_ranks(name):
    def program(comm):
        tb.solve(fit(**{name: [0.9, 0.8 + comm.rank]}), 0.5, comm=comm)

    with pytest.raises(ValueError, match=r"data of tb\.least_squares differs between rank 0 and"):
        run_ranks(2, program)
