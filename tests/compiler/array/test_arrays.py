"""A traced array shares, copies and converts as NumPy's does."""

import collections
import math
import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
import scipy.sparse
from engines import check_step

import tapebraid as tb
from tapebraid._engines import compiled as backend

U = np.random.default_rng(3).uniform(0.2, 0.8, (3, 4))
NAMES = {
    "np": np,
    "math": math,
    "LOGARITHM": np.vectorize(lambda x: math.log(x) if x > 0.5 else 0, [float]),
    "scipy": scipy,
    "Pair": collections.namedtuple("Pair", "x y"),
    "A": scipy.sparse.csr_matrix(np.eye(4, k=1) - 2 * np.eye(4)),
    "TABLE": np.arange(1200.0).reshape(300, 4) / 1000,
    "trapezoid": getattr(np, "trapezoid", None) or getattr(np, "trapz", None),
}

# Each changes or replaces u, of shape (3, 4). The number p is 0.6, and i is at.index.
SHARING = """
row = u[i % 3]; row[1:] *= p; u[i % 3][0] = p
row = u[i % 3]; u *= u; u[0] = row
column = u[:, np.argmax(u[0])]; column += p; u += column[:, None]
z = u + 1j * p; part = z.real; z *= z; u = part + np.imag(z)
z = u * (1 + 2j); z.imag[0] = p; np.real(z)[1] *= p; u = abs(z)
z = np.zeros((3, 4), complex); z.real = u; z.imag = p; u = np.angle(z)
v = u.copy(); v[:] = 0; np.fill_diagonal(v, 2); u = u * v
v = u.copy(); v[:] = 1; flat = v.ravel(); flat[::2] = p; v.T[0] = u[:, 1]; u = v
v = u.copy(); v[:] = 1; np.copyto(v, 3); np.cumsum(TABLE[:3], 0, out=v[::-1]); u = u * v
v = np.zeros(4); np.sum(u, 0, None, v); np.clip(u, 0.4, p, u); u *= v
v = np.ascontiguousarray(u[:, ::2]); v *= p; w = np.asfortranarray(u); w += 1; u[:, :2] += v
v = np.ascontiguousarray(u[1:]); v *= p
v = u * p; v.shape = (12,); v[5] = p; u.flat = v[::-1]
np.put(u, [0, 5], p); np.putmask(u, u > 0.7, u * u); np.place(u, u < 0.3, p)
np.put_along_axis(u, np.argmax(u, 1)[:, None], p, 1)
u[1:] = u[:-1]; v = u[:, 1:]; v += u[:, :-1]; np.multiply(u, u[::-1], out=u)
"""
MASKS = """
hit = u[:, 0] > 0.3; u[hit, 1] *= -p; u[:, u[0] < 0.5] = p; u[1, u[2] > 0.5] += 1
found = np.where(u > 0.5); u[found] = p * u[found] ** 2
found = np.flatnonzero(u[0] < 0.5); u[1][found] = u[2][found] * p
u = u * np.min((10 * u).astype(int)[u > 0.5]) + np.max((u > 2)[u > 0.5])
u = u * np.count_nonzero([u[0, 0] > 0.1, u[0, 1] > 0.1, p > 1]) + np.nansum([p, np.nan])
u = np.divide(p, u - u[0, 0], out=np.zeros_like(u), where=u != u[0, 0])
v = np.zeros(2, complex); np.add.at(v, [0] * 11 + [1], 1j * u.ravel()); u += abs(v).sum()
"""
NUMBERS = """
u = u * math.hypot(p, u[0, 0], u[1, 1]) + math.dist(u[0], u[1]) + math.prod(u[0], start=2)
u = u * math.erf(p) + math.isclose(p, 0.6, abs_tol=0.1) + divmod(2, p)[1]
u = u[: max(3, 2.5)] * len(max("ab", "c")) * p
u = np.array(Pair(u, p * u))[1] + (u * 1j).conjugate().imag + u.astype(object).sum()
u[0] = p * A * u[0] - p * A / 2 * u[1] + -(p * A) @ u[2]
"""
INTEGERS = """
u = np.roll(u, np.uint8(1)) * np.roll(u, np.int8(-2), np.uint64(1)) * p
u = u[np.uint8(2)] * u[np.uint64(1) :, np.int16(-1)].sum() + u[np.array([2, 0, 2], np.uint8)] * p
u = u + np.sum(u, np.uint8(0)) * np.cumsum(u, np.uint8(1)) + u.std(np.int8(-1), ddof=np.uint8(1))[0]
u = u * np.tensordot(u, u, np.int8(2)) + np.sort(u, np.uint8(0)) + np.round(9 * u, np.uint8(1))
u = u * np.take(TABLE * p, np.array([255, 1, 7, 9], np.uint8), mode="wrap")
u = u * (TABLE * p)[(300 * u[0, 0]).astype(np.uint8)] + np.fft.fft(u, np.uint8(4), np.uint8(1)).real
u = np.pad(np.diff(u, np.uint8(1), np.uint8(1)), np.array([[0, 0], [1, 0]], np.int8)) * p
"""
# Most of these have no entry in the table: the trace follows NumPy's own source.
WRITTEN_IN_NUMPY = """
u[0] = np.diff(u[1], prepend=p) + np.diff(u[2], append=0) + np.ediff1d(u)[:4]
u = np.gradient(u, p, axis=1) + np.gradient(u, [0, 1, 3], 0.5)[0] + np.gradient(u, edge_order=2)[1]
u[:, :3] = np.cross(u[:, 1:], [p, 1, 2]) + np.cross(u[0, :3], u[1, 1:])
u = np.polyval([p, 2, 3], u) + np.polyval(np.polyder(u[0]), p) + np.polyadd(u[0], [p, 1])
u = np.polynomial.polynomial.polyval(u, [1, p, 2]) + np.polynomial.chebyshev.chebval(u, [1, 2, 3])
u = np.poly1d([1, 2, 3])(u) * p + np.vander(u[:, 0], 4)
u = u * trapezoid(u[0], dx=p) + trapezoid(u, u.cumsum(0), axis=0) + trapezoid(u, [0, 1, 3, 4])[0]
u = u * np.average(u) + np.average(u, 0, u[:, 0]) + np.average(u, weights=u * p)
u = u * np.nanmax(u) + np.nanmin(u, 0) + np.nanmean(u) + np.nanprod(u[0]) + np.nancumsum(u, 0)
u = np.tensordot(u @ u.T, u, 1) + np.linalg.multi_dot([u, u.T, u]) + np.inner(u[0], u[1]) * p
u = np.linalg.matrix_power(u[:, :3], 3) @ u + np.cov(u) @ u * p
u = np.piecewise(u, [u < 0.5, u >= 0.5], [lambda x: p * x, np.sin]) + np.select([u > p], [u], 0)
u = np.apply_along_axis(lambda row: row * row[0] * p, 1, u) + np.fromfunction(np.add, (3, 4))
u = np.vectorize(lambda x, k: k * x if x > 0 else 0.0)(u[0], k=p) + u * LOGARITHM(u)
u = np.unwrap(20 * u) * p + np.trunc(5 * u) * u + np.real_if_close(u) + np.isneginf(u)
u = np.choose((u > 0.5) * 1, [u * p, u * u]) + np.compress([True, False], u, 0)
u = u * np.percentile(u, 30) + np.quantile(u, 0.5, axis=0) + np.median(u, (0, 1)) * p
u = u * np.var(u, where=u > 0.3) + np.nanstd(u) + np.nanvar(u, 0) * p
"""
if np.lib.NumpyVersion(np.__version__) >= "2.1.0":
    WRITTEN_IN_NUMPY += """\
u = u * np.vecdot(u, u)[:, None] + np.cumulative_sum(u, axis=0) + np.linalg.vector_norm(u) * p
u = np.concat(np.unstack(u)).reshape(3, 4) + np.linalg.outer(u[:, 0], u[0]) + np.astype(u, float)
u[:, :3] = np.linalg.cross(u[:, 1:], u[:, :3]) + np.linalg.matmul(u, u.mT) * np.linalg.trace(u)
"""
GROUPS = SHARING, MASKS, NUMBERS, INTEGERS, WRITTEN_IN_NUMPY


def step_of(line):
    names = dict(NAMES)
    exec(f"def step(u, p, at):\n    i = at.index\n    {line}\n    return u", names)
    return names["step"]


@pytest.mark.parametrize("name", ["numpy", "autograd"])
@pytest.mark.parametrize("line", [line for group in GROUPS for line in group.strip().splitlines()])
def test_as_numpy(line, name):
    check_step(name, step_of(line), U, 0.6, chains=3)


@pytest.mark.parametrize("line", [SHARING, MASKS, INTEGERS], ids=["sharing", "masks", "integers"])
def test_as_machine_code(line):
    parts = [step_of(part) for part in line.strip().splitlines()]
    check_step("llvm", lambda u, p, at: sum(f(u.copy(), p, at) for f in parts), U, 0.6, chains=3)


def test_an_index_does_not_overflow():
    def step(u, p, at):
        return u + p * (3**at.index % 7)

    problem = tb.Problem(step, 0.0, np.arange(61), terminal=lambda u, p, at: u)
    assert tb.solve(problem, 1.0, tb.Sequential()).grad == sum(3**i % 7 for i in range(60))


@pytest.mark.parametrize(
    "line",
    [
        "u = np.frompyfunc(math.sin, 1, 1)(u).astype(float)",
        "u = u.astype(str).astype(float)",
        "u = u * scipy.interpolate.make_interp_spline([0, 1, 2, 3], u[0])(0.5)",
        "u = u * scipy.sparse.diags(u[0]).sum()",
        "v = np.zeros((3, 4)); scipy.ndimage.median_filter(1e-12 * u, 3, output=v); u += v",
        "u[0] = u[0] * np.matrix(np.eye(4))",
        "u += np.sum(u * np.ma.masked_less(TABLE[:3], 0.002))",
    ],
)
def test_what_would_lose_a_derivative_is_refused(line):
    with warnings.catch_warnings(), pytest.raises(tb.AdjointError, match="Cannot differentiate"):
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        backend.vjp(step_of(line), (U, 0.6), (tb.TimePoint(0.0, 0.1),), U)


def test_a_call_that_only_looks_is_let_through():
    step = step_of("np.testing.assert_array_less(u, 1); u = p * u")
    u_bar, _ = backend.vjp(step, (U, 0.6), (tb.TimePoint(0.0, 0.1),), U)
    np.testing.assert_allclose(u_bar, 0.6 * U)
