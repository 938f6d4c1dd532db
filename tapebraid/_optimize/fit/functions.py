"""An experiment's functions as kernels, with its conditions among the parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tapebraid._checks.audit import require_faithful
from tapebraid._comm.channel import Channel
from tapebraid._comm.threads import lone_rank
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.kernels import make_kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


def alone() -> Channel:
    return Channel(lone_rank(), "tb.fit")


def kernel_of(
    rules: Rules, spaces: tuple[ArraySpace, ArraySpace, ArraySpace], u: Data, times: Times, p: Data
) -> Kernel:
    """`spaces` are those of the argument, the result and p. The rest is where to try it first."""
    direct = make_kernel(rules, spaces[0], spaces[1], Parameters(spaces[2]), alone())
    kernel: Kernel = rules.derivatives.compiled(direct, u, times, p, 1)
    return kernel


def conditioned(step: Rules, fixed: dict[Any, Any]) -> Rules:
    """`step`, which sees `fixed` in its p."""
    if not fixed:
        return step
    call, adjoint, tangent = step.call, step.hand_adjoint, step.hand_tangent
    rules = replace(step, source=step.source or call, verdicts={})
    rules.call = lambda u, p, at: call(u, {**p, **fixed}, at)
    if adjoint is not None:

        def pulled(u: Tree, p: Tree, at: TimePoint, bar: Tree) -> tuple[Tree, Tree]:
            u_bar, p_bar = adjoint(u, {**p, **fixed}, at, bar)
            return u_bar, p_bar and {key: x for key, x in p_bar.items() if key not in fixed}

        rules.hand_adjoint = pulled
    if tangent is not None:
        still = dict.fromkeys(fixed, 0.0)
        rules.hand_tangent = lambda u, p, at, du, dp: tangent(u, p | fixed, at, du, dp | still)
    return rules


class Map:
    """``f(p, *others)``, on rows that hold the entries of p and then those of the others.

    With p in each row, one batch takes all points in all directions.
    """

    def __init__(
        self, f: Callable[..., Tree], name: str, step: Rules, p: Tree, t: Data, *others: Tree
    ) -> None:
        """The function is tried at `p` and `others`. `t` holds the times to name in errors."""
        form = ArraySpace(p, "p", wide=True).structure
        self._t, self._p, example = t, SCALARS.zeros(1), (form.leaves(p), *others)
        self.rules = Rules(lambda x, _, at: f(form.build(x[0]), *x[1:]), name, step.backend)
        self.rules.compile, self._space = step.compile, ArraySpace(example, name)
        row = self._space.block([example])
        self.target = ArraySpace(self.plain(row), f"The result of {name}")
        spaces = self._space, self.target, SCALARS
        self.kernel = kernel_of(self.rules, spaces, row, self._times(1), self._p)

    def _times(self, count: int) -> Times:
        return Times(np.resize(self._t, count), 0.0, range(count), 0, range(count))

    def plain(self, row: Data) -> Tree:
        return self.rules.plain(self._space.value(row), 0.0, TimePoint(0.0, 0.0))

    def values(self, rows: Data) -> Data:
        out = self.target.zeros(len(rows))
        self.kernel.apply(rows, self._times(len(rows)), self._p, out)
        return out

    def audit(self, rows: Data) -> None:
        require_faithful(self.kernel, rows, self._times(len(rows)), self._p)

    def tangents(self, rows: Data, dots: Data) -> Data:
        """`dots` and the result have a first axis of directions."""
        count = len(dots) * len(rows)
        rows, out = np.tile(rows, (len(dots), 1)), self.target.zeros(count)
        self.kernel.jvp(rows, self._times(count), self._p, dots.reshape(count, -1), self._p, out)
        return out.reshape(*dots.shape[:2], -1)

    def adjoints(self, rows: Data, bars: Data) -> Data:
        out = np.zeros_like(rows)
        self.kernel.vjp(rows, self._times(len(rows)), self._p, bars, out, SCALARS.zeros(1))
        return out
