"""Every example runs to its end in its quick form, and leaves the examples as they were."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parent.parent / "examples"
EXAMPLES = sorted(FOLDER.glob("[!_]*.py"))


def files():
    return {path for path in FOLDER.rglob("*") if "__pycache__" not in path.parts}


def test_there_are_examples():
    assert EXAMPLES


def run_example(path, arguments, folder):
    """What the program at `path` prints when it is run in `folder`."""
    run = subprocess.run(
        [sys.executable, path, *arguments], cwd=folder, capture_output=True, text=True, timeout=180
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.strip(), "an example shows its result"
    return run.stdout


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs(example, tmp_path):
    if "petsc" in example.name:
        pytest.importorskip("petsc4py", reason="needs PETSc: run `make test-outside`")
    before = files()
    run_example(example, ["--quick"], tmp_path)
    assert files() == before
