"""Runs one function on each engine: machine code, batched NumPy, and call by call."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

import tapebraid as tb
from tapebraid._backends.trace.llvm import jit
from tapebraid._comm.channel import connect
from tapebraid._driver.setup import Setup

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


def check_step(name, step, u, p, *, chains=1, tangent=True, rtol=1e-6):
    """Hold a step to NumPy itself, to central differences, and to the adjoint identity."""
    rng, t = np.random.default_rng(0), np.linspace(0.1, 1, chains + 1)
    with engine(name) as compile, connect(None, "a test") as channel, np.errstate(all="ignore"):
        setup = Setup(tb.Problem(tb.step(compile=compile)(step), u, t), p, channel)
        space, p_space, kernel = setup.space, setup.p_space, setup.model.step(setup.space)
        times = setup.timeline.for_steps(range(chains), 1, 0)

        def random(space, count):
            block = space.zeros(count)
            for view in space.views(block):
                view[...] = rng.normal(size=view.shape)
                view += 1j * rng.normal(size=view.shape) if view.dtype.kind == "c" else 0
            return block

        def by_numpy(x, q):
            points = zip(space.copies(x), times.points(), strict=True)
            return space.block([step(v, p_space.value(q), at) for v, at in points])

        x = setup.u0 * (1 + 0.01 * np.arange(chains)[:, None])
        dx, dp, bar = random(space, chains), random(p_space, 1), random(space, chains)
        value, dot, x_bar, p_bar = (*(space.zeros(chains) for _ in range(3)), p_space.zeros(1))
        kernel.apply(x, times, setup.p, value)
        kernel.adjoint(x, times, setup.p, bar, x_bar, p_bar)
        expected = by_numpy(x, setup.p)
        np.testing.assert_allclose(value, expected, rtol=1e-11, atol=1e-12 * abs(expected).max())
        ahead, behind = (by_numpy(x + h * dx, setup.p + h * dp) for h in (1e-6, -1e-6))
        slope, pulled = (ahead - behind) / 2e-6, inner(x_bar, dx) + inner(p_bar, dp)
        scale = max(np.linalg.norm(slope), np.linalg.norm(expected))
        assert abs(pulled - inner(bar, slope)) <= rtol * scale
        if tangent:
            kernel.tangent(x, times, setup.p, dx, dp, dot)
            np.testing.assert_allclose(dot, slope, rtol=rtol, atol=rtol / 10 * scale)
            assert abs(pulled - inner(bar, dot)) <= 1e-12 * scale * np.linalg.norm(bar)
        assert kernel.engine == name
        assert not kernel.notes or name == "numpy", kernel.notes
