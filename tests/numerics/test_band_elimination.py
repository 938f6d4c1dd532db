"""The band elimination that compiled backends share, run in NumPy against dense algebra."""

import autograd
import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st

import tapebraid as tb
from tapebraid._numerics import bands as banded
from tapebraid._numerics.factors import factor


def scan(body, carry, rows, reverse=False):
    order, results = -1 if reverse else 1, []
    for row in list(zip(*rows, strict=True))[::order]:
        carry, result = body(carry, row)
        results.append(result)
    return carry, tuple(map(np.stack, zip(*results[::order], strict=True)))


def dense(bands, ab):
    offsets = range(bands[1], -bands[0] - 1, -1)
    return sum(np.eye(ab.shape[1], k=k) * row for k, row in zip(offsets, ab, strict=True))


@given(st.tuples(st.integers(0, 3), st.integers(0, 3)), st.integers(1, 8), st.booleans())
def test_one_factorisation_serves_many_solves(bands, n, pivot):
    rng = np.random.default_rng(n)
    ab = rng.standard_normal((sum(bands) + 1, n)) + (1j if n % 2 else 0)
    if not pivot:
        ab[bands[1]] = abs(ab).sum(axis=0)
    matrix = dense(bands, ab)
    for system, expected in [((bands, ab), matrix), (banded.transpose(np, bands, ab), matrix.T)]:
        factors = banded.factor(np, scan, *system, pivot)
        for x in rng.standard_normal((2, n)):
            b = expected @ x
            np.testing.assert_allclose(banded.multiply(np, *system, x), b, atol=1e-13)
            found = banded.substitute(np, scan, system[0], factors, b)
            np.testing.assert_allclose(found, x, atol=1e-14 * np.linalg.cond(matrix))


def test_pivoting_passes_a_zero_diagonal():
    ab = np.outer([2.0, 0.0, 1.0], np.ones(4))
    x = banded.substitute(np, scan, (1, 1), banded.factor(np, scan, (1, 1), ab), np.arange(4.0))
    np.testing.assert_allclose(dense((1, 1), ab) @ x, np.arange(4.0), atol=1e-15)


@pytest.mark.parametrize("convert", [np.array, sparse.csc_array, sparse.dia_matrix])
@pytest.mark.parametrize("diagonal, dominant", [(4.0, True), (3.9, False)])
def test_factors_know_a_narrow_band(convert, diagonal, dominant):
    matrix = dense((2, 1), np.outer([1j, diagonal, -2, 1], np.ones(12)))
    factors = factor(convert(matrix))
    for one, expected in [(factors, matrix), (factors.conjugate, matrix.conj())]:
        assert (one.band[0], one.band[2]) == ((2, 1), dominant)
        np.testing.assert_array_equal(dense(*one.band[:2]), expected)
    assert factors.key == factor(matrix).key
    others = [factors.conjugate, factor(matrix.T), factor(2 * matrix), factor(matrix[1:, 1:])]
    assert len({factors.key, *(other.key for other in others)}) == 5
    matrix[0, -1] = 1
    assert factor(convert(matrix)).band is None


def test_second_derivative_of_a_band_solve_under_autograd():
    ab, b = np.outer([1.0, 4.0, -2.0], np.ones(3)), np.arange(3.0)
    shift = np.outer([0, 1, 0], np.ones(3))
    second = autograd.grad(
        autograd.grad(lambda p: tb.linalg.solve_banded((1, 1), ab + p * shift, b)[0])
    )
    expected = 2 * np.linalg.matrix_power(dense((1, 1), ab), -3) @ b
    assert second(0.0) == pytest.approx(expected[0], rel=1e-13)
