"""Problems in plain NumPy, as their users would write them. Each gives (problem, p)."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tapebraid as tb

Posed = tuple[tb.Problem, Any]


def record(steps: int) -> Any:
    """An input that changes in every step."""
    return np.random.default_rng(0).standard_normal(steps)


def rk4(rate: Callable[[Any], Any], u: Any, dt: float) -> Any:
    """One step of the classical Runge–Kutta scheme."""
    a = rate(u)
    b = rate(u + dt / 2 * a)
    c = rate(u + dt / 2 * b)
    d = rate(u + dt * c)
    return u + dt / 6 * (a + 2 * b + 2 * c + d)


def _rk4(
    rate: Callable[..., Any], u0: list[float], end: float, steps: int, data: Any = None
) -> tb.Problem:
    """With J the sum of the first entry's squares, over `steps`. c/ode.c does the same."""

    def step(u: Any, p: Any, at: tb.TimePoint) -> Any:
        f = None if data is None else data[at.index]
        return rk4(lambda v: rate(v, p, f), u, at.dt)

    t = np.linspace(0, end, steps + 1)
    return tb.Problem(step, np.array(u0), t, lambda u, p, at: u[0] ** 2 / steps)


ODES: dict[str, tuple[list[float], list[float], Callable[[int], float]]] = {
    "oscillator": ([1, 1], [0.8, 1], lambda steps: 6),
    "duffing": ([1, 0], [0.3, 0.5], lambda steps: 0.05 * steps),
    "reservoirs": ([1, 1], [0.4, 0.2], lambda steps: 0.05 * steps),
    "epidemic": ([0.99, 0.01], [1.5, 0.4], lambda steps: 20),
    "brusselator": ([1.5, 3], [1, 1.7], lambda steps: 15),
    "neuron": ([-1, 1], [0.5, 0.08], lambda steps: 30),
    "predators": ([2, 1], [1.1, 0.9], lambda steps: 12),
    "glycolysis": ([1, 1], [0.08, 0.6], lambda steps: 25),
    "drug": ([0, 0], [0.8, 3], lambda steps: 0.05 * steps),
}
"""Those that c/ode.c has too: the initial state, p, and the last time."""

FORCED = "duffing", "reservoirs", "drug"
"""Those that read `record`, and so need all their steps."""

RATES: dict[str, Callable[..., list[Any]]] = {
    "oscillator": lambda x, y, p, f: [y, p[0] * (1 - x * x) * y - p[1] * x],
    "duffing": lambda x, y, p, f: [y, -p[0] * y - x - p[1] * x**3 + f],
    "reservoirs": lambda x, y, p, f: [f * f - p[0] * x * x, p[0] * x * x - p[1] * y],
    "epidemic": lambda x, y, p, f: [-p[0] * x * y, p[0] * x * y - p[1] * y],
    "brusselator": lambda x, y, p, f: [p[0] + x * x * y - (p[1] + 1) * x, p[1] * x - x * x * y],
    "neuron": lambda x, y, p, f: [x - x**3 / 3 - y + p[0], p[1] * (x + 0.7 - 0.8 * y)],
    "predators": lambda x, y, p, f: [x * (p[0] - y), y * (x - p[1])],
    "glycolysis": lambda x, y, p, f: [(p[0] + x * x) * y - x, p[1] - (p[0] + x * x) * y],
    "drug": lambda x, y, p, f: [f * f - p[0] * x, p[0] * x - p[1] * y / (1 + y)],
}


def ode(name: str, steps: int) -> Posed:
    """One of `ODES`. The oscillator is Van der Pol's, and the neuron FitzHugh and Nagumo's."""
    (u0, p, end), rate = ODES[name], RATES[name]
    data = record(steps) if name in FORCED else None

    def slope(u: Any, p: Any, f: Any) -> Any:
        return np.array(rate(u[0], u[1], p, f))

    problem = _rk4(slope, [*map(float, u0)], end(steps), steps, data)
    return problem, np.array(p, float)


def lorenz(steps: int) -> Posed:
    """Chaotic, over twenty units of time."""

    def rate(u: Any, p: Any, f: Any) -> Any:
        x, y, z = u
        return np.array([10 * (y - x), x * (p - z) - y, x * y - 8 / 3 * z])

    return _rk4(rate, [1.0, 1.0, 1.0], 20, steps), 28.0


def allen_cahn(u: Any, p: Any, dt: float, roll: Callable[..., Any] = np.roll) -> Any:
    """An explicit step on a periodic square."""
    around = roll(u, 1, 0) + roll(u, -1, 0) + roll(u, 1, 1) + roll(u, -1, 1)
    return u + dt * (p[0] * (around - 4 * u) + p[1] * (u - u**3))


def field(side: int, steps: int) -> Posed:
    """`allen_cahn` from noise, with J the sum of squares at the end."""
    problem = tb.Problem(
        lambda u, p, at: allen_cahn(u, p, at.dt),
        0.3 * record(side * side).reshape(side, side),
        np.linspace(0, 5, steps + 1),
        terminal=lambda u, p, at: np.sum(u * u),
    )
    return problem, np.ones(2)
