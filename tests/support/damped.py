"""The problems of `tapebraid.testing`, with derivatives written by hand in place of a trace's."""

from functools import cache

import numpy as np

import tapebraid as tb
from tapebraid._vectors.tree import flatten, tree_map
from tapebraid.testing._problem import advance, cost, decay, small_problem, total, weight


def example(steps, state="array", **options):
    usual = {"uniform": False, "vectorized": False, "per_step": True, "terminal": True}
    return small_problem(steps, state, **usual | {"periodic": False, "seed": 0} | options)


def by_hand(case):
    problem, p = case
    step, objective = _functions(problem.step.vectorized)
    options = {"per_step": problem.per_step, "periodic": problem.periodic}
    terminal = problem.terminal and objective
    return tb.Problem(step, problem.u0, problem.t, objective, terminal=terminal, **options), p


def _inner(x, y):
    return (x.conjugate() * y).real


def _bend(x, v):
    """The derivative of x / (2 + 2|x|²) along v. It is symmetric under Re⟨·, ·⟩."""
    r = 1 + _inner(x, x)
    return v / (2 * r) - x * _inner(x, v) / r**2


def _sum(function, at, *trees):
    return total(flatten(tree_map(function, *trees))[0], at)


def _p_bar(p, rate, force):
    """From the parts of each time point. Only a force with a time axis keeps them apart."""
    return {"rate": np.sum(rate), "force": force if np.ndim(p["force"]) else np.sum(force)}


@cache
def _functions(vectorized):
    step = tb.step(advance, vectorized=vectorized)
    objective = tb.objective(cost, vectorized=vectorized)

    @step.def_tangent
    def _(u, p, at, du, dp):
        def leaf(x, y, dx):
            by_p = dp["force"] * np.cos(at.t) - dp["rate"] * decay(x) * y
            return (dx + at.dt * (_bend(x, dx) + by_p)) / (1 + at.dt * p["rate"] * decay(x))

        return tree_map(leaf, u, advance(u, p, at), du)

    @step.def_adjoint
    def _(u, p, at, bar):
        w = tree_map(lambda x, b: b / (1 + at.dt * p["rate"] * decay(x).conjugate()), u, bar)
        rate = _sum(lambda y, w: _inner(decay(y) * y, w), at, advance(u, p, at), w)
        p_bar = _p_bar(p, -at.dt * rate, at.dt * np.cos(at.t) * _sum(np.real, at, w))
        return tree_map(lambda x, w: w + at.dt * _bend(x, w), u, w), p_bar

    @objective.def_tangent
    def _(u, p, at, du, dp):
        direct = dp["rate"] * _sum(_inner, at, u, u) + 2 * p["force"] * dp["force"]
        return weight(at) * (2 * p["rate"] * _sum(_inner, at, u, du) + direct)

    @objective.def_adjoint
    def _(u, p, at, bar):
        w = bar * weight(at)
        p_bar = _p_bar(p, w * _sum(_inner, at, u, u), 2 * w * p["force"])
        return tree_map(lambda x: 2 * w * p["rate"] * x, u), p_bar

    return step, objective
