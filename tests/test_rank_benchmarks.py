"""The benchmark of simulated ranks runs, and refuses a wrong answer. Nothing asserts a time."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # benchmarks/ is not installed with the package

from benchmarks import harness  # noqa: E402
from benchmarks.ranks.__main__ import main  # noqa: E402
from benchmarks.sample import Sample  # noqa: E402


@pytest.mark.slow
def test_a_quick_row_is_measured_and_labelled_as_simulated(tmp_path):
    pytest.importorskip("llvmlite")
    record = tmp_path / "out.json"
    command = [sys.executable, "-m", "benchmarks.ranks", "wake-240000", "--quick", "--json", record]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "| Simulated speed-up |" in done.stdout
    assert "| wake | 1875 | 8 |" in done.stdout
    [case] = json.loads(record.read_text())["rows"]["wake-240000"]
    [run] = case["sides"]["simulated"]["runs"]
    assert max(run["objective_error"], run["grad_error"]) <= 1e-6


@pytest.mark.parametrize("error", [2e-6, math.nan])
def test_a_wrong_gradient_fails_the_run_and_gets_no_time(monkeypatch, capsys, error):
    figures = {"seconds": 1.0, "objective_error": 0.0, "grad_error": error}
    monkeypatch.setattr(harness, "run_side", lambda side: Sample({}, figures))
    assert main(["wake-240000"]) == 1
    printed = capsys.readouterr().out
    assert "WRONG" in printed
    assert "| wake |" not in printed
