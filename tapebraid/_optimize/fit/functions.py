"""An experiment's functions in the forms in which a fit runs them."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tapebraid import _engines
from tapebraid._checks.audit import require_faithful
from tapebraid._checks.subjects import Found
from tapebraid._comm.channel import Channel
from tapebraid._comm.lone import LoneRank
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.factory import fastest_kernel, make_kernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import BoundProblem, bind
from tapebraid._model.function import Function, Role
from tapebraid._model.problem import Problem
from tapebraid._optimize.fit.checks import Differential, column_sizes, verify
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


def alone() -> Channel:
    """A channel of this rank only."""
    return Channel(LoneRank(), "tb.fit")


def _decorated(rules: Rules, role: Role) -> Function:
    function = Function(rules.call, role, rules.vectorized, rules.backend, rules.compile)
    function._rules = rules
    return function


def conditioned(step: Function, fixed: dict[Hashable, object]) -> Function:
    """`step` with the entries of `fixed` added to its p. They have no derivatives."""
    if not fixed:
        return step
    own = step._rules
    call, adjoint, tangent = own.call, own.hand_adjoint, own.hand_tangent
    rules = replace(own, source=own.source or call, verdicts={})
    rules.call = lambda u, p, at: call(u, {**p, **fixed}, at)
    if adjoint is not None:

        def pulled(u: Tree, p: Tree, at: TimePoint, bar: Tree) -> tuple[Tree, Tree]:
            u_bar, p_bar = adjoint(u, {**p, **fixed}, at, bar)
            return u_bar, p_bar and {key: x for key, x in p_bar.items() if key not in fixed}

        rules.hand_adjoint = pulled
    if tangent is not None:
        still = dict.fromkeys(fixed, 0.0)
        rules.hand_tangent = lambda u, p, at, du, dp: tangent(u, p | fixed, at, du, dp | still)
    return _decorated(rules, "step")


class Map:
    """``f(u, p)``, which gives an array, at one state `u` for each of the times `t`.

    `mask` has a row for each time, and picks the entries of the result that count. The others need
    not be finite. The methods take and give a flat vector of those that count.

    A kernel takes only one tangent of p in a call. So here p is not the kernel's p: each point of
    the kernel is a row (p, u, mask), and one batch holds all times in all directions.
    """

    def __init__(
        self,
        f: Callable[[Tree, Tree], Data],
        name: str,
        bound: BoundProblem,
        t: Data,
        mask: NDArray[np.bool_],
    ) -> None:
        step, self._t, self._mask = bound.step_rules, t, mask
        self._spaces = p_space, space = bound.p_space, bound.step.array_spaces()[0]
        xp = self._xp = _engines.load(step.backend).numpy

        def masked(u: Tree, p: Tree, counts: Data) -> Tree:
            return xp.where(counts != 0, 1.0 * f(u, p).reshape(-1), 0.0)

        def on_row(row: Tree, unused: float, at: TimePoint) -> Tree:
            return masked(space.structure.build(row[1]), p_space.structure.build(row[0]), row[2])

        self._masked, self._no_p, ones = masked, SCALARS.zeros(1), np.ones(mask.shape[1])
        rows = ArraySpace((p_space.first(bound.p), space.first(bound.u0), ones), name)
        rules = Rules(on_row, name, step.backend, compile=step.compile)
        direct = make_kernel(rules, rows, ArraySpace(ones, name), Parameters(SCALARS), alone())
        example = np.hstack([bound.p, bound.u0, ones[None]])
        self._kernel = fastest_kernel(direct, example, self._times(1), self._no_p)

    def _rows(self, u: Data, p: Data) -> Data:
        return np.hstack([p.repeat(len(u), axis=0), u, self._mask])

    def _times(self, count: int) -> Times:
        return Times(np.resize(self._t, count), 0.0, range(count), 0, range(count))

    def values(self, u: Data, p: Data) -> Data:
        out = np.zeros(self._mask.shape)
        self._kernel.apply(self._rows(u, p), self._times(len(u)), self._no_p, out)
        return out[self._mask]

    def jvp(self, u: Data, p: Data, du: Data, dp: Data) -> Data:
        """`du`, `dp` and the result have a first axis of directions."""
        rows = np.tile(self._rows(u, p), (len(dp), 1))
        dots, out = np.zeros_like(rows), np.zeros((len(rows), self._mask.shape[1]))
        dots[:, : p.size] = dp.repeat(len(u), axis=0)
        dots[:, p.size : p.size + u.shape[1]] = du.reshape(len(rows), -1)
        self._kernel.jvp(rows, self._times(len(rows)), self._no_p, dots, self._no_p, out)
        return out.reshape(len(dp), len(u), -1)[:, self._mask]

    def vjp(self, u: Data, p: Data, bar: Data) -> tuple[Data, Data]:
        """The cotangents of `u` and of `p`."""
        rows, bars = self._rows(u, p), np.zeros(self._mask.shape)
        bars[self._mask], out = bar, np.zeros_like(rows)
        self._kernel.vjp(rows, self._times(len(u)), self._no_p, bars, out, SCALARS.zeros(1))
        return out[:, p.size : p.size + u.shape[1]], out[:, : p.size].real.sum(axis=0)[None]

    def audit(self, u: Data, p: Data) -> None:
        """Refuse a trace that differs from the function."""
        require_faithful(self._kernel, self._rows(u, p), self._times(len(u)), self._no_p)

    def check(self, u: Data, p: Data) -> None:
        """Test a function that has no trace, and its derivatives.

        The checks of a solve know nothing of maps. So they are shown a problem whose states are
        `u`, and whose objective is a weighted sum of what this function gives for them.
        """
        if self._kernel.is_traced:
            return
        (p_space, space), xp, own = self._spaces, self._xp, self._kernel.rules
        y = np.zeros(self._mask.shape)
        y[self._mask] = self.values(u, p)
        # The checks pass over an objective's index 0, so the first state is given twice.
        t, rows = np.unique(self._t, return_index=True)
        t, rows = np.r_[np.nextafter(t[0], -np.inf), t], np.r_[rows[0], rows]
        weights = self._mask[rows] * np.linspace(1, 2, len(y[0])) / column_sizes(y)

        def weighted(u: Tree, p: Tree, at: TimePoint) -> Tree:
            row = xp.asarray(weights)[at.index]
            return xp.sum(row * self._masked(u, p, row))

        def jvp(dx: Data) -> Data:
            (du, dp), dy = np.hsplit(dx, [u.size]), np.zeros(y.shape)
            dy[self._mask] = self.jvp(u, p, du, dp.real)[0]
            return dy

        def vjp(y_bar: Data) -> Data:
            return np.hstack([bar.reshape(1, -1) for bar in self.vjp(u, p, y_bar[self._mask])])

        rules = Rules(weighted, own.name, own.backend, compile=False, source=self._masked)
        states, objective = u[rows], _decorated(rules, "objective")
        problem = Problem(lambda u, p, at: u, space.as_given(states), t, objective)
        found = Found(Trajectory((range(len(t)), states)), states[-1:], 0.0)
        differential = Differential(self._kernel, np.hstack([u.reshape(1, -1), p]), y, jvp, vjp)
        verify(bind(problem, p_space.as_given(p), alone()), found, [differential])
