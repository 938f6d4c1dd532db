"""The solvers and Fourier transforms of SciPy, in terms of those that a trace already knows."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import plain
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy.originals import may_fail
from tapebraid._compiler.numpy.solvers import solution, solve_banded
from tapebraid._compiler.primitives.linear_algebra import expm
from tapebraid._numerics import factors as factored


def _only(function: Callable[..., Any], count: int, *args: Any, **options: Any) -> Any:
    """Call `function` with its `count` arguments.

    SciPy's options that are only hints, such as `overwrite_b`, are dropped. Any other is refused.
    """
    hints = {"check_finite", "overwrite_a", "overwrite_b", "overwrite_ab", "use_umfpack"}
    if len(args) != count or options.keys() - hints:
        raise Untraceable("it gives a solver of SciPy options that a trace does not know")
    return function(*args)


def _transform(function: Callable[..., Any], x: Array, *args: Any, **options: Any) -> Array:
    """A function of scipy.fft. Its options `overwrite_x` and `workers` do not change the result."""
    options = {key: x for key, x in options.items() if key not in ("overwrite_x", "workers")}
    return function(x, *args[:3], **options)


def _solve_banded(*args: Any) -> Array:
    """SciPy's `solve_banded`, which unlike that of `tb.linalg` raises for a singular matrix."""
    return may_fail(importlib.import_module("scipy.linalg").solve_banded, solve_banded, *args)


def _spsolve(matrix: Any, b: Array) -> Array:
    x = solution(factored.factor(matrix), b, False)
    return x[:, 0] if x.shape[1:] == (1,) else x


def _lu_solve(factors: Any, b: Array) -> Array:
    """The matrix is rebuilt from SciPy's factors, and factorised in the form that a trace uses."""
    lu, pivots = plain(tuple(factors))
    matrix = (np.tril(lu, -1) + np.eye(len(lu))) @ np.triu(lu)
    for i, j in reversed(list(enumerate(pivots))):
        matrix[[i, j]] = matrix[[j, i]]
    return solution(factored.factor(matrix), b, False)


def _superlu_solve(lu: Any, b: Array) -> Array:
    def solver(b: Any, transposed: bool) -> Any:
        return lu.solve(b, "T" if transposed else "N")

    return solution(factored.Factors(lu.shape[0], lu.U.dtype, solver, b"", None, None), b, False)


SCIPY: dict[str, Callable[..., Any]] = {
    "scipy.linalg.solve": partial(_only, np.linalg.solve, 2),
    "scipy.linalg.inv": partial(_only, np.linalg.inv, 1),
    "scipy.linalg.det": partial(_only, np.linalg.det, 1),
    "scipy.linalg.expm": expm,
    "scipy.linalg.norm": np.linalg.norm,
    "scipy.linalg.solve_banded": partial(_only, _solve_banded, 3),
    "scipy.linalg.lu_solve": partial(_only, _lu_solve, 2),
    "scipy.sparse.linalg.spsolve": partial(_only, _spsolve, 2),
    "SuperLU.solve": partial(_only, _superlu_solve, 2),
    **{
        f"scipy.fft.{name}": partial(_transform, getattr(np.fft, name))
        for name in dir(np.fft)
        if "fft" in name and not name.startswith("_")
    },
}
"""The entry for each function of SciPy. The keys are names, because SciPy may not be installed."""
