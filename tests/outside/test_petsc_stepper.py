"""The example around PETSc, whose vectors are opaque states."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

pytest.importorskip("petsc4py", reason="needs PETSc: run `make test-outside`")
EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "petsc_stepper.py"


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_passes_the_check_and_recovers_the_diffusivity(mpirun, ranks):
    printed = mpirun(ranks, [EXAMPLE, "--quick"]).stdout  # it exits with 1 if the check fails
    assert re.search(r"ok +Taylor test in p", printed)
    assert float(re.search(r"recovered (\S+);", printed)[1]) == pytest.approx(0.07, rel=1e-4)
