"""Steps that are called at every point, written so that the first release takes them too.

That release differentiated with autograd, so they use ``autograd.numpy``. Each public function
takes a number of steps, and gives a problem and its p. `untraced.CASES` says what they are.
"""

import inspect
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

import tapebraid as tb

Posed = tuple[tb.Problem, Any]

NOT_COMPILED = {"compile": False} if "compile" in inspect.signature(tb.step).parameters else {}
"""The first release had no such option, as it compiled nothing."""


def _energy(u: Any, p: Any, at: Any) -> Any:
    return at.dt * anp.sum(u**2, axis=0)


def _problem(
    step: Callable[..., Any], u0: Any, end: float, steps: int, **options: Any
) -> tb.Problem:
    """The objective is the energy. It is compiled, unless the `options` say otherwise."""
    return tb.Problem(step, u0, np.linspace(0, end, steps + 1), tb.objective(_energy, **options))


def _van_der_pol(u: Any, p: Any, at: Any) -> Any:
    return u + at.dt * anp.array([u[1], p * (1 - u[0] ** 2) * u[1] - u[0]])


def history(steps: int) -> Posed:
    seen: list[float] = []

    def step(u: Any, p: Any, at: Any) -> Any:
        if not seen or seen[-1] != at.t:
            seen.append(at.t)
        return _van_der_pol(u, p, at)

    return _problem(tb.step(step), np.ones(2), 5, steps), 1.5


def mask(steps: int) -> Posed:
    def step(u: Any, p: Any, at: Any) -> Any:
        hot = u[u > 0.5]
        return u + at.dt * (0.5 - p * u + 0.1 * hot[len(hot) // 2] * anp.mean(hot))

    return _problem(tb.step(step), np.linspace(0, 2, 20), 1, steps), 0.7


def own_rule(steps: int) -> Posed:
    softplus = primitive(lambda x: np.logaddexp(0, x))
    defvjp(softplus, lambda ans, x: lambda bar: bar / (1 + np.exp(-x)))

    def step(u: Any, p: Any, at: Any) -> Any:
        return u + at.dt * (softplus(p[0] * u) - p[1] * u)

    return _problem(tb.step(step), np.linspace(0, 2, 20), 1, steps), np.array([0.7, 2])


def lorenz(steps: int) -> Posed:
    def rate(u: Any, p: Any) -> Any:
        x, y, z = u
        return anp.array([p[0] * (y - x), x * (p[1] - z) - y, x * y - p[2] * z])

    def step(u: Any, p: Any, at: Any) -> Any:
        a = rate(u, p)
        b = rate(u + at.dt / 2 * a, p)
        c = rate(u + at.dt / 2 * b, p)
        return u + at.dt / 6 * (a + 2 * b + 2 * c + rate(u + at.dt * c, p))

    return _problem(tb.step(step, **NOT_COMPILED), np.ones(3), 1, steps), np.array([10, 8, 2.6])


def newton(steps: int) -> Posed:
    def step(u: Any, p: Any, at: Any) -> Any:
        v = u
        while anp.max(anp.abs(r := v - u + at.dt * p * v**3)) > 1e-12:
            v = v - r / (1 + 3 * at.dt * p * v**2)
        return v

    return _problem(tb.step(step, **NOT_COMPILED), np.linspace(0, 2, 10), 1, steps), 0.7


def _burgers(n: int, steps: int, *, vectorized: bool) -> Posed:
    def step(u: Any, p: Any, at: Any) -> Any:
        left, right = anp.roll(u, 1, axis=0), anp.roll(u, -1, axis=0)
        return u + at.dt * (p * n * n * (left - 2 * u + right) - n / 2 * u * (right - left))

    u0 = np.sin(2 * np.pi / n * np.arange(n))
    own = tb.step(step, vectorized=vectorized, **NOT_COMPILED)
    return _problem(own, u0, min(1e-4 * steps, 0.1), steps, vectorized=vectorized), 0.01


def burgers(steps: int) -> Posed:
    return _burgers(256, steps, vectorized=False)


def vectorized(steps: int) -> Posed:
    return _burgers(64, steps, vectorized=True)


vectorized_long = vectorized


def reaction(steps: int) -> Posed:
    def step(u: Any, p: Any, at: Any) -> Any:
        inside = u[1:-1, 1:-1]
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        rate = p * (around - 4 * inside) + inside * (1 - inside)
        return anp.pad(inside + at.dt * rate, 1, mode="constant")

    u0, t = np.random.default_rng(0).random((64, 64)), np.arange(steps + 1) / 200
    terminal = tb.objective(lambda u, p, at: anp.sum(u**2))
    return tb.Problem(tb.step(step, **NOT_COMPILED), u0, t, terminal=terminal), 0.7


def with_objective(steps: int) -> Posed:
    step = tb.step(_van_der_pol, **NOT_COMPILED)
    return _problem(step, np.ones(2), 5, steps, **NOT_COMPILED), 1.5


def root(steps: int) -> Posed:
    def step(u: Any, p: Any, at: Any) -> Any:
        return tb.root(lambda v: v - u + at.dt * p * v**3, u)

    return _problem(tb.step(step, **NOT_COMPILED), np.linspace(0, 2, 4), 1, steps), 0.7
