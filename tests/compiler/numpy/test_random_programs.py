"""Random programs in NumPy, on every engine, against NumPy itself and its differences.

Their data are tenths and zeros of both signs, so comparisons often meet exact ties, and one wrong
last bit changes the result. Products of matrices and transforms round as the library in use happens
to, so those come after the last decision.
"""

import math

import numpy as np
import pytest
from engines import ENGINES, stepping
from hypothesis import given, note, settings
from hypothesis import strategies as st
from random_steps import TENTHS, check_derivatives, examples

pytestmark = pytest.mark.slow

# a, b and c are arrays of one shape, whose first axis has length n, and may be one and the same.
# z is a complex one, s is a number, w is a scratch array, and i is at.index.
VIEWS = """
a[1:] = b[:-1]
a[:-1] += 0.5 * b[1:]
a[::-1] *= np.cos(b)
a[::2] = s * b[::2] - c[0]
v = a[1:]; v -= 0.3 * b[:-1]; v[0] = s
a = a.copy(); v = a.reshape(-1); v[K] = b.ravel()[-1] * s
v = a.T; v[..., 0] = b.T[..., -1]
a[0], a[-1] = b[-1], c[0]
a = b
a = b[::-1]
a = b.copy(); a[K] = at.t
a = np.zeros(b.shape); a[1:-1] = b[2:] - 2 * b[1:-1] + c[:-2]
a = np.empty_like(b); a[:K] = c[:K]; a[K:] = s
w[...] = b; w[1:] += c[:-1] * at.dt; a = w * 0.5
np.multiply(b, np.tanh(c), out=a)
np.add(a, b[::-1], out=a, where=MASK)
for j in range(1, min(n, 5)): a[j] -= 0.3 * a[j - 1] * np.sin(b[j])
"""
INDICES = """
a = b[ORDER] + 0.1 * c[REPEATS]
a[ORDER] = b
a[REPEATS] = b * s
a[REPEATS] += np.sin(c)
a[MASK] = b[MASK] * np.cos(c[MASK])
a = b * np.tanh(c[i % n])
a[(i + K) % n] = b[-1 - i % n]
v = a[i % n, ...]; v *= s
a = b[(ORDER + i) % n] + DATA[i] * c
np.multiply.at(a, REPEATS, np.cos(b))
"""
JOINS = """
a = np.concatenate([b[K:], c[:K]])
a = np.roll(b, K) - np.roll(c, -1, axis=0) / 2
a = np.array([b[0] * s, *c[1:]])
a = np.stack([b, c], -1).mean(-1)
a = np.diff(np.pad(b, [(1, 1)] + [(0, 0)] * (b.ndim - 1), "wrap"), 2, axis=0) / 2
a = np.repeat(b, 2, axis=0)[K : K + n]
"""
ARITHMETIC = """
a = b * 3 - c
a = np.clip(b, -1, 1) * np.clip(c, -1, 1) * 10 + 0.1
a = np.clip(b + c, -1, 1) ** 3 * 10
a = -b + 0.0
a = b * -0.0 + c * (c > 0)
s = b.flat[K] ** 2 * 10 - 0.1
s = b.copy().sum()
s = np.tanh(b.copy().mean())
a = b - c.copy().sum(axis=0)
a = b * np.prod(np.cos(c / n), axis=-1, keepdims=True)
a = np.cumsum(b, axis=0)
a = np.log(np.exp(np.clip(b, -2, 2)))
s = math.exp(-s * s) + at.t * p[1]
a = np.exp(-b * b) * p[0] + np.arctan(c)
a += at.dt * p[2] * np.tanh(b)
"""
DECISIONS = """
a[b > EDGE] = s
m = b <= EDGE; a[m] += np.sin(c[m])
v = np.where(b >= EDGE); a[v] = np.sqrt(b[v] - EDGE + 0.01)
a.flat[np.argmax(b)] = s
a = np.sort(b, axis=0)
a = c[np.argsort(b.reshape(n, -1)[:, 0])]
a = np.interp(b, [-2, 0, 0.3, 3], [1, -1, s, 2])
s = np.max(b) - np.min(c) / 2
a = np.where(b == c, s, np.sin(b))
a = np.where(b > EDGE, np.log(b - EDGE + 0.01), c) / 3
a = np.maximum(b, c) - np.clip(b, -0.4, 0.5)
a = abs(b) * b / (1 + c**2)
a = b if s > EDGE else 0.5 * c
if b.flat[0] >= EDGE: a[K] = s
if at.t < 0.4: a *= 0.5
s = max(math.sin(s), b.flat[K] / 2)
a = np.floor(b * 10) / 10 + c % 0.3
a = np.round(b * c, 2) + np.sign(c) * b
a = np.copysign(b + 2, c) + (b // 0.1) / 50
"""
# f is in single precision, k of some type of integer, m is boolean, and g has NaN and infinity.
# r is a float of Python's, and j an integer. These reach the result only through decisions.
TYPES = """
f = (b * 3).astype(np.float32) * f + 0.1
f = np.tanh(f) * at.t + (k % 3).astype(np.float32) / 3
f = np.cumsum(f / 8, axis=0) - f.mean()
k = k * k + k - 3
k = k * np.floor(np.tanh(f) * 10 + 10).astype(k.dtype) + m
k = (k << 3) ^ (k >> K) | m
k = k // (k % 5 - 2) + k % (k & 3)
k = np.maximum(k[::-1], -k) - np.sign(k)
k = np.cumsum(k, axis=0, dtype=k.dtype) + k.sum(dtype=k.dtype)
k = k ** (k % 4) + (np.clip(b, 0, 9) * 10).astype(k.dtype)
k = k + np.searchsorted([-0.2, 0, 0.3, np.nan], g, ["left", "right"][K - 1]).astype(k.dtype)
k = k + np.digitize(b, [0.3, 0.1, -0.0], K == 1).astype(k.dtype)
m = m + (b > c)
m = m ^ (k > k[0]) ^ (f == b.astype(np.float32))
m = (BAND != 0) @ m
m = np.signbit(b) ^ (np.arctan2(c, -1) > 0)
m = np.isnan(g) | (g >= b) ^ (g != g[::-1])
m = m * np.any(g < EDGE, axis=0) ^ np.isfinite(g)
g = np.sqrt(b) + GAPS
g = np.fmax(g, 1 / (b + 0.0)) * c
g = np.minimum(g, b / c)
g = np.where(m, np.nansum(g.copy(), axis=0), np.log(b))
r = round(at.t + float(b.flat[K]) / 2, K)
r = math.fsum([r, 1e16 * float(c.flat[0]), 0.1, -1e16 * float(c.flat[0])])
r = sum([r, 0.1, float(b.flat[0]), 0.2]) ** 2 % 0.7
r = r // 0.1 * 0.1 + 2 ** -(j % 4)
j = (j * 1103515245 + 12345) % 2**31
j = (r > EDGE) + (at.t > EDGE) - (j % 3 == 0) + math.floor(r * 10) % 100
a = b * m + (k % 4) * c / 4
"""
LIBRARIES = """
s = np.linalg.norm(b + 2.25) / b.size
s = np.tanh(np.sum(b[MASK]))
a = b - c.mean(axis=0) * (b + DATA[:1] * FULL[0, 0] * np.arange(b.size).reshape(b.shape)).std()
np.add.at(a, REPEATS, 0.2 * b)
np.subtract.at(a, (REPEATS + i) % n, 0.2 * c)
a = BAND @ b
a = np.tanh(FULL @ b)
a = (b.T @ FULL).T * s
a = np.tanh(np.dot(np.outer(b.ravel()[:n], c.ravel()[-n:]), b) / n)
s = np.tanh(np.vdot(b, c) / b.size)
a = np.linalg.solve(3 * np.eye(n) + FULL * np.tanh(s), b)
"""
COMPLEX = """
z = b + 1j * c
z *= np.exp(1j * b) * s
z[1:] = z[:-1].conj() / (2 + 1j * c[1:])
z = np.fft.ifft(np.fft.fft(z, axis=0) * np.cos(b), axis=0)
z = np.where(m, z**2 / (1 + abs(z + 0.25) ** 2), FULL @ z)
z.imag += b
a = z.real
a = abs(z + 3.25j) - z.imag * np.tanh(b)
a = np.fft.irfft(np.fft.rfft(b, axis=0) * (1 + 1j * s), n, axis=0)
"""
SHAPES = [(3,), (7,), (3, 4), (33,), (70,), (5, 9), (34, 2), (150, 2)]
INTEGERS = ["int8", "uint8", "int32", "int64", "uint64"]


def statements(*groups):
    arrays, lines = (
        st.sampled_from("xyu"),
        st.sampled_from([x.strip().splitlines() for x in groups]),
    )
    return st.tuples(lines.flatmap(st.sampled_from), arrays, arrays, arrays, st.integers(1, 2))


def source(lines):
    body = [
        "i, n, x, y, s = at.index, len(u), u[::-1] * p[0], 3 * u + p[1], p[2]",
        "z, f, m, g = u + 1j * y, u.astype(np.float32), u > 0, u + GAPS",
        "k, r, j = WHOLE + (u * 10 + 20).astype(WHOLE.dtype), at.t, i",
    ]
    for line, a, b, c, k in lines:
        body += [f"a, b, c, K = {a}, {b}, {c}, {k}", line, f"{a} = a"]
    body += [
        "decided = np.floor(f * 10 % 7) + k % 7 + m + np.isnan(g) + 2 * (g > 0) + r // 0.1 + j % 5",
        "return u + x * s - np.sin(y) + z.real * z.imag / 9 + p[3] * decided",
    ]
    return "\n    ".join(["def step(u, p, at):", *body])


def surroundings(shape, rng):
    n, whole = shape[0], np.iinfo(rng.choice(INTEGERS))
    return {
        "np": np,
        "math": math,
        "w": np.empty(shape),
        "EDGE": float(rng.choice([0.0, 0.1, 0.3, 1.0])),
        "GAPS": rng.choice([0.0, -0.0, 0.1, np.nan, np.inf], shape),
        "WHOLE": rng.integers(whole.min, whole.max, shape, whole.dtype),
        "MASK": rng.random(shape) < 0.5,
        "ORDER": rng.permutation(n),
        "REPEATS": rng.integers(-n, n, n),
        "DATA": rng.choice(TENTHS[2:], 32),
        "BAND": np.eye(n, k=1) - 0.5 * np.eye(n),
        "FULL": rng.normal(size=(n, n)) / n,
    }


@settings(max_examples=examples(25))
@given(
    st.lists(
        statements(VIEWS, INDICES, JOINS, ARITHMETIC, DECISIONS, TYPES, TYPES),
        min_size=4,
        max_size=9,
    ),
    st.lists(statements(VIEWS, INDICES, JOINS, LIBRARIES, COMPLEX), max_size=4),
    st.sampled_from(SHAPES),
    st.sampled_from([1, 5, 19]),
    st.integers(0, 2**16),
    st.booleans(),
)
def test_every_engine_agrees_with_numpy(deciding, smooth, shape, chains, seed, ties):
    rng = np.random.default_rng(seed)
    names, lines = surroundings(shape, rng), source([*deciding, *smooth])
    u = rng.choice(TENTHS, shape) if ties else rng.uniform(-1, 1, shape)
    p = rng.choice([0.3, 0.5, 1.0], 4) if ties else rng.uniform(0.3, 0.9, 4)
    note(lines)
    exec(lines, names)
    bars = []
    for name in ENGINES:
        with stepping(name, names["step"], u, p, chains) as case:
            case.x[1::2] = u.ravel()  # the other chains are beside it
            bars.append(check_derivatives(case))
    # At a kink, all engines must choose the same slope.
    np.testing.assert_allclose(bars[0], bars[1], 0, 1e-9)
    np.testing.assert_allclose(bars[0], bars[2], 0, 1e-9)
