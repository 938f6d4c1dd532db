"""What is compared, rounded or used as an index has the very bits that NumPy and Python give it."""

import math
import sys

import numpy as np
import pytest
from engines import ENGINES, solve

import tapebraid as tb
from tapebraid._compiler.primitives.exact import reduced_in_order

T = np.linspace(0, 12, 121)
TENTHS = np.full(10, 0.1)
KNOTS = np.array([0.0, 0.7, 3.3, 9.0])


def hashed(index):
    for _ in range(3):
        index = (index * 48271 + 11) % 2147483647 * 1000003 % (2**40 + 15)
    return index


def stirred(index):
    """A generator of random bits, which counts on 64 bits wrapping around."""
    x = np.array([88172645463325252], np.uint64) * np.uint64(index + 1)
    x ^= x << np.uint64(13)
    return (x ^ (x >> np.uint64(7)))[0] % np.uint64(10)


PULSES = {
    "sample and hold": lambda at: at.t - np.rint(at.t / 0.1) * 0.1 == 0,
    "square wave": lambda at: at.t - 0.2 * np.floor(at.t / 0.2) < 0.1,
    "remainder": lambda at: (at.t % 0.3 < 0.1) + at.t // 0.3,
    "single precision": lambda at: float(np.floor(np.ones(2, np.float32) * at.t * 10)[1]),
    "NumPy's exp": lambda at: np.log(np.exp(at.t)) == at.t,
    "Python's exp": lambda at: math.log(math.exp(at.t)) == at.t,
    "both kinds of tanh": lambda at: np.tanh(at.t / 9) == math.tanh(at.t / 9),
    "cube of a number": lambda at: at.t**3 == at.t * (at.t * at.t),
    "cube of an array": lambda at: (np.full(2, at.t) ** 3)[0] == at.t**3,
    "sum": lambda at: np.sum(np.full(1000, at.t)) == 1000 * at.t,
    "cumulative sum": lambda at: np.sum(np.cumsum(TENTHS * at.t) >= np.arange(1, 11) / 10 * at.t),
    "long cumulative sum": lambda at: np.cumsum(np.full(50, at.t))[-1] == 50 * at.t,
    "product": lambda at: np.prod(TENTHS + at.t) == (0.1 + at.t) ** 10,
    "linspace": lambda at: np.sum(np.linspace(0, at.t, 8) == np.arange(8) * at.t / 7),
    "interp": lambda at: np.interp(at.t, KNOTS, [0.1, 0.3, 1.1, 0.3]) <= 0.3,
    "round": lambda at: round(at.t / 2, 1) + round(at.t * 50, -1),
    "fsum": lambda at: math.fsum([1e17 * at.t, at.t, -1e17 * at.t]),
    "Python's sum": lambda at: sum([at.t] * 10) == 10 * at.t,
    "zero added": lambda at: np.arctan2(0.0 + -max(at.t - 6, 0.0), -1.0),
    "zero added to a divisor": lambda at: np.tanh(1 / np.float64(-max(at.t - 6, 0.0) + 0.0)),
    "zero of either sign": lambda at: np.copysign(1, np.array([at.t, -0.0])).sum(),
    "large integers": lambda at: hashed(at.index) % 10,
    "64 bits": lambda at: stirred(at.index),
    "32 bits": lambda at: (np.full(3, 2**30, np.int32) + np.int32(at.index)).sum(dtype="i4") < 0,
    "8 bits": lambda at: (np.array([100], np.int8) + np.full(1, at.index).astype(np.int8))[0],
    "mean of large integers": lambda at: np.mean(np.full(4, 2**62) + at.index) / 2**62,
    "negative power": lambda at: 2 ** (3 - at.index) + (-1) ** at.index,
    "booleans convolved": lambda at: np.convolve(at.t > KNOTS, [True, True]).sum(),
    "booleans in a band": lambda at: ((np.eye(4) + np.eye(4, k=1) > 0) @ (at.t > KNOTS)).sum(),
    "booleans in einsum": lambda at: np.einsum("i,i", at.t > KNOTS, KNOTS < 5),
    "table ending in NaN": lambda at: np.searchsorted([1.0, 4.0, np.nan, np.nan], at.t),
    "falling bins": lambda at: np.digitize(at.t, KNOTS[::-1], right=True),
    "bins that move": lambda at: np.digitize(2.0, KNOTS * (at.t - 6.05)),
}


def loop(step, u, p):
    for i, t in enumerate(T[:-1].tolist()):
        u = step(u, p, tb.TimePoint(t, 0.1, i))
    return u[0]


def first(u, p, at):
    return u[0]


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_is_the_same_on_every_engine(name):
    """J is p times the sum of the pulses, so a wrong decision shows in J or in its slope."""
    pulse = PULSES[name]

    def step(u, p, at):
        return u + p * pulse(at) * (1 + at.index / 7)

    with np.errstate(all="ignore"):
        expected = loop(step, np.zeros(1), 1.0)
    for engine in ENGINES:
        result = solve(engine, step, np.zeros(1), T, 1.0, terminal=first)
        assert (result.objective, result.grad) == pytest.approx((expected, expected), rel=1e-12)
        assert not any("called itself" in note for note in result.notes)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_clock_in_the_state_strikes_when_the_loops_does(engine):
    def step(u, p, at):
        total, clock = u
        return np.array([total + p * (clock * 100 % 1 < 0.5), clock + at.dt * 0.3])

    expected = loop(step, np.zeros(2), 1.0)
    result = solve(engine, step, np.zeros(2), T, 1.0, terminal=first)
    assert (result.objective, result.grad) == (expected, expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_adjoint_takes_the_branches_of_its_step(engine):
    """These round in ways that a trace need not copy, but it must then keep to its own."""
    weights = np.linspace(0.1, 0.7, 7)

    def step(u, p, at):
        turned = (at.t + 0.3j) * (0.1 + 0.7j) * (0.1 - 0.7j)
        pulses = (weights @ (weights * at.t) == at.t * 1.4) + 2.0 * (turned.real == at.t / 2)
        return u + p * (pulses + 4 * (np.bincount([0] * 7, weights * at.t)[0] == 2.8 * at.t))

    problem = tb.Problem(tb.step(compile=None if engine != "autograd" else False)(step), [0.0], T)
    problem.u0, problem.terminal = np.zeros(1), first
    result = tb.solve(problem, 1.0, tb.Sequential())
    assert result.grad == result.objective > 0


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sums_are_in_numpys_order(dtype):
    rng = np.random.default_rng(0)
    cases = [((n,), (0,)) for n in (*range(1, 300), 1000, 1031, 5000)]
    cases += [((9, 20), axes) for axes in ((0,), (1,), (0, 1))] + [((200, 1), (0,))]
    for shape, axes in cases:
        x = rng.normal(size=shape).astype(dtype)
        assert np.array_equal(reduced_in_order(np.add, axes, x), np.sum(x, axes)), (shape, axes)


def test_only_what_feeds_a_decision_loses_its_freedom():
    """Fused products and vector sines are a good part of the speed."""

    def exact_operations(step):
        problem = tb.Problem(step, np.ones(3), T, terminal=first)
        tb.solve(problem, 0.5, tb.Sequential())
        [(_, trace)] = problem._rules("step").traces.values()
        return sorted(
            line.op.function.__name__ for line in trace.program.body if "exact" in str(line.op)
        )

    def forced(u, p, at):
        return u + at.dt * (np.sin(p * u) / np.linalg.norm(u) + (np.cos(3 * at.t) > 0))

    assert exact_operations(forced) == ["cos", "multiply"]
    assert exact_operations(lambda u, p, at: u - at.dt * max(u[0], p) * abs(u) ** 3) == []


def test_integers_beyond_64_bits_are_left_to_python():
    def step(u, p, at):
        return u + p * ((3**at.index + int(10.0**at.index)) % 7)

    expected = loop(step, np.zeros(1), 1.0)
    result = solve("llvm", step, np.zeros(1), T, 1.0, terminal=first)
    assert (result.objective, result.grad) == (expected, expected)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="sum compensates from Python 3.12 on")
def test_the_builtin_sum_compensates_only_pythons_floats():
    def step(u, p, at):
        return u + p * sum([1e17, at.t, -1e17, at.t]) + p * sum([1e17, np.float64(at.t), -1e17])

    assert solve("llvm", step, np.zeros(1), T, 1.0, terminal=first).grad == pytest.approx(
        loop(step, np.zeros(1), 1.0)
    )
