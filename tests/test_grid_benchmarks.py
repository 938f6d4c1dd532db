"""The contenders on large grids compute the same things. Nothing here asserts a time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # benchmarks/ is not installed with the package

from benchmarks.grids.contender import digest  # noqa: E402
from benchmarks.grids.rows import OURS, C, Outcome, Setup, all_rows  # noqa: E402
from benchmarks.grids.tables import markdown  # noqa: E402
from benchmarks.harness import Runs, run_side  # noqa: E402
from benchmarks.sample import Sample, Unavailable  # noqa: E402

ROWS = all_rows(quick=True)
TUNED = ["seismic-200", "maxwell", "conduction", "boltzmann", "shallow-water", "vorticity"]
HELD_OUT = ["elastic", "cahn-hilliard"]
SETUP = Setup(4, os.environ.get("TAPEBRAID_DEVITO_PYTHON", sys.executable))


def benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks.grids", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize("row", TUNED + HELD_OUT)
def test_the_contenders_of_each_problem_agree(row):
    [case], runs = ROWS[row], {}
    for name, side in SETUP.sides(case).items():
        try:
            runs[name] = Runs([run_side(side)])
        except Unavailable:
            continue
    if len(runs) < 2:
        pytest.skip("no peer is installed")
    for each in runs.values():
        answer = each.samples[0].answer
        assert len(answer) >= 2
        assert all(np.any(values) for values in answer.values())
    assert Outcome(case, runs).difference < 1e-10


@pytest.mark.slow
def test_a_row_of_scaling_is_printed_and_recorded(tmp_path):
    done = benchmarks("tenfold-steps", "--quick", "--only-ours", "--json", tmp_path / "out.json")
    assert done.returncode == 0, done.stderr
    assert "| steps, ours |" in done.stdout
    cases = json.loads((tmp_path / "out.json").read_text())["rows"]["tenfold-steps"]
    assert [list(case["contenders"]) for case in cases] == [[OURS]] * 3


def test_one_wrong_entry_of_a_field_leaves_a_row_without_figures():
    right, wrong = np.ones((300, 300)), np.ones((300, 300))
    wrong[123, 45] += 1e-3
    figures = {"seconds": 1.0, "compile_seconds": 1.0, "peak_mib": 1.0}
    runs = {
        name: Runs([Sample(digest({"grad": grad}), figures)])
        for name, grad in [(OURS, wrong), (C, right)]
    }
    text = markdown({"seismic-200": [Outcome(*ROWS["seismic-200"], runs)]}, SETUP, quick=True)
    assert "the answers differ" in text
    assert "1.00 s" not in text


@pytest.mark.parametrize("row", TUNED + HELD_OUT)
def test_only_the_held_out_rows_are_marked_as_not_used_in_tuning(row):
    figures = {"seconds": 1.0, "compile_seconds": 1.0, "peak_mib": 1.0}
    runs = {OURS: Runs([Sample(digest({"grad": np.ones(3)}), figures)])}
    text = markdown({row: [Outcome(*ROWS[row], runs)]}, SETUP, quick=True)
    assert ("not used in tuning" in text) == (row in HELD_OUT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["maxwel"], "no row is named maxwel; choose from seismic-200"),
        (["--repeats", 0], "--repeats must be at least 1"),
        (["--cap", 0], "--cap must be a positive number"),
        (["--devito", ROOT / "absent"], "--devito must be a Python interpreter"),
        (["--json", ROOT / "absent" / "out.json"], "--json must name a file"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    done = benchmarks(*arguments)
    assert done.returncode == 2
    assert message in done.stderr
