"""A backend, a method and a NumPy function take no more than CONTRIBUTING.md says they do."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tapebraid as tb

PAGE = Path(__file__).parents[1] / "CONTRIBUTING.md"
ADDITION = re.compile(r"```python3\n *# (\S+?)(?:, in (\w+)|, (at the end))?\n(.*?)```", re.DOTALL)
TRIAL = """
import numpy as np, pytest, scipy.special, tapebraid as tb
from tapebraid._methods.toy import Jacobi
from tapebraid.testing import assert_method

def step(u, p, at):
    return u - at.dt * p * scipy.special.dawsn(u)

u, p, t = 1.0, 0.7 + 1e-30j, np.linspace(0, 1, 14)
for _ in range(13):
    u = step(u, p, tb.TimePoint(0.0, 1 / 13))
for options, engine in [({"backend": "toy"}, "toy"), ({"compile": True}, "llvm")]:
    problem = tb.Problem(tb.step(step, **options), 1.0, t, terminal=lambda u, p, at: u * u)
    result = tb.solve(problem, 0.7, Jacobi())
    assert result.stats.engine == engine, result.notes
    assert result.grad == pytest.approx((u * u).imag / 1e-30, rel=1e-12)
    assert_method(Jacobi(), problem, 0.7)

gaps = np.array([1, 1, np.nan, 1, 1])
step = tb.step(lambda u, p, at: u + p * np.nanmedian(u * gaps), compile=True)
problem = tb.Problem(step, np.array([9.0, 1, 0, 2, 4]), [0, 1], terminal=lambda u, p, at: u[0])
assert tb.solve(problem, 0.5).grad == 3.0
"""


@pytest.mark.slow
def test_one_entry_one_folder_and_one_file(tmp_path):
    shutil.copytree(Path(tb.__file__).parent, tmp_path / "tapebraid")
    additions = ADDITION.findall(PAGE.read_text(encoding="utf-8"))
    assert [(table, code.count("\n")) for _, table, _, code in additions if table] == [
        ("PARTIALS", 1),
        ("FOLDERS", 1),
    ]
    for name, table, at_end, code in additions:
        path = tmp_path / name
        assert path.exists() == bool(table or at_end)
        if at_end:
            code = path.read_text(encoding="utf-8") + code
        if table:
            old = path.read_text(encoding="utf-8")
            end = re.search(rf"^{table}\b.*\n", old, re.MULTILINE).end()
            code = old[:end] + code + old[end:]
        path.parent.mkdir(exist_ok=True)
        path.write_text(code, encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", TRIAL]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
