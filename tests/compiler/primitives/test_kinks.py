"""The derivative that is taken where there is none."""

import autograd.numpy as np
import pytest
from numpy.testing import assert_array_equal

import tapebraid as tb
from tapebraid._engines.compiled import BACKEND as backend

X = np.array([-1.0, 0.0, 0.5, 1.0, 2.0])


@pytest.mark.parametrize("high", [1.0, 0.0, -0.5])
def test_clip_is_a_minimum_of_a_maximum(high):
    args, bar = (X, np.zeros(5), np.full(5, high)), np.arange(1.0, 6)

    def nested(x, low, high):
        return np.minimum(np.maximum(x, low), high)

    assert_array_equal(backend.vjp(np.clip, args, (), bar), backend.vjp(nested, args, (), bar))
    dots = (bar, 2 * bar, 8 * bar)
    assert_array_equal(backend.jvp(np.clip, args, (), dots), backend.jvp(nested, args, (), dots))


@pytest.mark.parametrize(
    ("function", "slopes"),
    [
        (lambda x: np.clip(x, 0, 1), [0, 0.5, 1, 0.5, 0]),
        (lambda x: x.clip(0, None), [0, 0.5, 1, 1, 1]),
        (lambda x: np.clip(x, None, 1), [1, 1, 1, 0.5, 0]),
        (lambda x: np.abs(x), [-1, 0, 1, 1, 1]),
        (lambda x: np.max(x * (1 - x) - x * (X == 0.5)) + 0 * x, [0, 2.5, 0, -2.5, 0]),
        (lambda x: np.where(x > 0, x, 0), [0, 0, 1, 1, 1]),
    ],
)
def test_the_slopes_at_kinks(function, slopes):
    assert_array_equal(backend.vjp(function, (X,), (), np.ones(5))[0], slopes)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_search_leaves_the_bound_of_a_clip(start):
    problem = tb.Problem(
        lambda u, p, at: np.clip(p, 0, 1), 0.0, [0, 1], terminal=lambda u, p, at: (u - 0.6) ** 2
    )
    best = tb.minimize(problem, start, bounds=(0, 1), solve_options={"method": tb.Sequential()})
    assert best.converged and best.p == pytest.approx(0.6, abs=1e-6)
