"""The example around scikit-fem."""

import re
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "skfem_stepper.py"


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_passes_the_check_and_recovers_the_conductivities(mpirun, ranks):
    printed = mpirun(ranks, [EXAMPLE, "--quick"]).stdout  # it exits with 1 if the check fails
    assert re.search(r"ok +Taylor test in p", printed)
    found = re.search(r"recovered (\S+) (\S+);", printed).groups()
    assert list(map(float, found)) == pytest.approx([0.4, 1.5], rel=1e-4)
