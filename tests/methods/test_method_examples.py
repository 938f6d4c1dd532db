"""The examples that are written on tb.Method and on the bare tape."""

import re
import runpy
from pathlib import Path

import loops
import pytest
from damped import by_hand
from hypothesis import given, settings
from hypothesis import strategies as st

from tapebraid import models
from tapebraid.testing import assert_method, problems

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
SHOOTING = EXAMPLES / "multiple_shooting.py"
Shooting = runpy.run_path(str(SHOOTING))["Shooting"]


def numbers(run):
    return [float(x) for x in re.findall(r"\d\.\d{12}", run.stdout)]


def test_a_method_is_short_and_needs_public_names_only():
    source = SHOOTING.read_text(encoding="utf-8")
    assert len(source.splitlines()) <= 60
    assert not re.search(r"[. ]_[a-z]", source)


@settings(max_examples=10)
@given(st.builds(Shooting, st.integers(1, 6), st.integers(0, 3)), problems(16).map(by_hand))
def test_shooting_is_a_sound_method(method, case):
    assert_method(method, *case)


@pytest.mark.parametrize("ranks", [1, 3])
def test_shooting_gives_the_sequential_gradient_on_mpi_ranks(mpirun, ranks):
    _, expected, _ = loops.sequential(models.fisher(steps=256), 3.0)
    assert numbers(mpirun(ranks, [SHOOTING, "--quick"])) == pytest.approx([expected] * 2, rel=1e-9)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_bare_tape_gives_the_gradient_on_mpi_ranks(mpirun, ranks):
    objective, du0, dp, exact = numbers(mpirun(ranks, [EXAMPLES / "bare_tape.py"]))
    assert dp == pytest.approx(exact, abs=2e-12)
    assert du0 == pytest.approx(2 * objective, abs=2e-12)  # J is quadratic in u0 = 1
