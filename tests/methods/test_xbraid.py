"""MGRIT and its piggyback adjoint, iteration by iteration against XBraid's figures."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import tapebraid as tb
from tapebraid import models

pytestmark = pytest.mark.slow

CASES = json.loads((Path(__file__).parents[1] / "data/xbraid_histories.json").read_text())["cases"]
# The two longest wake cases add a minute and 1 GB; set TAPEBRAID_LONG_TESTS=1 for them.
LONGEST = 240000 if os.environ.get("TAPEBRAID_LONG_TESTS") else 60000
V_CYCLES = [c for c in CASES if "cycle" not in c["method"] and c["steps"] <= LONGEST]
[F_CYCLE] = [case for case in CASES if "cycle" in case["method"]]


def run(case):
    problem, p, guess = {
        "decay": (models.decay, -1.0, 0.456),
        "van_der_pol": (models.van_der_pol, 0.8, np.ones(2)),
        "wake": (lambda steps: models.wake(steps, "manual"), 2.0, np.ones(102)),
    }[case["problem"]]
    options = {"adjoint": "piggyback", "rtol": 0, "atol": case["atol"], "guess": guess}
    return tb.solve(problem(case["steps"]), p, tb.MGRIT(**case["method"]), **options)


@pytest.mark.parametrize("case", V_CYCLES, ids=lambda c: f"{c['problem']}{c['steps']}{c['method']}")
def test_v_cycle_matches_every_iteration(case):
    result = run(case)
    assert result.iterations == len(case["state_residuals"])
    close = {"rel": 1e-5, "abs": 1e-12}
    assert result.history.state == pytest.approx(case["state_residuals"], **close)
    assert result.history.adjoint == pytest.approx(case["adjoint_residuals"], **close)
    assert result.history.objective == pytest.approx(case["objectives"], rel=1e-8)
    assert result.objective == pytest.approx(case["objective"], rel=1e-11)
    assert result.grad == pytest.approx(case["grad"], rel=1e-10)


def test_f_cycle_needs_no_more_iterations():
    result = run(F_CYCLE)
    assert result.iterations <= len(F_CYCLE["state_residuals"])
    assert result.grad == pytest.approx(F_CYCLE["grad"], rel=1e-10)
