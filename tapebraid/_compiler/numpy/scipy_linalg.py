"""The solvers of scipy.linalg and scipy.sparse.linalg, in terms of those that a trace knows.

Each takes SciPy's arguments in SciPy's order. Options that only affect speed or memory, such as
`overwrite_b`, `check_finite` and `permc_spec`, are ignored.
"""

from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.array.traced import is_plain, plain, wrap
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._compiler.numpy.decompositions import from_lower
from tapebraid._compiler.numpy.originals import from_scipy, may_fail
from tapebraid._compiler.numpy.scipy_sparse import TracedSparse
from tapebraid._compiler.numpy.solvers import solution, solve_banded
from tapebraid._compiler.primitives.linear_algebra import by_lapack, expm, hermitian
from tapebraid._numerics import bands as banded
from tapebraid._numerics import factors as factored

_TRANSPOSITIONS = {0: "N", 1: "T", 2: "H", "N": "N", "T": "T", "H": "H", "C": "H"}
"""The values of `trans`: for A itself, its transpose, and its conjugate transpose."""


# Dense matrices


def _hermitian_from(a: Array, lower: bool) -> Array:
    return from_lower(a if lower else hermitian(a))


def _assumed(a: Array, structure: str | None, lower: bool) -> Array:
    """The matrix that SciPy takes `a` for, as it reads only the entries of this `structure`."""
    a = XP.atleast_2d(as_array(a))
    below = np.subtract.outer(*map(np.arange, a.shape[-2:]))
    if structure in (None, "gen", "general", "banded"):
        return a
    if structure in ("sym", "symmetric"):
        return XP.where(below >= 0 if lower else below <= 0, a, np.swapaxes(a, -1, -2))
    if structure in ("her", "hermitian"):
        return _hermitian_from(a, lower)
    if structure in ("pos", "positive definite"):
        np.linalg.cholesky(whole := _hermitian_from(a, lower))  # This fails if it is not.
        return whole
    kept = {
        "diagonal": below == 0,
        "tridiagonal": abs(below) <= 1,
        "lower triangular": below >= 0,
        "upper triangular": below <= 0,
    }
    if structure not in kept:
        raise ValueError(f"assume_a is {structure!r}, which is no structure of a matrix")
    return XP.where(kept[structure], a, 0)


def _solve(
    a: Array,
    b: Array,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
) -> Array:
    # Releases of SciPy differ in whether they transpose a triangle before or after reading it.
    if transposed and "triangular" in str(assume_a):
        return NotImplemented
    a = _assumed(a, assume_a, lower)
    return np.linalg.solve(np.swapaxes(a, -1, -2) if transposed else a, XP.atleast_1d(b))


def _inv(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    assume_a: str | None = None,
    lower: bool = False,
) -> Array:
    return np.linalg.inv(_assumed(a, assume_a, lower))


def _det(a: Array, overwrite_a: bool = False, check_finite: bool = True) -> Array:
    return np.linalg.det(as_array(a))


def _norm(
    a: Array, ord: Any = None, axis: Any = None, keepdims: bool = False, check_finite: bool = True
) -> Array:
    return np.linalg.norm(as_array(a), ord, axis, keepdims)


def _solve_triangular(
    a: Array,
    b: Array,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Array:
    a = _assumed(a, "lower triangular" if lower else "upper triangular", lower)
    if unit_diagonal:
        a = XP.where(np.eye(a.shape[-1], dtype=bool), 1, a)
    if (kind := _TRANSPOSITIONS[trans]) != "N":
        a = hermitian(a) if kind == "H" else np.swapaxes(a, -1, -2)
    return np.linalg.solve(a, as_array(b))


def _cholesky(
    a: Array, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> Array:
    a = as_array(a)
    return np.linalg.cholesky(a) if lower else hermitian(np.linalg.cholesky(hermitian(a)))


def _cho_factor(
    a: Array, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> tuple[Array, bool]:
    """SciPy leaves the other triangle of the factor unspecified."""
    return _cholesky(a, lower), lower


def _cho_solve(
    c_and_lower: Any, b: Array, overwrite_b: bool = False, check_finite: bool = True
) -> Array:
    factor, lower = c_and_lower
    for trans in "NH" if lower else "HN":
        b = _solve_triangular(factor, b, trans, lower)
    return b


# Band matrices


def _solve_banded(
    l_and_u: Any,
    ab: Array,
    b: Array,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Array:
    """Unlike that of `tb.linalg`, it raises for a singular matrix, and a third axis is a batch."""
    if np.ndim(ab) != 2 or np.ndim(b) > 2:
        return NotImplemented
    return may_fail(
        from_scipy("linalg.solve_banded"), solve_banded, tuple(map(int, l_and_u)), ab, b
    )


def _triangle_and_adjoint(ab: Array, lower: bool) -> tuple[Array, Array]:
    """The diagonals of a triangular band and of its conjugate transpose, the lower one first."""
    ab, width = wrap(as_array(ab)), len(ab) - 1
    _, other = banded.transpose(XP, (width, 0) if lower else (0, width), np.conjugate(ab))
    return (ab, other) if lower else (other, ab)


def _band_cholesky(stack: NDArray, lower: bool) -> NDArray:
    """The banded Cholesky factor of each matrix. It raises if one is not positive definite."""
    matrices = stack.reshape(-1, *stack.shape[-2:])
    factors = [
        from_scipy("linalg.cholesky_banded")(ab, lower=lower, check_finite=False) for ab in matrices
    ]
    return np.reshape(factors, stack.shape)


def _solveh_banded(
    ab: Array,
    b: Array,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    lower: bool = False,
    check_finite: bool = True,
) -> Array:
    if np.ndim(ab) != 2:
        return NotImplemented
    below, above = _triangle_and_adjoint(ab, lower)
    [factor] = by_lapack(
        _band_cholesky, below, [(below.shape, np.result_type(below.dtype, 1.0))], True
    )
    require(np.isfinite(factor[0]))
    whole = XP.concatenate([above[:-1], np.real(below[:1]), below[1:]])
    return _solve_banded((len(below) - 1,) * 2, whole, b)


def _cho_solve_banded(
    cb_and_lower: Any, b: Array, overwrite_b: bool = False, check_finite: bool = True
) -> Array:
    if np.ndim(cb_and_lower[0]) != 2 or np.ndim(b) > 2:
        return NotImplemented
    below, above = _triangle_and_adjoint(*cb_and_lower)
    width = len(below) - 1
    return _solve_banded((0, width), above, _solve_banded((width, 0), below, b))


# Sparse and factorised matrices. A constant one is factorised while the trace is made


def _by_factors(factors: factored.Factors, b: Array, trans: Any) -> Array:
    kind = _TRANSPOSITIONS[trans]
    is_conjugate = kind == "H" and factors.dtype.kind == "c"
    return solution(factors.conjugate if is_conjugate else factors, b, kind != "N")


def _spsolve(A: Any, b: Array, permc_spec: Any = None, use_umfpack: bool = True) -> Array:
    if type(A) is TracedSparse:
        x = A.solver()(b)
    elif is_plain(matrix := plain(A)):
        x = solution(factored.factor(matrix), b, False)
    else:
        return NotImplemented
    return x[:, 0] if x.shape[1:] == (1,) else x


def _lu_solve(
    lu_and_piv: Any, b: Array, trans: int = 0, overwrite_b: bool = False, check_finite: bool = True
) -> Array:
    """The matrix is rebuilt from SciPy's factors, and factorised in the form that a trace uses."""
    lu, pivots = given = plain(tuple(lu_and_piv))
    if not is_plain(given) or lu.ndim != 2 or np.ndim(b) > 2:
        return NotImplemented
    matrix = (np.tril(lu, -1) + np.eye(len(lu))) @ np.triu(lu)
    for i, j in reversed(list(enumerate(pivots))):
        matrix[[i, j]] = matrix[[j, i]]
    return _by_factors(factored.factor(matrix), b, trans)


def _superlu_solve(lu: Any, rhs: Array, trans: str = "N") -> Array:
    def solver(b: Any, transposed: bool) -> Any:
        return lu.solve(b, "T" if transposed else "N")

    return _by_factors(
        factored.Factors(lu.shape[0], lu.U.dtype, solver, b"", None, None), rhs, trans
    )


ENTRIES: dict[str, Entry] = {
    "scipy.linalg.solve": _solve,
    "scipy.linalg.inv": _inv,
    "scipy.linalg.det": _det,
    "scipy.linalg.norm": _norm,
    "scipy.linalg.expm": lambda A: expm(A),
    "scipy.linalg.solve_triangular": _solve_triangular,
    "scipy.linalg.cholesky": _cholesky,
    "scipy.linalg.cho_factor": _cho_factor,
    "scipy.linalg.cho_solve": _cho_solve,
    "scipy.linalg.solve_banded": _solve_banded,
    "scipy.linalg.solveh_banded": _solveh_banded,
    "scipy.linalg.cho_solve_banded": _cho_solve_banded,
    "scipy.linalg.lu_solve": _lu_solve,
    "scipy.sparse.linalg.spsolve": _spsolve,
    "SuperLU.solve": _superlu_solve,
}
