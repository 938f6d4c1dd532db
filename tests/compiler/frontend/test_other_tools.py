"""Steps that use the array class itself, or code from Numba and SymPy, are traced."""

import math

import numpy as np
import pytest
from compiled_solves import U0, T, assert_compiled, energy, refusal
from engines import check_step

import tapebraid as tb

GAIN = 2.0


def test_the_array_class_makes_buffers_and_is_still_a_class():
    def step(u, p, at):
        def decayed(x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray[tuple, np.dtype]:
            assert isinstance(x, np.ndarray) and isinstance(x, (list, np.ndarray))
            assert isinstance(x, None | np.ndarray) and not isinstance(at.t, np.ndarray)
            return x.view(np.ndarray) * (1 - at.dt * p)

        new, pairs = np.ndarray(u.shape, dtype=u.dtype), np.ndarray((2, 3), order="F")
        new[:] = decayed(u)
        pairs[:] = new.reshape(2, 3)
        return pairs.ravel()

    assert_compiled(step)
    check_step("autograd", step, U0, 0.7)


def test_numba_helpers_are_followed():
    numba = pytest.importorskip("numba")

    @numba.njit
    def flux(a, b):
        return GAIN * math.tanh(a - b)

    @numba.jit(nopython=True)
    def advance(u, rate, out):
        change = np.zeros(len(u), numba.float64)
        for i in numba.prange(1, len(u)):
            change[i] = flux(u[i - 1], u[i])
        for i in range(len(u)):
            out[i] = u[i] + rate * change[i] * flux(1.0, 0.5)

    def step(u, p, at):
        new = np.empty_like(u)
        advance(u, at.dt * p, new)
        return new

    assert_compiled(step)
    check_step("autograd", step, U0, 0.7)


def test_a_numba_ufunc_has_the_dtype_of_its_loop():
    numba = pytest.importorskip("numba")

    @numba.vectorize
    def excess(x, level):
        if x < level:
            return 0
        return (x - level) ** 2

    def step(u, p, at):
        excess(u, 2 * p, out=u)
        return u + excess(p, 0) + excess(np.arange(6.0), 3.0)

    for name in ("numpy", "autograd"):
        check_step(name, step, U0, 0.69)


def test_values_that_numba_has_frozen_are_not_read_afresh(monkeypatch):
    numba = pytest.importorskip("numba")
    weights = np.ones(6)

    @numba.njit
    def scaled(x, is_late):
        return x * (GAIN if is_late else 1.0) * weights[0]

    def step(u, p, at):
        return u - at.dt * p * scaled(u[0], at.index == 7)

    assert_compiled(step)
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "GAIN", 3.0)
        assert "GAIN has changed since Numba compiled scaled" in refusal(step)
    weights[0] = 2
    with pytest.raises(tb.AdjointError, match="not the one on plain values"):
        tb.solve(tb.Problem(step, U0, T, terminal=energy), 0.7)


@pytest.mark.parametrize("modules", ["numpy", "math", "scipy"])
def test_code_from_sympy_is_traced(modules):
    sympy = pytest.importorskip("sympy")
    x, y, k = sympy.symbols("x y k")
    pieces = (k * x, (x > 1.1) & (y > 1.3)), (y**2, (x < 1.05) | (y < 0)), (sympy.sin(x * y), True)
    rate = sympy.Piecewise(*pieces) + sympy.Max(x, y, k) * sympy.Min(x, 1.5, sympy.exp(x * y))
    rate = sympy.lambdify((x, y, k), rate, modules, cse=True)
    matrix = sympy.lambdify((x, k), sympy.Matrix([[k * x, 1], [0, sympy.cos(k * x)]]), cse=True)

    def step(u, p, at):
        u[:2] = matrix(u[2], p) @ u[:2]
        return u + (rate(u[3], u[4], p) if modules == "math" else rate(u, u[::-1], p))

    for name in ("numpy", "autograd"):
        check_step(name, step, np.linspace(1, 2, 40), 0.7, chains=2)
