"""Each entry of the table of operations, against NumPy itself and its finite differences."""

import math
from copy import deepcopy

import autograd.numpy
import autograd.scipy.special
import numpy
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from engines import check_step, inner
from grids import as_if_large

from tapebraid._compiler.llvm import jit
from tapebraid._engines.compiled import BACKEND as backend
from tapebraid._errors import AdjointError, NoTangentError

CODE = jit.MachineCode
MASK = numpy.array([[True, False, True, True], [False, False, True, False], [True] * 4])
MATRIX = numpy.arange(12.0).reshape(4, 3) / 7
EYE = 4 * numpy.eye(4)
SPARSE = scipy.sparse.csc_array(EYE + numpy.eye(4, k=1) - numpy.eye(4, k=-3))
LU, DENSE_LU = scipy.sparse.linalg.splu(SPARSE), scipy.linalg.lu_factor(EYE[::-1] + 1)

# Expressions in a (3, 4), b (4,), c (3, 1) and the scalar s, with entries in (0.2, 0.8).
UNARY = """negative positive abs real imag conj angle reciprocal square sqrt exp exp2 expm1 log log2
log10 log1p sin cos tan sinc arcsin arccos arctan sinh cosh tanh arcsinh arctanh nan_to_num copy
ravel transpose flipud fliplr flip rot90 triu tril diag diagflat diagonal cumsum diff sum mean prod
var std atleast_3d linalg.norm fft.fft fft.ifft fft.fft2 fft.ifftn fft.irfft fft.irfft2
fft.fftshift fft.ifftshift"""
ANY = [f"np.{name}(a)" for name in UNARY.split()] + [
    line.strip()
    for line in """
    a + b - c * s / (b + 1)
    2 - a * 3 + 1 / b - b / 2 + -s
    a ** 2 + b ** 0.5 + a ** b + 2 ** s + a ** 0 + a ** -1 + abs(c - 0.5)
    a ** numpy.arange(4) + MATRIX.T ** s
    MATRIX.T * a - MATRIX.T / b + (MATRIX.T - s) + numpy.float64(2) * s
    np.sin(a) * np.cos(b) - np.exp(s) / np.exp(c)
    a * [1, 2, 3, 4] + 1j * b
    a * a - a + a / a - (a - a)
    numpy.sin(a) + numpy.sum(b) + numpy.dot(b, b)
    np.arccosh(a + 1) + np.real(np.arccosh(a * 1j - 2))
    np.sinc(a * 0.01) + np.sinc(s - s)
    np.where(MASK, a, b) + np.where(MASK, s, c) + np.where(MASK[0], 1.0, c)
    np.where(a, b, 0.0)
    a[0] * a[1, 2] + a[::-1][1:, None] + a[..., -1, None]
    a[[0, 0, 2]] + a[numpy.array([2, -3, 0])] + a[numpy.array([2, 0, 1])]
    a[MASK]
    a[[True, False, True]] + b[[1, 1, -3, 0]]
    a[[0, 0, 1], [1, 1, 3]] + a[:, [0, 0, 3]]
    np.sin(a)[1:, [0, 0]] + np.sin(s)[None] + s[...]
    np.concatenate([a, c, MATRIX.T], axis=-1)
    np.concatenate([a, b, [1.0]], axis=None)
    np.array([[s, 1.0], [b[0], s * s]])
    np.array([b, a[0]], ndmin=4) + np.array(b, ndmin=2)
    np.stack([s, b[1], 2.0]) + np.hstack([s, b[:2]]) + np.vstack([a, b])[:, :3]
    np.append(b, s)
    np.asarray(a) * deepcopy(b) * deepcopy(np.sin(c))
    np.tile(a, 2)
    np.tile(b, (2, 1, 2))
    np.repeat(a, 2, axis=-1)
    np.repeat(a, [1, 0, 3], axis=0)
    np.transpose(a[:, :, None] * b, (-1, 0, 1))
    np.moveaxis(a[:, :, None] * b, 0, -1) + np.swapaxes(a, 0, -1) + np.rollaxis(a, -1)
    a.reshape(2, 6) + np.reshape(a, (2, 6), order="F") + a.T.flatten()[:6]
    np.squeeze(c) + np.expand_dims(b, -1)
    np.full((2, 3, 4), b) + np.full(4, s)
    np.full_like(a, s) + np.full_like(a, 2.0) + np.full_like(1j * MATRIX.T, b)
    np.broadcast_to(c, (2, 3, 4))
    np.roll(a, 1) + np.roll(a, -4, axis=0) + np.roll(a, (1, 2), (0, 1)) + np.roll(b, 5)
    np.pad(a, 1) + np.pad(a, (2, 0), constant_values=3.0)
    np.pad(a, ((1, 0), (0, 2)), "constant")
    np.pad(a, 5, "wrap") + np.pad(a, 5, "edge") + np.pad(a, 5, mode="reflect")
    np.diag(a, 1) + np.diag(b, -1)[:3, :3] + np.trace(a)
    np.take(a, [0, 0], axis=1) + np.delete(a, [0, 1], axis=1)
    np.sum(a, 0) + a.sum(-1, keepdims=True) + np.mean(a, (0, -1)) + np.sum(s)
    np.prod(a * MASK, axis=1) + np.prod(a - a[0, 0])
    np.var(a, 0, None, None, 1) + np.std(a, axis=-1, keepdims=True)
    np.linalg.norm(a, axis=0, keepdims=True) + np.linalg.norm(a, 3, 0) + np.linalg.norm(a, "fro")
    np.linalg.norm(b - 0.5, 1) + np.linalg.norm(b - 0.5, np.inf)
    np.cumsum(a, 0) + np.cumsum(a, -1) + np.diff(a, 2, axis=0)
    np.gradient(b) + np.gradient(a, 0.1, axis=0, edge_order=2) + np.gradient(a[:2], axis=0)[0]
    np.gradient(np.ravel(a), numpy.arange(12.0) ** 2, edge_order=2)
    np.linspace(s, b, 5) + np.linspace(0, s, num=4, endpoint=False)
    a @ b + b @ a.T + b @ b + (a @ MATRIX)[0] + (MATRIX @ a)[0, :3] + MATRIX.T @ b
    np.dot(a, b) + np.dot(s, c) + np.dot(MATRIX.T, a.T)
    (a[:, :, None] * b) @ a.T
    np.outer(a, c) + np.outer(s, [1.0, 2.0, 3.0])
    np.inner(a, b) + np.tensordot(a, a, (1, 1)) + np.einsum("ij,j->i", a, b)
    np.kron(a, c)
    np.cross(a, c, axis=0) + np.cross(b[:3], a, axisb=0, axisc=0)
    np.cross(a.T, b[1:])
    np.linalg.solve(EYE + np.outer(b, a[0]), b) + np.linalg.solve(EYE + b, a.T).T
    np.linalg.solve(EYE + a[:, None], a.T[None])[..., 0]
    np.linalg.inv(EYE + np.outer(b, a[0]))
    np.fft.fft(a, n=6, axis=0, norm="ortho")[:2] + np.fft.ifft(a, 2, 0)
    np.fft.irfft(a, n=5, norm="forward") + np.fft.irfft(a[:, :2], n=5)
    np.fft.irfftn(a, (4, 8), (0, 1))
    np.split(a, 2, axis=1)[0] * np.split(a, [2], axis=1)[1]
    np.sum([s, s * s]) + np.mean(np.array([s, b[0]]))
    np.sum(a, where=MASK) + np.mean(a, where=MASK) + np.cumprod(b) + np.gradient(a)[0]
    np.kron(a[None], a[:, :, None])
    np.dot(b[:2], [s, s]) + b[:2] * [s, s] + np.full_like(a, fill_value=s)[0, :2]
    np.pad(b, 1, constant_values=s) + np.r_[s, b, 0] + np.c_[b, b][0, 1] + np.insert(b, [1, 2], s)
    np.array(b, dtype=object).sum() * b + MATRIX.dot(a.dot(b)) + np.vdot(b, a[0])
    SPARSE @ b + b @ SPARSE + SPARSE.dot(a.T)[:, 0] + s * SPARSE @ b + (SPARSE * 2).T @ b
    np.convolve(b, a[0], "same") + np.convolve(b, [1, 2])[1:] + np.correlate(b[:2], a[0], "same")
    np.einsum("ii,...i->...", np.outer(b, b), a) + np.einsum("ij,kj,j", a, a, b)[0]
    np.polyval(b, s) + np.polyval([1, 2, 3], c) + np.average(a, 0, [1, 2, 3]) + np.block([b])
    np.meshgrid(b, c[:, 0])[0] * np.subtract.outer(c[:, 0], b) + np.add.reduce(a)
    np.linalg.matrix_power(np.outer(b, b), 3) + np.linalg.multi_dot([a.T, a, a.T, a])
    scipy.fft.irfft(scipy.fft.fft(b)) + scipy.linalg.solve(EYE + b, b)[0] + np.sign(a + 1j)[0, 0]
    """.strip().splitlines()
]
if numpy.lib.NumpyVersion(numpy.__version__) >= "2.0.0":  # NumPy 1 does not broadcast these
    ANY += ["np.linalg.solve(EYE + a[:, None], b)", "np.linalg.solve(EYE + a[:, None], a.T)"]
REAL = [
    line.strip()
    for line in """
    np.fabs(a - 0.5) + np.cbrt(a) + np.deg2rad(b) + np.rad2deg(c) + np.float_power(a, s)
    np.maximum(a, b) + np.minimum(s, c) + np.fmax(a, 0.5) + np.maximum(s, s)
    np.mod(5 * a, b) + np.hypot(a, s) + np.arctan2(c, b) + np.logaddexp(a, b) + np.logaddexp2(a, s)
    np.clip(a, 0.3, 0.6) + np.clip(b, c, None) + np.clip(a, c, s) + a.clip(0.4, None)
    np.clip(a, a_min=0.3, a_max=0.6)
    np.clip(a, [0.1, 0.3, 0.5, 0.7], c) + np.clip(s, None, b)
    np.max(a) + np.min(a, 0) + a.max(axis=-1, keepdims=True) + np.max(a, axis=(0, 1))
    np.sort(a) + np.sort(a, axis=0) + np.sort(a, None)[:4]
    a * np.sign(b - 0.5) + np.floor(5 * a) * s + (a > b) * c + b[np.argmax(b)]
    (5 * a).astype(int) * b + b[(4 * b).astype(int)]
    np.fft.rfft(a) + np.fft.rfft(a, n=5, norm="ortho") + np.fft.rfft2(a)
    np.fft.rfft(a, axis=0) + np.fft.rfft(a, n=2, axis=0, norm="forward")
    np.fft.irfft(np.fft.rfft(b) * np.exp(1j * s))
    np.abs(a + 1j * b) + np.imag(np.conj(a * 1j + c) * s) + np.angle(s + 1j * b)
    np.select([MASK, ~MASK], [a, a * a])
    np.multiply(a, b, dtype=float) + np.clip(a, a_min=s, a_max=1.0) + np.median(a, 0) + np.ptp(b)
    np.interp(s, [0, 1], [1, 3]) + np.interp(a, [0.3, 0.4, 0.7], c[:, 0])
    np.interp(0.5, b.cumsum(), b)
    np.interp(5 * b, [0.3, 0.4, 0.7], c[:, 0], period=0.5) + b[np.searchsorted([0.3, 0.5, 0.6], b)]
    math.sin(s) * math.hypot(s, b[0]) + float(b[1]) * max(s, b[2], 0.1) + min(b) + math.log(s, 2)
    a[np.argmin(c), 1:] + a[:, int(3 * s)] + a[np.argsort(c[:, 0]), np.argmax(b)] + b.tolist()[1]
    np.sum(a[a > 0.5]) + a[a > 0.3].mean() + np.max(np.sqrt(b[b > 0.3])) + np.count_nonzero(b > s)
    np.bincount([0, 2, 2, 1], b) + np.bincount((3 * b).astype(int), b, 3)
    np.maximum.accumulate(b)[1:]
    scipy.special.erf(a) + scipy.special.expit(b) + scipy.special.xlogy(s, c)
    np.heaviside(s - 0.5, 0) * b
    scipy.sparse.linalg.spsolve(SPARSE, b) + LU.solve(b) + scipy.linalg.lu_solve(DENSE_LU, b)
    scipy.linalg.solve_banded((1, 1), a + [[0], [3], [0]], b) + np.fmod(5 * b, s) + b * (7 * b // s)
    (a if s > 0.5 else 2 * a) + (b if b[0] < b[1] < 0.9 else c)[0] + round(5 * s) * s
    """.strip().splitlines()
]
# These are differentiated call by call, with rules that autograd lends.
BORROWED = [
    "special.logsumexp(a, axis=0)",
    "grad(lambda x: np.sum(np.sin(x * s) * x[0] * x[::-1] * x + x**3))(b)",
    "np.partition(np.ravel(np.outer(a, b)), 20)",
]
REVERSE_ONLY = ["special.gammainc(2.0, b)"]
REFUSED = [
    "np.pad(b, 1, 'mean')",
    "np.pad(b, 1, 'reflect', reflect_type='odd')",
    "np.ravel(a.T, order='K')",
    "np.linalg.svd(a)[2]",
    "np.linalg.qr(a.T, 'complete')[0]",
    "np.linalg.pinv(a, 0.5)",
    "scipy.linalg.solve_circulant(b, b)",
    "scipy.special.dawsn(a)",
]


def compiled(expression, np=numpy):
    names = {"special": autograd.scipy.special, "grad": autograd.grad, "deepcopy": deepcopy}
    return eval(f"lambda a, b, c, s: {expression}", {**globals(), **names, "np": np, "math": math})


def draw(rng, shape, kind):
    x = rng.uniform(0.2, 0.8, shape)
    return numpy.asarray(x + 1j * rng.uniform(0.2, 0.8, shape) if kind is complex else x)[()]


def arguments(rng, kind):
    return tuple(draw(rng, shape, kind) for shape in [(3, 4), (4,), (3, 1), ()])


def check_calls(expression, kind, np=numpy, forward=True):
    function, rng = compiled(expression, np), numpy.random.default_rng(0)
    args, tangents = arguments(rng, kind), arguments(rng, kind)
    ahead, behind = (
        function(*(x + h * dx for x, dx in zip(args, tangents, strict=True))) for h in (1e-6, -1e-6)
    )
    slope = (ahead - behind) / 2e-6
    bar = draw(rng, numpy.shape(slope), complex if numpy.iscomplexobj(slope) else float) - 0.4
    bars = backend.vjp(function, args, (), bar)
    assert [(x.shape, x.dtype) for x in bars] == [(x.shape, x.dtype) for x in args]
    assert sum(map(inner, bars, tangents)) == pytest.approx(inner(bar, slope), 1e-6, 1e-7)
    if forward:
        tangent = backend.jvp(function, args, (), tangents)
        assert tangent.shape == slope.shape
        numpy.testing.assert_allclose(tangent, slope, rtol=1e-6, atol=1e-7)
    else:
        with pytest.raises(NoTangentError, match="no forward rule"):
            backend.jvp(function, args, (), tangents)


CASES = [(x, float) for x in ANY + REAL] + [(x, complex) for x in ANY]
# Written for autograd.numpy, whose own functions take fewer arguments.
MIRRORED = [x for x in ANY + REAL if not any(w in x for w in ("r_[", "outer(c[", "accumulate"))]


@pytest.mark.parametrize(("expression", "kind"), CASES)
def test_call_by_call(expression, kind):
    check_calls(expression, kind)


@pytest.mark.parametrize("expression", MIRRORED + BORROWED)
def test_through_autograds_numpy(expression):
    check_calls(expression, float, autograd.numpy)


@pytest.mark.parametrize("expression", REVERSE_ONLY)
def test_rules_without_a_tangent(expression):
    check_calls(expression, float, autograd.numpy, forward=False)


def check_traced(name, expressions, kind, chains, **options):
    """As one step, whose state has room for the results."""
    function = compiled(f"[{', '.join(expressions)}]")
    a, b, c, s = arguments(numpy.random.default_rng(0), kind)
    state = a, c, [numpy.array(x) for x in function(a, b, c, s)]

    def step(u, p, at):
        return u[0], u[1], function(u[0], p[0] + u[0][0] * at.t / 9, u[1], p[1] * u[1][0, 0] * 2)

    check_step(name, step, state, (b, s), chains=chains, **options)


@pytest.mark.parametrize(("expression", "kind"), CASES)
def test_on_numpy(expression, kind):
    check_traced("numpy", [expression], kind, 3)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("part", range(24))
def test_as_machine_code(part, kind, monkeypatch):
    """Several at once, as each takes a compilation; in lanes, or as a lone chain.

    Tangents and LLVM's optimiser take most of the time, and the random programs meet both.
    """
    monkeypatch.setattr(jit, "MachineCode", lambda *args, thorough: CODE(*args, thorough=False))
    expressions = [x for x, its in CASES if its is kind][part::24]
    chains = 5 if (part + (kind is float)) % 2 else 1
    check_traced("llvm", expressions, kind, chains, tangent=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("part", range(24))
def test_as_if_on_a_large_grid(part, kind, monkeypatch):
    """With symbolic slices, and as loop nests unless an expression holds a loop of its own."""
    monkeypatch.setattr(jit, "MachineCode", lambda *args, thorough: CODE(*args, thorough=False))
    expressions = [x for x, its in CASES if its is kind][part::24]
    with as_if_large(4, short=1 + part % 3):
        for half in (expressions[::2], expressions[1::2]):
            check_traced("llvm", half, kind, 1, tangent=False)


@pytest.mark.parametrize("expression", ANY + REAL)
def test_single_precision_stays_single(expression):
    function, args = compiled(expression), arguments(numpy.random.default_rng(0), float)
    bar = numpy.ones_like(function(*args))
    doubles = backend.vjp(function, args, (), bar)
    singles = backend.vjp(function, [x.astype("f4") for x in args], (), bar)
    scale = max(1, *(numpy.abs(x).max() for x in doubles))
    for single, double in zip(singles, doubles, strict=True):
        assert single.dtype == numpy.float32
        numpy.testing.assert_allclose(single, double, atol=1e-4 * scale)


@pytest.mark.parametrize("expression", REFUSED)
def test_calls_without_a_sound_rule_are_refused(expression):
    function, args = compiled(expression), arguments(numpy.random.default_rng(0), float)
    with pytest.raises(AdjointError, match="Cannot differentiate"):
        backend.vjp(function, args, (), numpy.ones_like(function(*args)))
    with pytest.raises(AdjointError, match="Cannot differentiate"):
        backend.jvp(function, args, (), args)
