"""Steppers as courses and papers write them, unchanged, against differences of the plain loop."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from engines import check_step
from scipy.sparse.linalg import splu

import tapebraid as tb

pytestmark = pytest.mark.slow

# Finite differences in two dimensions

nx, ny = 12, 9
hx, hy = 1 / (nx - 1), 1 / (ny - 1)
X, Y = np.meshgrid(np.linspace(0, 1, nx), np.linspace(0, 1, ny), indexing="ij")
lap = np.zeros((nx, ny))
unew = np.empty((nx, ny))


def plate(u, p, at):
    alpha, q = p
    lap[1:-1, 1:-1] = (u[2:, 1:-1] - 2 * u[1:-1, 1:-1] + u[:-2, 1:-1]) / hx**2
    lap[1:-1, 1:-1] += (u[1:-1, 2:] - 2 * u[1:-1, 1:-1] + u[1:-1, :-2]) / hy**2
    unew[:] = u + at.dt * (alpha * lap + u * (1 - u))
    unew[0, :] = np.sin(np.pi * Y[0]) * np.cos(at.t)
    unew[-1, :] = unew[-2, :] + q * hx
    unew[:, 0] = unew[:, 1]
    unew[:, -1] = 0
    return unew.copy()


# Finite volumes

cells = 40
dx = 2 * np.pi / cells
xc = (np.arange(cells) + 0.5) * dx


def minmod(a, b):
    s = np.zeros_like(a)
    first = (a * b > 0) & (np.abs(a) < np.abs(b))
    s[first] = a[first]
    second = np.where((a * b > 0) & ~first)
    s[second] = b[second]
    return s


def van_leer(a, b):
    s = np.zeros(len(a))
    mask = a * b > 0
    s[mask] = 2 * a[mask] * b[mask] / (a[mask] + b[mask])
    return s


def burgers(u, p, at):
    def rhs(q, limiter):
        g = np.concatenate((q[-2:], q, q[:2]))
        d = np.diff(g)
        slope = limiter(d[:-1], d[1:])
        left, right = (g[1:-1] + slope / 2)[:-1], (g[1:-1] - slope / 2)[1:]
        speed = p[0] * np.max(np.abs(q))
        flux = 0.25 * p[0] * (left**2 + right**2) - 0.5 * speed * (right - left)
        return -(flux[1:] - flux[:-1]) / dx - p[1] * q

    u1 = u + at.dt * rhs(u, minmod)
    return 0.5 * (u + u1 + at.dt * rhs(u1, van_leer))


# Pseudo-spectral, with an integrating factor

N = 32
k = np.fft.fftfreq(N, 1 / N)
dealias = np.abs(k) < N / 3


def kdv(U, p, at):
    g = -0.5j * at.dt * k * p[0]
    E = np.exp(at.dt * 1j * p[1] * k**3 / 2)
    E2 = E**2
    a = g * np.fft.fft(np.real(np.fft.ifft(U)) ** 2)
    b = g * np.fft.fft(np.real(np.fft.ifft(E * (U + a / 2))) ** 2)
    c = g * np.fft.fft(np.fft.ifft(E * U + b / 2).real ** 2)
    d = g * np.fft.fft(np.fft.ifft(E2 * U + E * c).real ** 2)
    U = E2 * U + (E2 * a + 2 * E * (b + c) + d) / 6
    U[~dealias] = 0
    return U


# N bodies


def by_pairs(pos, mass):
    n = len(mass)
    acc = np.zeros((n, 2))
    for i in range(n):
        for j in range(i + 1, n):
            r = pos[j] - pos[i]
            d = np.linalg.norm(r)
            acc[i] += mass[j] * r / d**3
            acc[j] -= mass[i] * r / d**3
    return acc


def by_broadcasting(pos, mass):
    r = pos[np.newaxis, :, :] - pos[:, np.newaxis, :]
    d2 = (r**2).sum(axis=-1)
    np.fill_diagonal(d2, np.inf)
    return np.einsum("ijk,ij,j->ik", r, d2**-1.5, mass)


def leapfrog(accelerations):
    def step(state, mass, at):
        pos, vel = state.copy()
        vel += accelerations(pos, mass) * at.dt / 2
        pos += vel * at.dt
        vel += accelerations(pos, mass) * at.dt / 2
        return np.array([pos, vel])

    return step


# Kinetics

S = np.array([[-1, 1, 0], [-1, 1, 1], [1, -1, -1], [0, 0, 1], [0, 0, 0]])
R = 8.314


def enzyme(y, p, at):
    def f(y):
        substrate, free, bound, _, T = y
        A, Ea, k_off = p
        k_cat = A * math.exp(-Ea * 1e3 / (R * T))
        rates = [2.0 * substrate * free, k_off * bound, k_cat * bound]
        dydt = S.dot(rates)
        dydt[-1] = 50 * rates[2] - 0.1 * (T - 300)
        return dydt

    k1 = f(y)
    k2 = f(y + 0.5 * at.dt * k1)
    return y + at.dt * k2


# A network

edges = np.array([(i, (i * j + 1) % 10) for i in range(10) for j in (1, 3, 4)])
src, dst = edges.T
degree = np.bincount(edges.ravel())
omega = np.linspace(-1, 1, 10)


def kuramoto(theta, p, at):
    coupling = np.zeros(theta.shape)
    flow = np.sin(theta[dst] - theta[src] - p[1])
    np.add.at(coupling, src, flow)
    np.subtract.at(coupling, dst, flow)
    order = abs(np.mean(np.exp(1j * theta)))
    return (theta + at.dt * (omega + p[0] * order * coupling / degree)) % (2 * np.pi)


# Classes


class Solver:
    def __init__(self, n):
        self.n = n
        self.x, self.dx = np.linspace(0, 1, n, retstep=True)
        self.work = np.zeros((2, n))

    @staticmethod
    def d2(f, h):
        out = np.zeros(f.size)
        out[1:-1] = np.diff(f, 2) / h**2
        return out

    def rhs(self, q):
        dq = np.empty((2, self.n))
        dq[0], dq[1] = q[1], self.c**2 * Solver.d2(q[0], self.dx)
        return dq

    def step(self, q, p, at):
        self.c, self.damping = p
        self.work[...] = q + at.dt / 2 * self.rhs(q)
        return q + at.dt * self.rhs(self.work)


class DampedString(Solver):
    @property
    def sponge(self):
        return self.damping * self.x**2

    def rhs(self, q):
        dq = super().rhs(q)
        dq[1] -= self.sponge * q[1] + np.sin(q[0])
        return dq


# Hodgkin and Huxley


def vtrap(x, y):
    if abs(x / y) < 1e-6:
        return y * (1 - x / y / 2)
    return x / (math.exp(x / y) - 1)


def current(t):
    if 0.1 <= t < 0.3:
        return 10.0
    return 0


def membrane(t, y, g_na, g_k):
    V, m, h, n = y
    dV = current(t) - g_na * m**3 * h * (V - 50) - g_k * n**4 * (V + 77) - 0.3 * (V + 54.4)
    dm = 0.1 * vtrap(-(V + 40), 10) * (1 - m) - 4 * np.exp(-(V + 65) / 18) * m
    dh = 0.07 * np.exp(-(V + 65) / 20) * (1 - h) - h / (1 + np.exp(-(V + 35) / 10))
    dn = 0.01 * vtrap(-(V + 55), 10) * (1 - n) - 0.125 * np.exp(-(V + 65) / 80) * n
    if V > 60:
        dV = min(dV, 0)
    return np.array([dV, dm, dh, dn])


def neuron(y, p, at):
    t, h = at.t, at.dt
    k1 = membrane(t, y, *p)
    k2 = membrane(t + h / 2, y + h / 2 * k1, *p)
    k3 = membrane(t + h / 2, y + h / 2 * k2, *p)
    k4 = membrane(t + h, y + h * k3, *p)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


# Crank and Nicolson

M = 50
L = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(M, M), format="csc") * (M + 1) ** 2 * 0.01
solvers = {}


def crank_nicolson(u, p, at):
    if at.dt not in solvers:
        solvers[at.dt] = splu(sp.identity(M, format="csc") - at.dt / 2 * L)
    B = sp.identity(M) + at.dt / 2 * L
    b = B @ u + at.dt * p[0] * u * (1 - u)
    b[0] += at.dt * p[1]
    return solvers[at.dt].solve(b)


# Forcing by data

days = np.linspace(0, 1, 7)
temperature = np.array([2.0, 5, 11, 14, 9, 4, 3])
rain = np.random.default_rng(1).exponential(size=21)


def catchment(s, p, at):
    soil, river = s
    evaporation = p[0] * max(np.interp(at.t, days, temperature) - 3, 0) * min(soil / 2, 1.0)
    runoff = rain[at.index] * np.clip(soil / 3, 0, 1) ** p[1]
    soil += at.dt * (rain[at.index] - evaporation - runoff)
    river += at.dt * (runoff - river / 4)
    return np.array([soil, river])


BODIES = np.array([[[0, 0], [1, 0.1], [-0.3, 2], [-2, -1]], [[0, 0], [0, 1], [-1, 0], [1, -0.5]]])
WAVE = 2 * np.pi * np.arange(N) / N
STEPPERS = {
    "plate": (plate, X * (1 - Y) + 0.1, [0.02, 0.5]),
    "burgers": (burgers, np.sin(xc + 0.1) + 0.3 * np.cos(2 * xc), [0.9, 0.2]),
    "kdv": (kdv, np.fft.fft(np.cos(WAVE) + np.sin(2 * WAVE) / 2), [1.0, 0.05]),
    "pairs": (leapfrog(by_pairs), BODIES, [1.0, 0.2, 0.3, 0.1]),
    "broadcasting": (leapfrog(by_broadcasting), BODIES, [1.0, 0.2, 0.3, 0.1]),
    "enzyme": (enzyme, np.array([1, 0.5, 0.1, 0.1, 310]), [40.0, 8.0, 0.3]),
    "kuramoto": (kuramoto, np.linspace(1.5, 4.5, 10), [2.0, 0.2]),
    "string": (DampedString(20).step, np.sin(np.outer([3, 1], np.arange(20) / 19)), [0.5, 2.0]),
    "neuron": (neuron, np.array([-65, 0.05, 0.6, 0.32]), [120.0, 36.0]),
    "crank_nicolson": (crank_nicolson, np.linspace(0.1, 0.9, M), [2.0, 0.5]),
    "catchment": (catchment, np.array([1.5, 0.2]), [0.1, 1.7]),
}


def energy(u, p, at):
    return np.sum(np.abs(u) ** 2)


@pytest.mark.parametrize("name", STEPPERS)
def test_one_step_after_another(name):
    step, u0, p = STEPPERS[name]
    t, p = np.arange(21) / 32, np.array(p)

    def loop(p):
        u = u0.copy()
        for i in range(20):
            u = step(u, p, tb.TimePoint(t[i], 1 / 32, i))
        return energy(u, p, None)

    result = tb.solve(tb.Problem(step, u0, t, terminal=energy), p, tb.Sequential())
    assert (result.stats.engine, result.notes) == ("llvm", ())
    assert result.objective == pytest.approx(loop(p), rel=1e-12)
    slopes = [(loop(p + h) - loop(p - h)) / (2 * h.sum()) for h in np.diag(1e-5 * p)]
    np.testing.assert_allclose(result.grad, slopes, rtol=1e-6, atol=1e-7 * np.abs(slopes).max())


@pytest.mark.parametrize("name", STEPPERS)
def test_in_lanes(name):
    step, u0, p = STEPPERS[name]
    check_step("llvm", step, u0, np.array(p), chains=5, tangent=False)
