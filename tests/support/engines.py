"""Runs one function on each engine: machine code, batched NumPy, and call by call."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._compiler.llvm import jit
from tapebraid._model.bound import bind

ENGINES = ("llvm", "numpy", "autograd")


@contextmanager
def engine(name):
    """Gives the `compile` option that, inside the block, selects this engine."""
    with mock.patch.object(jit, "available", lambda: name == "llvm"):
        yield name != "autograd"


def solve(
    name, step, u0, t, p, method=None, *, objective=None, terminal=None, per_step=(), **options
):
    with engine(name) as compile:
        step = tb.step(compile=compile)(step)
        problem = tb.Problem(step, u0, t, objective, terminal=terminal, per_step=per_step)
        result = tb.solve(problem, p, method or tb.Sequential(), **options)
    assert result.stats.engine == name, result.notes
    return result


def inner(x, y):
    return np.vdot(x, y).real


class Stepping:
    """A step on one engine, at `chains` states and times, with random directions to try it in."""

    def __init__(self, name, channel, step, u, p, chains):
        self._step, self._rng = step, np.random.default_rng(0)
        t = np.linspace(0.1, 1, chains + 1)
        bound = bind(tb.Problem(tb.step(compile=name != "autograd")(step), u, t), p, channel)
        self.space, self.p_space, self.p = bound.space, bound.p_space, bound.p
        self.kernel, self.times = (
            bound.step,
            bound.timeline.for_steps(range(chains), 1, 0),
        )
        self.x = bound.u0 * (1 + 0.01 * np.arange(chains)[:, None])
        self.dx, self.dp = self._random(self.space, chains), self._random(self.p_space, 1)
        self.bar = self._random(self.space, chains)

    def _random(self, space, count):
        block = space.zeros(count)
        for view in space.views(block):
            view[...] = self._rng.normal(size=view.shape)
            view += 1j * self._rng.normal(size=view.shape) if view.dtype.kind == "c" else 0
        return block

    def by_numpy(self, x, p):
        points = zip(self.space.copies(x), self.times.points(), strict=True)
        return self.space.block([self._step(v, self.p_space.value(p), at) for v, at in points])

    def moved(self, h):
        return self.by_numpy(self.x + h * self.dx, self.p + h * self.dp)

    def check_value(self):
        value, expected = np.zeros_like(self.x), self.by_numpy(self.x, self.p)
        self.kernel.apply(self.x, self.times, self.p, value)
        np.testing.assert_allclose(value, expected, rtol=1e-11, atol=1e-12 * abs(expected).max())
        return expected

    def bars(self):
        x_bar, p_bar = np.zeros_like(self.x), np.zeros_like(self.p)
        self.kernel.vjp(self.x, self.times, self.p, self.bar, x_bar, p_bar)
        return x_bar, p_bar

    def tangent(self):
        dot = np.zeros_like(self.x)
        self.kernel.jvp(self.x, self.times, self.p, self.dx, self.dp, dot)
        return dot


@contextmanager
def stepping(name, step, u, p, chains=1):
    """Gives a `Stepping`, and asserts at the end that this engine took every step."""
    with engine(name), connect(None, "a test") as channel, np.errstate(all="ignore"):
        case = Stepping(name, channel, step, u, p, chains)
        yield case
        assert case.kernel.engine == name
        assert not case.kernel.notes or name == "numpy", case.kernel.notes


def check_step(name, step, u, p, *, chains=1, tangent=True, rtol=1e-6):
    """Hold a step to NumPy itself, to central differences, and to the adjoint identity."""
    with stepping(name, step, u, p, chains) as case:
        expected, (x_bar, p_bar), bar = case.check_value(), case.bars(), case.bar
        slope = (case.moved(1e-6) - case.moved(-1e-6)) / 2e-6
        pulled = inner(x_bar, case.dx) + inner(p_bar, case.dp)
        scale = max(np.linalg.norm(slope), np.linalg.norm(expected))
        assert abs(pulled - inner(bar, slope)) <= rtol * scale
        if tangent:
            dot = case.tangent()
            np.testing.assert_allclose(dot, slope, rtol=rtol, atol=rtol / 10 * scale)
            assert abs(pulled - inner(bar, dot)) <= 1e-12 * scale * np.linalg.norm(bar)
