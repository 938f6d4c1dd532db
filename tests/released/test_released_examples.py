"""The examples and the README's program of release 0.1.0 run unchanged. Never edit the copies."""

from pathlib import Path

import pytest
from test_examples import FOLDER as CURRENT
from test_examples import run_example

RELEASED = Path(__file__).resolve().parent / "examples"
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


def test_the_released_readme_prints_the_gradient(tmp_path):
    printed = run_example(RELEASED.parent / "readme.py", [], tmp_path)
    # u_i = (1 - p dt)^-i, with p = -1 and dt = 1/2.
    objective = sum(0.5 * 1.5 ** (-2 * i) for i in range(1, 51))
    grad = sum(0.5 * i * 1.5 ** (-2 * i - 1) for i in range(1, 51))
    assert list(map(float, printed.split())) == pytest.approx([objective, grad], rel=1e-7)
