"""The examples and the README's program of each release run unchanged. Never edit the copies.

examples/ holds those of the first release, and f5f9f3e/ those that the second added or changed.
"""

from pathlib import Path

import pytest
from test_examples import FOLDER as CURRENT
from test_examples import run_example

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).resolve().parent / "examples"
LATER = RELEASED.parent / "f5f9f3e"
# These are quick at their full size. The others run in the quick form that they were released with.
FULL_SIZE = ["bare_tape.py", "multiple_shooting.py"]
HELPERS = {"c_stepper.py": "c_stepper.c", "paper_study.py": "paper/*.py"}


def unchanged(name):
    """Whether test_examples.py runs this very program, because examples/ still holds it."""
    patterns = filter(None, [name, HELPERS.get(name)])
    olds = [path for pattern in patterns for path in RELEASED.glob(pattern)]
    pairs = [(old, CURRENT / old.relative_to(RELEASED)) for old in olds]
    return all(new.exists() and new.read_bytes() == old.read_bytes() for old, new in pairs)


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*.py")))
def test_a_released_example_runs(name, tmp_path):
    source = (RELEASED / name).read_text(encoding="utf-8")
    arguments = [] if name in FULL_SIZE else ["--quick"]
    if unchanged(name) and (arguments or "--quick" not in source):
        pytest.skip("examples/ holds the same program, which test_examples.py runs")
    run_example(RELEASED / name, arguments, tmp_path)


@pytest.mark.parametrize("name", sorted(path.name for path in LATER.glob("*.py")))
def test_a_later_example_runs(name, tmp_path):
    if (CURRENT / name).exists() and (CURRENT / name).read_bytes() == (LATER / name).read_bytes():
        pytest.skip("examples/ holds the same program, which test_examples.py runs")
    if "petsc" in name:
        pytest.importorskip("petsc4py", reason="needs PETSc")
    printed = run_example(LATER / name, ["--quick"], tmp_path)
    if name == "readme.py":
        assert printed.split()[2::3] == ["1.003605", "-0.002980", "-1.811314"]


def test_the_released_readme_prints_the_gradient(tmp_path):
    printed = run_example(RELEASED.parent / "readme.py", [], tmp_path)
    # u_i = (1 - p dt)^-i, with p = -1 and dt = 1/2.
    objective = sum(0.5 * 1.5 ** (-2 * i) for i in range(1, 51))
    grad = sum(0.5 * i * 1.5 ** (-2 * i - 1) for i in range(1, 51))
    assert list(map(float, printed.split())) == pytest.approx([objective, grad], rel=1e-7)
