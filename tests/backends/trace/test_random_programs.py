"""Random programs in NumPy, on every engine, against NumPy itself and its differences."""

import math
import os

import numpy as np
from engines import ENGINES, check_step
from hypothesis import given, note, settings
from hypothesis import strategies as st

# a, b and c are arrays of one shape, whose first axis has length n, and may be one and the same.
# z is a complex one, s is a number, w is a scratch array, and i is at.index.
VIEWS = """
a[1:] = b[:-1]
a[:-1] += 0.5 * b[1:]
a[::-1] *= np.cos(b)
a[::2] = s * b[::2] - c[0]
v = a[1:]; v -= 0.3 * b[:-1]; v[0] = s
v = a.reshape(-1); v[K] = b.ravel()[-1] * s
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
a[b > EDGE] = s
m = b < EDGE; a[m] += np.sin(c[m])
m = np.where(b > EDGE); a[m] = np.sqrt(b[m] - EDGE + 0.01)
a = b * np.tanh(c[i % n])
a[(i + K) % n] = b[-1 - i % n]
v = a[i % n, ...]; v *= s
a = b[(ORDER + i) % n] + DATA[i] * c
a.flat[np.argmax(b + TILT)] = s
a = np.sort(b + TILT, axis=0)
np.add.at(a, REPEATS, 0.2 * b)
np.multiply.at(a, REPEATS, np.cos(b))
np.subtract.at(a, (REPEATS + i) % n, 0.2 * c)
a = np.interp(b + TILT, [-2, 0.123, 0.789, 3], [1, -1, s, 2])
"""
JOINS = """
a = np.concatenate([b[K:], c[:K]])
a = np.roll(b, K) - np.roll(c, -1, axis=0) / 2
a = np.array([b[0] * s, *c[1:]])
a = np.stack([b, c], -1).mean(-1)
a = np.diff(np.pad(b, [(1, 1)] + [(0, 0)] * (b.ndim - 1), "wrap"), 2, axis=0) / 2
a = np.repeat(b, 2, axis=0)[K : K + n]
"""
REDUCTIONS = """
s = np.tanh(b.sum() / b.size)
s = np.linalg.norm(b + 2) / b.size
s = np.max(b + TILT) - np.min(c + TILT) / 2
s = np.tanh(np.sum(b[c > EDGE]))
a = b - c.mean(axis=0) * b.std()
a = b * np.prod(np.cos(c / n), axis=-1, keepdims=True)
a = np.cumsum(b, axis=0) / n
a = BAND @ b
a = np.tanh(FULL @ b)
a = (b.T @ FULL).T * s
a = np.tanh(np.dot(np.outer(b.ravel()[:n], c.ravel()[-n:]), b) / n)
s = np.tanh(np.vdot(b, c) / b.size)
a = np.linalg.solve(3 * np.eye(n) + FULL * np.tanh(s), b)
"""
CHOICES = """
a = np.where(b > EDGE, c, np.sin(b))
a = np.where(b > EDGE, np.log(b - EDGE + 0.01), c) / 3
a = np.maximum(b + TILT, c) - np.clip(b, -0.456, 0.567)
a = abs(b + TILT) ** 1.5 / (1 + c**2)
a = b if s > EDGE else 0.5 * c
if b.flat[0] > EDGE: a[K] = s
if at.t < 0.4: a *= 0.5
s = max(math.sin(s), b.flat[K] / 2 + 0.01)
s = math.exp(-s * s) + at.t * p[1]
a = np.exp(-b * b) * p[0] + np.arctan2(c, 2 + np.cos(b))
a += at.dt * p[2] * np.tanh(b)
"""
COMPLEX = """
z = b + 1j * c
z *= np.exp(1j * b) * s
z[1:] = z[:-1].conj() / (2 + 1j * c[1:])
z = np.fft.ifft(np.fft.fft(z, axis=0) * np.cos(b), axis=0)
z = np.where(b > EDGE, z**2 / (1 + abs(z + TILT) ** 2), FULL @ z)
z.imag += b
a = z.real
a = abs(z + 3j + TILT) - z.imag * np.tanh(b)
a = np.fft.irfft(np.fft.rfft(b, axis=0) * (1 + 1j * s), n, axis=0)
"""
GROUPS = [x.strip().splitlines() for x in (VIEWS, INDICES, JOINS, REDUCTIONS, CHOICES, COMPLEX)]
SHAPES = [(3,), (7,), (3, 4), (33,), (70,), (5, 9), (34, 2)]

arrays = st.sampled_from("xyu")
statements = st.tuples(
    st.sampled_from(GROUPS).flatmap(st.sampled_from), arrays, arrays, arrays, st.integers(1, 2)
)


def source(lines):
    body = ["x, y, s = np.sin(u) * p[0], np.cos(3 * u) + p[1], p[2]", "z = u + 1j * y"]
    body += ["i, n = at.index, len(u)"]
    for line, a, b, c, k in lines:
        body += [f"a, b, c, K = {a}, {b}, {c}, {k}", line, f"{a} = a"]
    body += ["return u + x * s - np.sin(y) + z.real * z.imag / 9"]
    return "\n    ".join(["def step(u, p, at):", *body])


def surroundings(shape, rng):
    n = shape[0]
    return {
        "np": np,
        "math": math,
        "w": np.empty(shape),
        "EDGE": 0.1234,
        "TILT": rng.uniform(0.01, 0.2, shape),  # so that equal entries make no tie
        "MASK": rng.random(shape) < 0.5,
        "ORDER": rng.permutation(n),
        "REPEATS": rng.integers(-n, n, n),
        "DATA": rng.normal(size=32),
        "BAND": np.eye(n, k=1) - 0.5 * np.eye(n),
        "FULL": rng.normal(size=(n, n)) / n,
    }


@settings(max_examples=int(os.environ.get("TAPEBRAID_PROGRAMS", "25")))
@given(
    st.lists(statements, min_size=4, max_size=9),
    st.sampled_from(SHAPES),
    st.sampled_from([1, 5, 19]),
    st.integers(0, 2**16),
)
def test_every_engine_agrees_with_numpy(lines, shape, chains, seed):
    rng = np.random.default_rng(seed)
    names, u, p = surroundings(shape, rng), rng.uniform(-1, 1, shape), rng.uniform(0.3, 0.9, 3)
    note(source(lines))
    exec(source(lines), names)
    for name in ENGINES:
        check_step(
            name, names["step"], u, p, chains=min(chains, 2) if name == "autograd" else chains
        )
