"""tb.linalg against dense NumPy algebra, on plain arrays and under autograd and JAX."""

from functools import partial

import autograd
import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st
from through_steps import jvp, vjp

from tapebraid._engines.jax import double
from tapebraid._errors import AdjointError
from tapebraid.linalg import factorize, matvec, solve_banded


def random(shape, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def matrix(kind, dtype):
    """One unsymmetric matrix for each way of factorising, and its dense form."""
    n = 300 if kind.startswith("large") else 6
    dense = np.triu(np.tril(random((n, n), dtype), 1), -1) + 6 * np.eye(n)
    if not kind.endswith("tridiagonal"):
        dense[0, -1] = 1
    if kind.endswith("scaled"):
        dense[2] *= 1e4
    return (dense if kind.startswith("dense") else sparse.csr_array(dense)), dense


KINDS = ["dense", "dense scaled", "sparse", "sparse scaled", "large", "large tridiagonal"]


def close(actual, expected, rtol=1e-12):
    assert np.shape(actual) == np.shape(expected)
    assert abs(np.asarray(actual) - expected).max() <= rtol * abs(expected).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("entries", [float, complex])
def test_values_and_derivatives(kind, entries):
    A, dense = matrix(kind, entries)
    solve, inverse = factorize(A), np.linalg.inv(dense)
    operators = [
        (lambda x: matvec(A, x), dense),
        (solve, inverse),
        (lambda b: solve(b, adjoint=True), inverse.conj().T),
    ]
    for dtype, rtol in [(float, 1e-12), (complex, 1e-12), (np.float32, 1e-6)]:
        for batch in [(), (1,), (4,), (200,)]:
            x = random((len(dense), *batch), dtype, 1)
            for f, expected in operators:
                y = f(x)
                assert y.real.dtype == x.real.dtype
                close(y, expected @ x, rtol)
                bar = random(y.shape, y.dtype, 2)
                x_bar = expected.conj().T @ bar
                x_bar = x_bar if dtype is complex else x_bar.real
                close(vjp(f, (x,), bar)[0], x_bar, rtol)
                close(autograd.make_vjp(f)(x)[0](bar.conj()).conj(), x_bar, rtol)
                close(autograd.make_jvp(f)(x)(2 * x)[1], 2 * y, rtol)
            np.testing.assert_array_equal(x, random(x.shape, dtype, 1))


@pytest.mark.parametrize(
    "kind, entries", [("dense", complex), ("sparse scaled", complex), ("large", float)]
)
def test_jax_under_jit_vmap_and_scan(kind, entries):
    A, dense = matrix(kind, entries)
    solve, inverse = factorize(A), np.linalg.inv(dense)
    x = random((len(dense), 3), entries, 1)

    def run(x):
        def step(u, _):
            return solve(matvec(A, solve(u, adjoint=True) * 6) + u), None

        return jax.lax.scan(step, x, length=2)[0]

    def all_modes(x):
        y, pull = jax.vjp(run, x)
        return y, pull(x)[0], jax.jvp(run, (x,), (x,))[1]

    expected = np.linalg.matrix_power(6 * inverse.conj().T + inverse, 2)
    with double(), jax.checking_leaks():
        y, x_bar, dy = jax.device_get(jax.jit(jax.vmap(all_modes, 1, 1))(x))
    close(y, expected @ x)
    close(dy, expected @ x)
    close(x_bar, expected.T @ x)
    close(solve(x), inverse @ x)
    close(solve(jnp.asarray(x)), inverse @ x, 1e-5)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "lil", "dok", "bsr"])
@pytest.mark.parametrize("family", [sparse.csr_matrix, sparse.csr_array])
def test_sparse_formats_and_integers(form, family):
    A = family(np.array([[2, 1], [0, 4]])).asformat(form)
    assert matvec(A, [1, 2]).tolist() == [4, 8]
    assert factorize(A)([4, 8]).tolist() == [1, 2]
    assert autograd.grad(lambda x: matvec(A, x)[0])(np.ones(2)).tolist() == [2, 1]


@pytest.mark.parametrize("convert", [np.array, sparse.csr_array])
def test_rectangular_matrix_that_is_refilled(convert):
    def f(x):
        A = convert(np.array([[1.0, 2.0, 3.0]]))
        y = matvec(A, x)[0]
        A *= 10
        return y

    assert autograd.grad(f)(np.ones(3)).tolist() == [1, 2, 3]


@pytest.mark.parametrize("kind", KINDS)
def test_factors_outlive_a_change_of_the_matrix(kind):
    A, dense = matrix(kind, float)
    solve, expected = factorize(A), np.linalg.solve(dense, np.ones(len(dense)))
    A *= 2
    close(solve(np.ones(len(dense))), expected)


@pytest.mark.parametrize("diagonal", [0.0, 8.0])
def test_wide_batch_with_pivoting_and_fill(diagonal):
    n = 250
    A = sparse.random(n, n, 0.02, random_state=0) + diagonal * sparse.eye(n)
    A = A + 5 * sparse.eye(n).tocsr()[np.random.default_rng(0).permutation(n)]
    solve, b = factorize(A), np.asfortranarray(random((n, 128)))
    close(A @ solve(b), b)
    close(A.T @ solve(b, adjoint=True), b)


def test_ill_conditioned_solve_leaves_a_small_residual():
    A = 1 / (1 + np.add.outer(np.arange(9), np.arange(9)))
    b = A @ np.ones(9)
    close(A @ factorize(A)(b), b, 1e-15)
    close(factorize(np.diag([1e-20, 1e20]))([1e-20, 1e20]), np.ones(2))


@pytest.mark.parametrize("n", [4, 400])
@pytest.mark.parametrize("convert", [np.array, sparse.csr_array])
def test_singular_matrices_are_refused(n, convert):
    difference = np.diff(np.eye(n), axis=0)
    neumann = difference.T @ (np.linspace(0.1, 1.7, n - 1)[:, None] * difference)
    for A in (np.zeros((n, n)), np.diag(np.arange(n)), neumann):
        with pytest.raises(ValueError, match="singular"):
            factorize(convert(A))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: factorize(np.ones((2, 3))), ValueError, r"\(2, 3\), but must be square"),
        (lambda: factorize(np.ones(2)), ValueError, "two axes"),
        (lambda: factorize([[np.nan]]), ValueError, "NaN or infinity"),
        (lambda: factorize(sparse.eye(2) * np.inf), ValueError, "NaN or infinity"),
        (lambda: factorize("A"), TypeError, "array of numbers"),
        (lambda: factorize(np.eye(2))(np.ones((3, 2))), ValueError, r"needs \(2,\)"),
        (lambda: matvec([[1, np.nan]], np.ones((2, 3))), ValueError, "NaN or infinity"),
        (lambda: matvec(np.eye(2), np.ones((2, 2, 2))), ValueError, "keep time last"),
        (lambda: solve_banded(1, np.ones((3, 2)), np.ones(2)), ValueError, "l_and_u is 1"),
        (lambda: solve_banded((1, 1), np.ones((2, 4)), np.ones(4)), ValueError, r"needs \(3, n\)"),
        (lambda: solve_banded((0, 0), np.ones((1, 2, 3)), np.eye(2)), ValueError, "time points"),
        (lambda: solve_banded((1, 1), np.ones((3, 2)), np.ones(2)), ValueError, "singular"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("grad, xp", [(autograd.grad, anp), (jax.grad, jnp)])
def test_traced_matrix_is_refused(grad, xp):
    for use in (factorize, lambda A: matvec(A, np.ones(1))):
        for build in (lambda p: p * xp.eye(1), lambda p: [[p]]):
            with pytest.raises(AdjointError, match="constant matrix.*solve_banded"):
                grad(lambda p, use=use, build=build: use(build(p)))(1.0)


def dense_solve(bands, ab, b, d_ab, db):
    """x and its tangent, from dense matrices."""
    if ab.ndim == 3:
        points = [
            dense_solve(bands, *(v if v.ndim == 1 else v[..., i] for v in (ab, b, d_ab, db)))
            for i in range(ab.shape[2])
        ]
        return np.stack(points, axis=-1)
    offsets = range(bands[1], -bands[0] - 1, -1)
    A, dA = (sum(np.eye(len(b), k=k) * v[row] for row, k in enumerate(offsets)) for v in (ab, d_ab))
    x = np.linalg.solve(A, b)
    return x, np.linalg.solve(A, db - dA @ x)


def band_problem(bands, n, ab_batch, b_batch, ab_type, b_type):
    ab = random((sum(bands) + 1, n, *ab_batch), ab_type)
    b = random((n, *b_batch), b_type, 1)
    d_ab, db = random(ab.shape, ab_type, 2), random(b.shape, b_type, 3)
    return (ab, b), (d_ab, db), *dense_solve(bands, ab, b, d_ab, db)


def inner(xs, ys):
    return np.array(sum(np.vdot(x, y).real for x, y in zip(xs, ys, strict=True)))


@given(
    st.tuples(st.integers(0, 3), st.integers(0, 3)),
    st.integers(1, 7),
    *[st.sampled_from([(), (3,)])] * 2,
    *[st.sampled_from([float, complex])] * 2,
)
def test_banded(bands, n, ab_batch, b_batch, ab_type, b_type):
    args, tangents, x, dx = band_problem(bands, n, ab_batch, b_batch, ab_type, b_type)
    f = partial(solve_banded, bands)
    close(f(*args), x, 1e-10)
    close(jvp(f, args, tangents), dx, 1e-10)
    bar = random(x.shape, f(*args).dtype, 4)
    close(inner(vjp(f, args, bar), tangents), inner([bar], [dx]), 1e-9)
    bars = autograd.make_vjp(lambda args: f(*args))(args)[0](bar.conj())
    close(inner(map(np.conj, bars), tangents), inner([bar], [dx]), 1e-9)


@pytest.mark.parametrize(
    "case",
    [
        ((1, 1), 7, (), (3,), float, float),
        ((2, 1), 6, (3,), (), complex, float),
        ((0, 3), 2, (), (), float, float),
    ],
)
def test_banded_in_jax(case):
    args, tangents, x, dx = band_problem(*case)
    f, bar = (lambda ab, b: solve_banded(case[0], ab, b)), random(x.shape, case[4], 4)

    def all_modes(args):
        return *jax.jvp(f, args, tangents), jax.vjp(f, *args)[1](bar.conj())

    with double():
        y, dy, bars = jax.device_get(jax.jit(all_modes)(args))
    close(y, x, 1e-10)
    close(dy, dx, 1e-10)
    close(inner(map(np.conj, bars), tangents), inner([bar], [dx]), 1e-9)


def test_banded_keeps_nan_to_its_own_point_and_ignores_corners():
    ab = np.array([1.0, 4, 1])[:, None, None] * np.ones((2, 4))
    ab[0, 0] = ab[2, -1] = np.nan
    b = np.full((2, 4), 5, np.float32)
    ab[1, 0, 1], b[0, 2] = np.inf, np.nan
    x = solve_banded((1, 1), ab, b)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [[1, np.nan, np.nan, 1]] * 2)
