"""Repeated adjoints stay right when a step takes another path from one call to the next."""

import math
from concurrent.futures import ThreadPoolExecutor

import autograd
import autograd.numpy as np
import numpy
import pytest
from autograd.tracer import getval
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tapebraid._engines.compiled import BACKEND as backend
from tapebraid._engines.timepoint import TimePoint

pytestmark = pytest.mark.slow

N = 4
DATA = numpy.linspace(-1, 1, 8)
MATRIX = numpy.cos(numpy.arange(N * N)).reshape(N, N)
OUTSIDE = {"rate": 1.0, "weights": numpy.ones(N)}
BY_DT = {0.1: MATRIX, 0.4: MATRIX.T / 2}


def newton(x, y):
    """The root of r + r^3 = x + y, to a tolerance."""
    r = x
    while np.max(np.abs(residual := r + r**3 - x - y)) > 1e-3:
        r = r - residual / (1 + 3 * r * r)
    return r


# Each maps two earlier values of shape (N,) or (N, k) to another.
STATEMENTS = [
    lambda x, y, p, at: x + y,
    lambda x, y, p, at: x - y,
    lambda x, y, p, at: -x + 1,
    lambda x, y, p, at: x * y / 2,
    lambda x, y, p, at: x / (2 + y**2),
    lambda x, y, p, at: np.tanh(x) * p["a"] - at.dt * y,
    lambda x, y, p, at: (x.T * p["b"]).T + y[0],
    lambda x, y, p, at: x[::-1] - x[1] * y[2] / 2,
    lambda x, y, p, at: np.concatenate([x[1:], np.array([y[0] * p["a"]])]),
    lambda x, y, p, at: np.roll(x, 1, axis=0) - np.mean(y, axis=0),
    lambda x, y, p, at: x[[0, 0, 3, 1]] + abs(y),
    lambda x, y, p, at: np.where(x > 0.1, y, np.sin(x)),
    lambda x, y, p, at: np.maximum(x, y) + np.floor(3 * y + 0.123) * x / 3,
    lambda x, y, p, at: x * 2 if np.sum(y) > 0 else x / 2,
    lambda x, y, p, at: x * p["a"] if p["a"] else y,
    lambda x, y, p, at: x[np.argmax(np.ravel(y[..., :N])) % N] + y,
    lambda x, y, p, at: x * math.cos(numpy.sum(getval(y))),
    lambda x, y, p, at: x + y if numpy.max(at.t) < 1 else x * y,
    lambda x, y, p, at: x * numpy.sin(at.t) + DATA[at.index] * y,
    lambda x, y, p, at: x * p["b"][at.index % N] + y[numpy.max(at.index) % N],
    lambda x, y, p, at: x[: 1 + at.level].sum(axis=0) / 2 + y ** (1 + at.level),
    lambda x, y, p, at: BY_DT[at.dt] @ x,
    lambda x, y, p, at: OUTSIDE["rate"] * x + (OUTSIDE["weights"] * y.T).T,
    lambda x, y, p, at: newton(x, y),
]


def point(rng, batch):
    level = int(rng.integers(2))
    index = rng.integers(8, size=batch) if batch else int(rng.integers(8))
    u = rng.uniform(-1, 1, (N, *batch)) * (rng.random() > 0.2)  # At zero, paths look alike.
    p = {"a": numpy.float64(rng.integers(-1, 2)) / 2, "b": rng.uniform(-1, 1, N)}
    return u, p, TimePoint(index / 4, (0.1, 0.4)[level], index, level), rng.normal(size=u.shape)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(range(len(STATEMENTS))), st.integers(1, 4), st.integers(1, 4)),
        min_size=1,
        max_size=7,
    ),
    st.integers(0, 2**32),
)
def test_random_steps_agree_with_plain_autograd(lines, seed):
    def step(u, p, at):
        values = [u]
        for statement, i, j in lines:
            x, y = values[-i % len(values)], values[-j % len(values)]
            values.append(STATEMENTS[statement](x, y, p, at))
        return values[-1]

    rng = numpy.random.default_rng(seed)
    adjoint = backend.repeated_adjoint(step)
    for batch in [(), (), (), (), (), (N,), (N,), (520,), (520,), (1,), ()]:
        u, p, at, bar = point(rng, batch)
        OUTSIDE["rate"], OUTSIDE["weights"][:] = rng.normal(), rng.normal(size=N)
        u_bar, p_bar = adjoint(u, p, at, bar)
        pull, _ = autograd.make_vjp(lambda x, at=at: step(*x, at) + 0 * x[0])((u, p))
        u_expected, p_expected = pull(bar)
        assert_allclose(u_bar, u_expected, 1e-9, 1e-9)
        for key in p:
            assert_allclose(p_bar[key], p_expected[key], 1e-9, 1e-9)


def test_threads_do_not_disturb_each_other():
    def step(u, p, at):
        return u * autograd.grad(lambda x: np.sum(x**3 * p))(u)

    adjoint = backend.repeated_adjoint(step)

    def work(p):
        u = numpy.arange(3.0)
        return [adjoint(u, numpy.float64(p), None, numpy.ones(3))[1] for _ in range(100)]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(work, range(4))), 3 * (1 + 8))
