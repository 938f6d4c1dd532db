"""The problems of the scripts in examples/, each as its first solve for a gradient gets it."""

import contextlib
import io
import runpy
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import tapebraid as tb

FOLDER = Path(__file__).resolve().parent.parent / "examples"
SCRIPTS: dict[str, dict[str, str]] = {
    "bdf2": {},
    "burgers_4dvar": {},
    "c_stepper": {},
    "coarsen_in_space": {},
    "control": {},
    "diffusion_field": {},
    "heat_2d": {},
    "multiple_shooting": {},
    "neural_step": {"jax": 'pip install ".[jax]"'},
    "petsc_stepper": {"petsc4py": "conda install -c conda-forge petsc4py"},
    "pfasst": {},
    "pita": {},
    "robertson": {},
    "schwarz": {},
    "skfem_stepper": {"skfem": "pip install scikit-fem"},
    "space_time": {"mpi4py": 'pip install ".[mpich]"'},
    "wake_recovery": {},
}
"""With what they need. The others use a bare tape or `tb.fit`, and so choose no method."""


def posed(name: str) -> tuple[tb.Problem, Any]:
    """Runs the script as far as that solve."""
    # The benchmarks also run on older checkouts, in which another class takes in p.
    module = sys.modules["tapebraid._driver.solve"]
    taker = getattr(module, "Inputs", None) or module.Setup
    found, begin, script = [], taker.__init__, str(FOLDER / f"{name}.py")

    def look(self: Any, problem: tb.Problem, p: Any, *others: Any, **options: Any) -> None:
        if p is not None and (problem.objective or problem.terminal):
            found.append((problem, p))
            raise SystemExit
        begin(self, problem, p, *others, **options)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(taker, "__init__", look))
        stack.enter_context(mock.patch.object(sys, "argv", [script]))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        try:
            runpy.run_path(script, run_name="__main__")
        except BaseException:  # a framework may have wrapped the exit in an error of its own
            if not found:
                raise
    return found[0]
