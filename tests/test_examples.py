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


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs(example, tmp_path):
    before = files()
    run = subprocess.run(
        [sys.executable, example, "--quick"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.strip(), "an example shows its result"
    assert files() == before
