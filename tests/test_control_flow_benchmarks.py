"""The benchmark of loops and branches runs, and refuses a wrong answer. Nothing asserts a time."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # benchmarks/ is not installed with the package

from benchmarks import harness  # noqa: E402
from benchmarks.control_flow.__main__ import main  # noqa: E402
from benchmarks.sample import Sample  # noqa: E402


@pytest.mark.slow
def test_the_quick_rows_are_compiled_and_agree_with_their_peers():
    pytest.importorskip("numba")
    rows = ["channel", "tridiagonal", "doses"]
    command = [sys.executable, "-m", "benchmarks.control_flow", "--quick", *rows]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| llvm |") == len(rows)


@pytest.mark.parametrize("other", [1.001, float("nan")])
def test_a_wrong_gradient_fails_the_run(monkeypatch, other):
    def run_side(side):
        figures = dict.fromkeys(["seconds", "compile_seconds", "first_call_seconds"], 1.0)
        grad = 1.0 if "loop" in side.options["size"] else other
        return Sample({"objective": [2.0], "grad": [grad]}, figures)

    monkeypatch.setattr(harness, "run_side", run_side)
    assert main(["doses"]) == 1
