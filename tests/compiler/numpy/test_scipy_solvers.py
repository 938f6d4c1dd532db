"""SciPy's solvers with their options, against SciPy itself and finite differences."""

import numpy as np
import pytest
import scipy
from engines import ENGINES, solve
from expressions import check_expressions, lines
from scipy import linalg, sparse
from scipy.sparse.linalg import splu, spsolve  # noqa: F401

import tapebraid as tb

# With this added, a matrix is definite whichever triangle is read. It is not symmetric.
EYE = 8 * np.eye(6)
MATRIX = EYE + np.sin(np.arange(36.0)).reshape(6, 6) * (1 + 1j)
SPARSE = sparse.csc_array(MATRIX)
LU, DENSE_LU, CHOLESKY = splu(SPARSE), linalg.lu_factor(MATRIX), linalg.cho_factor(MATRIX.real)
FIRST, LAST = 8 * np.eye(3)[:, :1], 8 * np.eye(3)[:, 2:]
STRUCTURES = ["gen", "sym", "her", "pos"]
if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
    STRUCTURES += ["diagonal", "tridiagonal", "banded", "upper triangular", "lower triangular"]


def real_diagonal(a):
    return a[:, :6] + EYE - 1j * np.diag(np.diag(a).imag) if np.iscomplexobj(a) else a[:, :6] + EYE


EXPRESSIONS = [
    *(
        f"linalg.solve(real_diagonal(a), b[:6], {lower}, assume_a={name!r})"
        for name in STRUCTURES
        for lower in (False, True)
    ),
    *(
        f"linalg.solve_triangular(a[:, :6] + EYE, a, {options})"
        for options in ("", "1, True", "'C'", "lower=True, unit_diagonal=True", "trans='T'")
    ),
    *lines("""
    linalg.solve(b=b[:6], a=a[:, :6].real + EYE, check_finite=False, overwrite_a=True)
    linalg.solve(a[:, :6].real + EYE, b[:6].real, transposed=True), linalg.solve(MATRIX, a)
    linalg.inv(a[:, :6] + EYE, check_finite=False), linalg.det(k[:, :3], False, False)
    linalg.norm(a, axis=0, check_finite=False), linalg.expm(A=k[:, :3] * s)
    linalg.cholesky(real_diagonal(a)), linalg.cholesky(real_diagonal(a), lower=True)
    linalg.cho_solve(CHOLESKY, a), linalg.cho_solve(linalg.cho_factor(real_diagonal(a)), b[:6])
    linalg.cho_solve(linalg.cho_factor(real_diagonal(a), True), b=a, check_finite=False)
    linalg.solve_banded(l_and_u=(0, 2), ab=a[:3] + LAST, b=b, check_finite=False)
    linalg.solveh_banded(a[:3] + LAST, b), linalg.solveh_banded(a[:2] + FIRST[:2], a.T, lower=True)
    linalg.solveh_banded(np.ones((3, 7)) + FIRST, b, lower=True, check_finite=False)
    linalg.cho_solve_banded((a[:3] + LAST, False), b)
    linalg.cho_solve_banded((a[:3] + FIRST, True), a.T)
    *(linalg.lu_solve(DENSE_LU, a, trans) for trans in range(3))
    *(LU.solve(b[:6] + 0j, trans=trans) for trans in "NTH")
    spsolve(SPARSE, b[:6], "NATURAL")
    spsolve(A=SPARSE, b=a, permc_spec="COLAMD", use_umfpack=False)
    """),
]
if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0":
    EXPRESSIONS += [
        f"linalg.inv(real_diagonal(a), assume_a={name!r}, lower=True)"
        for name in ("sym", "pos", "upper triangular")
    ]


@pytest.mark.parametrize(
    ("engine", "kind"), [("numpy", float), ("numpy", complex), ("autograd", complex)]
)
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_against_differences(engine, kind, expression):
    check_expressions(engine, [expression], globals(), kind)


def test_as_machine_code():
    chosen = [x for x in EXPRESSIONS if "CHOLESKY" in x or "solveh_banded(a" in x]
    check_expressions("llvm", chosen, globals(), tangent=False)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_band_that_is_not_definite_raises(engine):
    def step(u, p, at):
        return linalg.solveh_banded(np.ones((2, 3)) * [[1], [p - at.t]], u)

    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        solve(engine, step, np.ones(3), [0, 3, 4], 3.5, terminal=lambda u, p, at: u[0])


def test_factors_of_a_traced_matrix_are_refused():
    def step(u, p, at):
        return linalg.lu_solve(linalg.lu_factor(p * EYE), u)

    with pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        tb.solve(tb.Problem(step, np.ones(6), [0, 1], terminal=lambda u, p, at: u[0]), 1.0)
