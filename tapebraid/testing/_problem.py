"""A family of small nonlinear problems with exact hand-written tangents and adjoints.

Each entry x of the state follows x' = -a λ x + x / (2 + 2|x|²) + c cos t, with the first term
implicit. λ is 1 for a real entry and 1 + i for a complex one. With a ≥ 1 every step, however
long, is a contraction, so any sound method converges.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tapebraid._driver.problem import Problem
from tapebraid._functions.function import Function, objective, step
from tapebraid._functions.timepoint import TimePoint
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


def _bend(x: Any, v: Any) -> Any:
    """The derivative of x / (2 + 2|x|²) along v. It is symmetric under Re⟨·, ·⟩."""
    r = 1 + abs(x) ** 2
    return v / (2 * r) - x * np.real(np.conj(x) * v) / r**2


@dataclass(frozen=True)
class _Rules:
    """`step` and `cost` use operators alone, so that any backend can differentiate them too."""

    like: Tree

    def _map(self, function: Any, *trees: Tree) -> Tree:
        """``function(λ, *leaves)``, for each leaf."""
        lam = tree_map(lambda leaf: 1 + 1j if np.iscomplexobj(leaf) else 1.0, self.like)
        return tree_map(function, lam, *trees)

    def _total(self, tree: Tree) -> Any:
        """The sum of all entries, for each time point."""
        leaves, structure = flatten(self.like)
        pairs = zip(leaves, structure.leaves(tree), strict=True)
        return sum(x.sum(axis=0) if np.ndim(leaf) else x for leaf, x in pairs)

    def _p_bar(self, p: Any, rate: Any, force: Any) -> dict[str, Any]:
        shared = np.ndim(p["force"]) == 0
        return {"rate": np.sum(rate), "force": np.sum(force) if shared else force}

    def step(self, u: Tree, p: Any, at: TimePoint) -> Tree:
        def entry(lam: complex, x: Any) -> Any:
            explicit = x / (2 + 2 * abs(x) ** 2) + p["force"] * np.cos(at.t)
            return (x + at.dt * explicit) / (1 + at.dt * p["rate"] * lam)

        return self._map(entry, u)

    def step_tangent(self, u: Tree, p: Any, at: TimePoint, du: Tree, dp: Any) -> Tree:
        def entry(lam: complex, x: Any, y: Any, dx: Any) -> Any:
            change = _bend(x, dx) + dp["force"] * np.cos(at.t) - dp["rate"] * lam * y
            return (dx + at.dt * change) / (1 + at.dt * p["rate"] * lam)

        return self._map(entry, u, self.step(u, p, at), du)

    def step_adjoint(self, u: Tree, p: Any, at: TimePoint, bar: Tree) -> tuple[Tree, Any]:
        w = self._map(lambda lam, b: b / np.conj(1 + at.dt * p["rate"] * lam), bar)
        rate = self._map(lambda lam, y, w: np.real(np.conj(lam * y) * w), self.step(u, p, at), w)
        force = np.cos(at.t) * self._total(tree_map(np.real, w))
        u_bar = tree_map(lambda x, w: w + at.dt * _bend(x, w), u, w)
        return u_bar, self._p_bar(p, -at.dt * self._total(rate), at.dt * force)

    def _energy(self, u: Tree) -> Any:
        return self._total(tree_map(lambda x: abs(x) ** 2, u))

    def cost(self, u: Tree, p: Any, at: TimePoint) -> Any:
        return _weight(at) * (p["rate"] * self._energy(u) + p["force"] ** 2)

    def cost_tangent(self, u: Tree, p: Any, at: TimePoint, du: Tree, dp: Any) -> Any:
        energy = self._total(tree_map(lambda x, dx: 2 * np.real(np.conj(x) * dx), u, du))
        direct = dp["rate"] * self._energy(u) + 2 * p["force"] * dp["force"]
        return _weight(at) * (p["rate"] * energy + direct)

    def cost_adjoint(self, u: Tree, p: Any, at: TimePoint, bar: Any) -> tuple[Tree, Any]:
        w = bar * _weight(at)
        u_bar = tree_map(lambda x: 2 * w * p["rate"] * x, u)
        return u_bar, self._p_bar(p, w * self._energy(u), 2 * w * p["force"])


def _weight(at: TimePoint) -> Any:
    """It depends on all that an objective is told, so that a mix-up of points shows."""
    return at.dt + (1 + at.t) / (10 + at.index)
