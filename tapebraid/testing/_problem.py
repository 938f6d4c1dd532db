"""A family of small nonlinear problems with exact hand-written tangents and adjoints.

Each entry x of the state follows x' = -a λ x + x / (2 + 2|x|²) + c cos t, with the first term
implicit. λ is 1 for a real entry and 1 + i for a complex one. With a ≥ 1 every step, however
long, is a contraction, so any sound method converges.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from tapebraid._backends.timepoint import TimePoint
from tapebraid._driver.problem import Problem
from tapebraid._functions.function import Function, objective, step
from tapebraid._vectors.tree import Tree, flatten, tree_map

STATES: dict[str, Tree] = {
    "number": 0.0,
    "array": np.zeros(4),
    "complex": np.zeros(2, complex),
    "nested": {"x": np.zeros(2), "y": (0.0, np.zeros(1, complex))},
}


def small_problem(
    steps: int,
    state: str,
    *,
    uniform: bool,
    vectorized: bool,
    per_step: bool,
    terminal: bool,
    periodic: bool,
    seed: int,
) -> tuple[Problem, dict[str, Any]]:
    """A problem of the family, and its parameters {"rate": a, "force": c}."""
    rng = np.random.default_rng(seed)

    def draw(like: Any) -> Any:
        x = rng.uniform(0.5, 1.5, np.shape(like))
        return x * np.exp(1j * x) if np.iscomplexobj(like) else x

    u0 = tree_map(draw, STATES[state])
    t = np.linspace(0, 2, steps + 1)
    if not uniform:
        t[1:-1] += rng.uniform(-0.6, 0.6, steps - 1) / steps
    p = {"rate": rng.uniform(1, 2), "force": rng.uniform(0.5, 1.5, steps if per_step else None)}
    advance, cost = _functions(state, vectorized)
    problem = Problem(
        advance,
        u0,
        t,
        cost,
        terminal=cost if terminal else None,
        per_step=["force"] if per_step else [],
        periodic=periodic,
    )
    return problem, p


@cache
def _functions(state: str, vectorized: bool) -> tuple[Function, Function]:
    """Made once, because a solve spends longer on a function that it has not seen before."""
    rules = _Rules(STATES[state])
    return (
        _decorated(step, rules.step, rules.step_tangent, rules.step_adjoint, vectorized),
        _decorated(objective, rules.cost, rules.cost_tangent, rules.cost_adjoint, vectorized),
    )


def _decorated(decorator: Any, call: Any, tangent: Any, adjoint: Any, vectorized: bool) -> Function:
    function: Function = decorator(call, vectorized=vectorized)
    function.def_tangent(tangent)
    function.def_adjoint(adjoint)
    return function


def _inner(x: Any, y: Any) -> Any:
    return (x.conjugate() * y).real


def _bend(x: Any, v: Any) -> Any:
    """The derivative of x / (2 + 2|x|²) along v. It is symmetric under Re⟨·, ·⟩."""
    r = 1 + _inner(x, x)
    return v / (2 * r) - x * _inner(x, v) / r**2


def _step(lam: complex, x: Any, p: Any, at: TimePoint) -> Any:
    explicit = x / (2 + 2 * abs(x) ** 2) + p["force"] * np.cos(at.t)
    return (x + at.dt * explicit) / (1 + at.dt * p["rate"] * lam)


def _p_bar(p: Any, rate: Any, force: Any) -> dict[str, Any]:
    """From the parts of each time point. Only a force with a time axis keeps them apart."""
    return {"rate": rate.sum(), "force": force if np.ndim(p["force"]) else force.sum()}


class _Rules:
    """`step` and `cost` use operators alone, so that autograd can differentiate them too."""

    def __init__(self, like: Tree) -> None:
        leaves, structure = flatten(like)
        self._leaves, self._build = structure.leaves, structure.build
        self._lams = [1 + 1j if np.iscomplexobj(leaf) else 1.0 for leaf in leaves]
        self._ranks = [np.ndim(leaf) for leaf in leaves]

    def _zip(self, *trees: Tree) -> list[Any]:
        """For each leaf, λ and its value in each of `trees`."""
        return list(zip(self._lams, *map(self._leaves, trees), strict=True))

    def _total(self, leaves: Iterable[Any]) -> Any:
        """The sum of all entries, for each time point."""
        return sum(x.sum(axis=0) if n else x for n, x in zip(self._ranks, leaves, strict=True))

    def step(self, u: Tree, p: Any, at: TimePoint) -> Tree:
        return self._build(_step(lam, x, p, at) for lam, x in self._zip(u))

    def step_tangent(self, u: Tree, p: Any, at: TimePoint, du: Tree, dp: Any) -> Tree:
        def leaf(lam: complex, x: Any, dx: Any) -> Any:
            by_p = dp["force"] * np.cos(at.t) - dp["rate"] * lam * _step(lam, x, p, at)
            return (dx + at.dt * (_bend(x, dx) + by_p)) / (1 + at.dt * p["rate"] * lam)

        return self._build(leaf(*each) for each in self._zip(u, du))

    def step_adjoint(self, u: Tree, p: Any, at: TimePoint, bar: Tree) -> tuple[Tree, Any]:
        def leaf(lam: complex, x: Any, y_bar: Any) -> tuple[Any, Any, Any]:
            w = y_bar / (1 + at.dt * p["rate"] * lam.conjugate())
            return w + at.dt * _bend(x, w), _inner(lam * _step(lam, x, p, at), w), w.real

        u_bar, rate, force = zip(*(leaf(*each) for each in self._zip(u, bar)), strict=True)
        by_rate, by_force = -at.dt * self._total(rate), at.dt * np.cos(at.t) * self._total(force)
        return self._build(u_bar), _p_bar(p, by_rate, by_force)

    def _energy(self, u: Tree) -> Any:
        return self._total(abs(x) ** 2 for x in self._leaves(u))

    def cost(self, u: Tree, p: Any, at: TimePoint) -> Any:
        return _weight(at) * (p["rate"] * self._energy(u) + p["force"] ** 2)

    def cost_tangent(self, u: Tree, p: Any, at: TimePoint, du: Tree, dp: Any) -> Any:
        energy = self._total(2 * _inner(x, dx) for _, x, dx in self._zip(u, du))
        direct = dp["rate"] * self._energy(u) + 2 * p["force"] * dp["force"]
        return _weight(at) * (p["rate"] * energy + direct)

    def cost_adjoint(self, u: Tree, p: Any, at: TimePoint, bar: Any) -> tuple[Tree, Any]:
        w = np.multiply(bar, _weight(at))
        u_bar = self._build(2 * w * p["rate"] * x for x in self._leaves(u))
        return u_bar, _p_bar(p, w * self._energy(u), 2 * w * p["force"])


def _weight(at: TimePoint) -> Any:
    """It depends on all that an objective is told, so that a mix-up of points shows."""
    return at.dt + (1 + at.t) / (10 + at.index)
