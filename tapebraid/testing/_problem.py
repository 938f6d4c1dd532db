"""A family of small nonlinear problems, in plain NumPy.

Each entry x of the state follows x' = -a λ x + x / (2 + 2|x|²) + c cos t, with the first term
implicit. λ is 1 for a real entry and 1 + i for a complex one. With a ≥ 1 every step, however
long, is a contraction, so any sound method converges.
"""

from functools import cache
from typing import Any

import numpy as np

from tapebraid._engines.timepoint import TimePoint
from tapebraid._model.function import Function, objective, step
from tapebraid._model.problem import Problem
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
    stepper, summand = _functions(vectorized)
    problem = Problem(
        stepper,
        u0,
        t,
        summand,
        terminal=summand if terminal else None,
        per_step=["force"] if per_step else [],
        periodic=periodic,
    )
    return problem, p


@cache
def _functions(vectorized: bool) -> tuple[Function, Function]:
    """Made once, because a solve spends longer on a function that it has not seen before."""
    return step(advance, vectorized=vectorized), objective(cost, vectorized=vectorized)


def advance(u: Tree, p: Any, at: TimePoint) -> Tree:
    def leaf(x: Any) -> Any:
        explicit = x / (2 + 2 * abs(x) ** 2) + p["force"] * np.cos(at.t)
        return (x + at.dt * explicit) / (1 + at.dt * p["rate"] * decay(x))

    return tree_map(leaf, u)


def cost(u: Tree, p: Any, at: TimePoint) -> Any:
    energy = total([abs(x) ** 2 for x in flatten(u)[0]], at)
    return weight(at) * (p["rate"] * energy + p["force"] ** 2)


def decay(x: Any) -> complex:
    """The factor λ of the equation, for the entries `x`."""
    return 1 + 1j if np.iscomplexobj(x) else 1.0


def total(leaves: list[Any], at: TimePoint) -> Any:
    """The sum of all entries, for each time point."""
    return sum(x.sum(axis=0) if np.ndim(x) > np.ndim(at.t) else x for x in leaves)


def weight(at: TimePoint) -> Any:
    """A weight that depends on dt, t and the index, so that a mix-up of time points shows in J."""
    return at.dt + (1 + at.t) / (10 + at.index)
