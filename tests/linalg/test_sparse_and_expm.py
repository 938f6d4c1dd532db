"""tb.linalg.sparse and tb.linalg.expm, against dense NumPy and its finite differences."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from autograd.test_util import check_grads
from engines import ENGINES, check_step, engine
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._numerics import sparse

pytestmark = pytest.mark.slow

N = 12
PATTERNS = {
    name: scipy.sparse.csr_array(sum((5 if k == 0 else 1) * np.eye(N, k=k) for k in offsets))
    for name, offsets in {"band": (-2, 0, 1), "wide": (-7, -1, 0, 5)}.items()
}


def draw(shape, kind=float):
    parts = np.random.default_rng(1).uniform(0.5, 1, (2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


def dense(pattern, values):
    return scipy.sparse.csr_array((values, pattern.indices, pattern.indptr)).toarray()


def everything(pattern, values, u):
    matrix = tb.linalg.sparse(values, pattern)
    solve = tb.linalg.factorize(matrix)
    return solve(u) + 2 * solve(u, adjoint=True) + tb.linalg.matvec(matrix, u) / 9


def densely(pattern, values, u):
    a = dense(pattern, values)
    return np.linalg.solve(a, u) + 2 * np.linalg.solve(a.conj().T, u) + a @ u / 9


@pytest.fixture(params=PATTERNS)
def pattern(request):
    return PATTERNS[request.param]


@pytest.mark.parametrize("kind", [float, complex])
def test_plain_values(pattern, kind):
    values, u = pattern.data[:, None] * draw((pattern.nnz, 3), kind), draw((N, 3))
    assert_allclose(everything(pattern, values[:, 0], u), densely(pattern, values[:, 0], u))
    each = [densely(pattern, *pair) for pair in zip(values.T, u.T, strict=True)]
    assert_allclose(everything(pattern, values, u).T, each)
    assert everything(pattern, values.real, u.astype("f4")).dtype == np.float32


def test_the_order_of_an_unsorted_pattern_is_kept():
    pattern = scipy.sparse.csr_array(([0.0, 0, 0], [2, 0, 1], [0, 2, 3]), shape=(2, 3))
    assert_allclose(tb.linalg.sparse([1, 2, 3], pattern) @ np.eye(3), [[2, 0, 1], [0, 3, 0]])


@pytest.mark.parametrize(("kind", "chains"), [(float, 4), (complex, 1)])
@pytest.mark.parametrize("name", ENGINES)
def test_traced_values(name, pattern, kind, chains):
    def step(u, p, at):
        return everything(pattern, p * (1 + u[0]), u) + everything(pattern, p, np.ones(N))

    values = pattern.data * draw((pattern.nnz,), kind)
    check_step(name, step, draw((N,), kind), values, chains=chains)


@pytest.mark.parametrize("kind", [float, complex])
def test_under_autograd(pattern, kind):
    values, u = pattern.data * draw((pattern.nnz,), kind), draw((N, 2), kind)
    check_grads(lambda x: everything(pattern, *x), order=2)((values, u))


def problem_of(pattern, **options):
    def step(u, p, at):
        values = (p * (1 + at.dt * u[:1].T)).T if options else p * at.dt * 16
        return tb.linalg.factorize(tb.linalg.sparse(values, pattern))(3 * u)

    t = np.linspace(0, 1, 17)
    return tb.Problem(tb.step(**options)(step), draw((N,)), t, terminal=lambda u, p, at: u[3])


@pytest.mark.parametrize(
    "options", [{"backend": "jax"}, {"vectorized": True}, {"vectorized": True, "compile": False}]
)
def test_a_batch_of_matrices(pattern, options):
    pytest.importorskip(options.get("backend", "numpy"))
    expected = tb.solve(problem_of(pattern, compile=False), pattern.data, tb.Sequential()).grad
    found = tb.solve(problem_of(pattern, **options), pattern.data, tb.MGRIT(levels=2)).grad
    assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", ENGINES)
def test_a_matrix_of_the_parameters_is_factorised_once(name, monkeypatch):
    made, factor, pattern = [], sparse.factor, PATTERNS["wide"]
    monkeypatch.setattr(sparse, "factor", lambda a: made.append(a) or factor(a))
    sparse._recent.clear()
    with engine(name) as compile:
        step = tb.step(compile=compile)(problem_of(pattern).step.__wrapped__)
        problem = tb.Problem(step, draw((N,)), np.linspace(0, 1, 17), terminal=lambda u, *_: u[3])
        tb.solve(problem, pattern.data, tb.Sequential(), check=False)
    assert len(made) == 1


def test_bad_matrices(pattern):
    twice = scipy.sparse.csr_array(([1.0, 1], [0, 0], [0, 2]), shape=(1, 1))
    with pytest.raises(TypeError, match="CSR"):
        tb.linalg.sparse(pattern.data, pattern.tocsc())
    with pytest.raises(ValueError, match=f"stores {pattern.nnz} entries"):
        tb.linalg.sparse(pattern.data[1:], pattern)
    with pytest.raises(ValueError, match="twice"):
        tb.linalg.sparse([1, 1], twice)
    with pytest.raises(ValueError, match="a column for each"):
        tb.linalg.sparse(draw((pattern.nnz, 2)), pattern) @ np.ones(N)
    with pytest.raises(ValueError, match="singular"):
        tb.solve(problem_of(pattern), 0 * pattern.data, tb.Sequential())
    with pytest.raises(ValueError, match="square"):
        tb.linalg.expm(np.ones((3, 3, 2)))


MATRICES = [draw((3, 3)), draw((3, 3), complex), np.zeros((3, 3)), np.eye(3, k=1) - np.eye(3)]


@pytest.mark.parametrize("a", MATRICES)
@pytest.mark.parametrize("name", ENGINES)
def test_a_traced_exponential(name, a):
    check_step(name, lambda u, p, at: tb.linalg.expm(p * u[0]) @ u, draw((3,)) + 0 * a[0], a)


@pytest.mark.parametrize("a", MATRICES)
def test_the_exponential_under_autograd_and_jax(a):
    assert_allclose(tb.linalg.expm(a), scipy.linalg.expm(a))
    check_grads(tb.linalg.expm, order=2)(a)
    jax = pytest.importorskip("jax")
    expected = autograd.grad(lambda a: anp.real(tb.linalg.expm(a)[0, 1]))(a)
    assert_allclose(jax.grad(lambda a: tb.linalg.expm(a)[0, 1].real)(a), expected, atol=1e-5)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_a_bar_costs_no_digits(size):
    step, a = tb.step(lambda u, p, at: tb.linalg.expm(u)), MATRICES[0]
    found = step.adjoint(a, 0.0, tb.TimePoint(0.0, 1.0), size * a)[0]
    assert_allclose(found / size, scipy.linalg.expm_frechet(a.T, a)[1], rtol=1e-13)


def test_a_constant_singular_matrix_is_refused_with_a_remedy():
    """SciPy solves with a periodic Laplacian if round-off hides that it is singular."""
    n = 400
    laplacian = scipy.sparse.diags(
        [1.0, 1.0, -2.0, 1.0, 1.0], [1 - n, -1, 0, 1, n - 1], shape=(n, n), format="csr"
    )
    laplacian[0, 0] -= 1e-14

    def step(u, p, at):
        return u + p * np.diff(scipy.sparse.linalg.spsolve(laplacian, u - u.mean()), prepend=0)

    problem = tb.Problem(step, np.sin(np.arange(n)), [0, 1], terminal=lambda u, p, at: u[5])
    with pytest.raises(tb.AdjointError, match=r"step: it solves with .* singular.*fix one"):
        tb.solve(problem, 0.1)
