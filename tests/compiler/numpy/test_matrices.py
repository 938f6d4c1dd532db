"""Sparse matrices and np.matrix of traced values, against SciPy and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from engines import ENGINES, solve
from expressions import check_expressions, function_of, lines
from scipy import linalg, sparse  # noqa: F401
from scipy.sparse.linalg import factorized, splu, spsolve  # noqa: F401

import tapebraid as tb

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

EYE = sparse.identity(7, format="csc")
LAPLACIAN = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (7, 7), "csc")
DIFFERENCE = sparse.diags([-1.0, 1.0], [0, 1], (6, 7), "csr")
ROWS, COLUMNS = [0, 1, 1, 6, 3, 1, 2], [0, 2, 2, 0, 3, 5, 6]


def band(b, s):
    return sparse.diags([b[1:], 4 + b, s], [-1, 0, 1], shape=(7, 7), format="csc")


def changed_later(b, s):
    diagonal = 1 * b
    A = sparse.diags(diagonal).tocsr()
    same, other = A.tocsr(), A.copy()
    diagonal[0] = 0
    A *= s
    A /= 3
    return same @ b + other @ b


def periodic(b, s):
    ring = sparse.diags([s, s, 4 + np.tile(b, 2), s, -s], [-13, -1, 0, 1, 13], (14, 14), "csr")
    return spsolve(ring, np.tile(b, 2))


SPARSE = lines("""
    band(b, s) @ b, band(b, s) * b, band(b, s).dot(a.T), a @ band(b, s), b * band(b, s).T
    band(b, s) @ np.arange(7.0), np.ones(7) @ band(b, s), band(b, s).toarray()
    sparse.diags(b, 1).toarray(), sparse.diags(diagonals=a[:2], offsets=[0, 2], shape=(7, 9)).T @ b
    sparse.spdiags(a[:3], [-1, 0, 2], 7, 7) @ b, sparse.spdiags([b, 2 * b], [1, -3], 5, 7) @ b
    (EYE - s * LAPLACIAN) @ b, (LAPLACIAN / s + band(b, s) * 2 - EYE) @ b, -(s * EYE) * b
    sum([s * EYE, band(b, s)]) @ b, (np.float64(2) * band(b, s)) @ b, changed_later(b, s)
    (DIFFERENCE.T @ sparse.diags(b[1:]) @ DIFFERENCE) @ b, (band(b, s) * band(b, 1.0)).toarray()
    sparse.kron(DIFFERENCE, band(b, s)) @ np.tile(b, 7)
    sparse.coo_matrix((b, (ROWS, COLUMNS)), shape=(7, 7)) @ b, sparse.csr_array(band(b, s)) @ b
    sparse.dia_matrix((a[:2], [0, -1]), shape=(7, 7)) @ b
    b * sparse.issparse(band(b, s)) * isinstance(band(b, s), sparse.csc_matrix)
    spsolve(band(b, s), b), spsolve(A=EYE - s * LAPLACIAN, b=a.T), spsolve(band(b, s), np.ones(7))
    splu(band(b, s)).solve(b), factorized(band(b, s))(b), periodic(b, s)
""")
DENSE = lines("""
    linalg.solve_banded((1, 1), np.matrix([b, 4 + b, s * b]), b)
    linalg.solve_banded((1, 0), ab=np.asmatrix(a[:2] + [[4], [0]]), b=b)
    tb.linalg.solve_banded((1, 1), np.matrix([b, 4 + b, s * b]), b)
    linalg.solve(np.matrix(k[:, :3] + 4 * np.eye(3)), k)
    np.linalg.solve(np.matrix(k[:, :3] + 4 * np.eye(3)), b[:3])
    np.matrix(a).A * a, np.asarray(np.matrix(b)) ** 2, np.array(np.matrix(k).T)[0], np.matrix(s).A1
    b * isinstance(np.matrix(b), np.matrix) * np.matrix(a).shape[0]
""")


@pytest.mark.parametrize(("engine", "kind"), [("numpy", complex), ("autograd", float)])
@pytest.mark.parametrize("expression", SPARSE + DENSE)
def test_against_differences(engine, kind, expression):
    check_expressions(engine, [expression], globals(), kind)


def test_as_machine_code():
    check_expressions("llvm", [SPARSE[4], *SPARSE[-2:], DENSE[0]], globals(), tangent=False)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_solver_object_that_keeps_its_matrix_and_loops(engine):
    solver, u0 = SimpleNamespace(), np.arange(7.0)

    def step(u, p, at):
        solver.A = EYE - p * LAPLACIAN
        for _ in range(40):
            u = spsolve(solver.A, u)
        return u

    result = solve(engine, step, u0, [0, 1], 0.01, terminal=lambda u, p, at: u[3])
    power = np.linalg.matrix_power((EYE - 0.01 * LAPLACIAN).toarray(), -41)
    assert result.grad == pytest.approx(40 * (power @ (LAPLACIAN @ u0))[3], rel=1e-10)
    assert sparse.issparse(solver.A)


def test_a_matrix_that_changes_in_loops_and_branches():
    def step(u, p, at):
        A, B = p * EYE, p * EYE
        for _ in range(100):
            A *= 1.01
            B = B * 0.99
        for i in range(7):
            if u[i] > 1.5:
                A *= 2
        return (A + B) @ u

    problem = tb.Problem(step, np.ones(7), np.arange(4), terminal=lambda u, p, at: u[0])
    a, b = 1.01**100, 0.99**100
    expected = 3 * 0.4**2 * (a + b) ** 2 * (128 * a + b)  # The branches are taken in the last step.
    assert tb.solve(problem, 0.4).grad == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "expression",
    lines("""
    np.matrix(a) * np.matrix(a)
    np.matrix(a) ** 2
    a * np.matrix(a)
    np.matrix(a)[0]
    np.matrix(a).sum(0)
    np.sum(np.matrix(a), 0)
    np.asanyarray(np.matrix(a))
    np.linalg.solve(a, np.matrix(a))
    band(b, s).tocsr()[0, 0]
    band(b, s) + a
    band(b, s).data
    setattr(band(b, s), "data", b) or b
    (sparse.csr_array(band(b, s)) * b).toarray()
    sparse.csr_matrix(a).toarray()
    sparse.linalg.lsqr(band(b, s), b)[0]
    """),
)
def test_other_uses_are_refused(expression):
    function = function_of([expression], globals())

    def step(u, p, at):
        return u * np.sum(np.asarray(function(np.diag(u), u, None, p)[0]))

    problem = tb.Problem(step, np.ones(7), [0, 1], terminal=lambda u, p, at: u[0])
    with pytest.raises(tb.AdjointError, match=r"(sparse |np\.)matrix of traced values"):
        _ = tb.solve(problem, 0.5).grad
