"""The benchmark of uncompiled steps times what it says. Nothing asserts a time."""

import shutil
import sys
from pathlib import Path

import pytest

import tapebraid as tb

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # benchmarks/ is not installed with the package

from benchmarks import untraced, untraced_steps  # noqa: E402


@pytest.mark.parametrize("case", untraced.CASES)
def test_each_step_is_called_at_every_point(case):
    problem, p = getattr(untraced_steps, case)(40)
    assert tb.solve(problem, p, gradient=False).stats.engine == "autograd"


@pytest.mark.slow
def test_a_quick_row_is_compared_with_another_package(tmp_path, capsys):
    shutil.copytree(ROOT / "tapebraid", tmp_path / "tapebraid")
    options = "--quick", "--baseline", str(tmp_path), "--json", str(tmp_path / "out.json")
    assert untraced.main(["untraced-mask-sequential", *options]) == 0
    assert "× the time of a first call" in capsys.readouterr().out


def test_the_baseline_must_be_another_checkout(capsys):
    with pytest.raises(SystemExit):
        untraced.main(["--baseline", str(ROOT)])
    assert "must be another checkout" in capsys.readouterr().err
