"""Which number a reverse pass differentiates, and the gradient that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tapebraid._engines.chains import Indices
from tapebraid._grid.measurement import Measurement
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import BoundProblem
from tapebraid._tape.recorder import Derivatives
from tapebraid._vectors.space import Data, Space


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

    def on_states(self, space: Space, states: Trajectory) -> float:
        """This rank's part of the last term of that number."""
        if self.indices is None or self.states is None:
            return 0.0
        own, u = states.take(space, self.indices)
        return space.dot(self.states[own], u[own])

    def value(self, bound: BoundProblem, total: float, on_states: float) -> float:
        """That number, from the sums over all ranks of the objective and of `on_states`."""
        value = self.total * total + on_states
        return value + self.objective * bound.postprocessed(total) if self.objective else value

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


class GradientPart(NamedTuple):
    """What one rank's reverse pass gives."""

    p: Data
    u0: Data
    """Empty on all ranks but the first."""
    direct: Data
    """The part that bypasses the time steps. It is whole on every rank."""


def summed_gradients(
    bound: BoundProblem, parts: Sequence[GradientPart], numbers: Data | float = 0.0
) -> tuple[list[Gradient], Any]:
    """Add up the ranks' `parts` of some gradients, and their `numbers` in the same exchange."""
    space, gradients = bound.space, []
    firsts = [space.pack(part.u0) for part in parts if len(part.u0)]
    own: tuple[Any, ...] = numbers, firsts, *(part.p for part in parts)
    numbers, firsts, *p_bars = bound.channel.allreduce(
        own, lambda a, b: tuple(x + y for x, y in zip(a, b, strict=True))
    )
    for i, (p_bar, part) in enumerate(zip(p_bars, parts, strict=True)):
        u0_bar = space.unpack(firsts[i]) if firsts else space.zeros(1)
        gradients.append(Gradient(np.add(p_bar, part.direct), u0_bar))
        bound.initial_vjp(u0_bar, gradients[-1].p)
    return gradients, numbers
