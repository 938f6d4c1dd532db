"""Which number a reverse pass differentiates, and the gradient that it gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tapebraid._engines.chains import Indices
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import BoundProblem
from tapebraid._tape.recorder import Derivatives
from tapebraid._vectors.space import Data


@dataclass(frozen=True)
class Seeds:
    """Cotangents of a solve's outputs, the same on every rank. By default they select J.

    They define the number ``objective · J + total · S + Σ ⟨states[k], u[indices[k]]⟩``, where S is
    the sum over time before `postprocess`. The indices must be sorted and distinct.
    """

    objective: float = 1.0
    total: float = 0.0
    indices: Indices | None = None
    states: Data | None = None

    @property
    def reach_objectives(self) -> bool:
        return bool(self.objective or self.total)

    def value(self, bound: BoundProblem, total: float, states: Trajectory) -> float:
        """That number, for a pass that gave the sum `total` and these `states`. Collective."""
        value = self.total * total
        if self.objective:
            value += self.objective * bound.postprocessed(total)
        if self.indices is not None and self.states is not None:
            own, u = states.take(bound.space, self.indices)
            value += bound.channel.sum(bound.space.dot(self.states[own], u[own]))[0]
        return value

    def plant(
        self, bound: BoundProblem, measurement: Measurement, total: float, bars: Derivatives
    ) -> Data:
        """Put them into `bars`. Returns the part of the gradient that bypasses the time steps."""
        direct = bound.p_space.zeros(1)
        if self.reach_objectives:
            total_bar = self.total + bound.postprocess_vjp(total, self.objective, direct)
            bars.view(measurement.total.ref)[0] += total_bar
        if self.indices is not None and self.states is not None:
            measurement.seed(bars, self.indices, self.states)
        return direct


class Gradient(NamedTuple):
    """Blocks of one point, the same on every rank."""

    p: Data
    """It includes the path through ``u0(p)``."""
    u0: Data


def summed_gradient(
    bound: BoundProblem, p_bar: Data, u0_bar: Data, direct: Data, numbers: Data | float = 0.0
) -> tuple[Gradient, Any]:
    """Add up the ranks' parts of a gradient, and their `numbers` in the same exchange.

    `u0_bar` is empty on all ranks but the first. `direct` is whole on every rank.
    """
    space = bound.space
    parts: tuple[Any, ...] = numbers, p_bar, [space.pack(u0_bar)] * len(u0_bar)
    numbers, p_bar, first = bound.channel.allreduce(
        parts, lambda a, b: tuple(x + y for x, y in zip(a, b, strict=True))
    )
    gradient = Gradient(np.add(p_bar, direct), space.unpack(first[0]) if first else space.zeros(1))
    bound.initial_vjp(gradient.u0, gradient.p)
    return gradient, numbers
