"""The first iterate of a solve, from what the user offers."""

import math
from dataclasses import dataclass
from typing import Any

from tapebraid._driver.scheme import Scheme
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._model.bound import BoundProblem
from tapebraid._model.inputs import Inputs
from tapebraid._planning.plan import Plan
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError


@dataclass
class Guess:
    """Where to start. With no field set, that is the method's own guess."""

    states: Any = None
    """The user's state, or function of t."""
    snapshot: Snapshot | None = None
    """The iterates of an earlier result."""
    p: Data | None = None
    """The parameters of that result."""
    cooldown: int = 0
    """See `Plan`."""
    plan: Plan | None = None
    """What is left of that result's plan, from the method that gave it."""

    @staticmethod
    def of(given: Any, inputs: Inputs) -> "Guess":
        """The argument `guess` of a solve, checked against the problem."""
        if (snapshot := getattr(given, "_snapshot", None)) is not None:
            snapshot = snapshot.fitted(inputs.timeline.t, inputs.space, inputs.p_space)
            p, cooldown = getattr(given, "_p", None), getattr(given, "_cooldown", 0)
            return Guess(None, snapshot, p, cooldown, getattr(given, "_plan", None))
        if given is not None:
            _states_at(range(1), given, inputs.space, inputs.timeline.t)
        return Guess(given)

    @property
    def form(self) -> list[object]:
        """What all ranks must agree on."""
        return [
            self.states is None,
            self.snapshot and (self.snapshot.spacing, self.snapshot.levels),
            self.had_chebyshev_steps,
        ]

    @property
    def had_chebyshev_steps(self) -> bool:
        return self.plan is not None and isinstance(getattr(self.plan.methods[0], "coarse", 0), str)

    def start(self, scheme: Scheme) -> tuple[Data, Data]:
        """This rank's part of the first state and adjoint iterates. Collective."""
        bound, snapshot, x, x_bar = scheme.bound, self.snapshot, None, None
        if snapshot is not None and snapshot.spacing == scheme.points.step:
            x = _take(bound, snapshot, snapshot.iterate, scheme.own)
            x_bar = _take(bound, snapshot, snapshot.adjoint, scheme.own)
        elif snapshot is not None:
            x = _respaced(snapshot, scheme)
        elif self.states is not None:
            x = _states_at(scheme.own, self.states, bound.space, bound.timeline.t)
        return (
            scheme.default_guess() if x is None else scheme.iterate_from(x),
            bound.space.zeros(len(scheme.own)) if x_bar is None else x_bar,
        )

    def has_moved(self, bound: BoundProblem, reach: float) -> bool:
        """Whether it was solved at a p that differs relatively by more than `reach`. Collective."""
        if self.snapshot is None or reach == math.inf:
            return False
        now, then = bound.p, bound.p if self.p is None else self.p
        moved = now.shape == then.shape and (abs(now - then) > reach * abs(now)).any()
        return bound.channel.allreduce(bool(moved), max)

    def forget(self) -> None:
        """From now on, use the method's own guess."""
        self.states = self.snapshot = None


def _respaced(snapshot: Snapshot, scheme: Scheme) -> Data | None:
    """The states at other C-points than the snapshot's. Those that a file lacks are stepped to."""
    if scheme.points.step % snapshot.stride == 0 or len(scheme.points) == 1:
        return _take(scheme.bound, snapshot, snapshot.states, scheme.own)
    known = range(0, len(snapshot.t), snapshot.stride)
    data = _take(scheme.bound, snapshot, snapshot.states, scheme.partition.own(known))
    if data is None:
        return None
    grid, u = scheme.open(known, data, recording=False)
    return grid.fill(u).at(scheme.points)._var.data


def _take(bound: BoundProblem, snapshot: Snapshot, part: Trajectory, points: range) -> Data | None:
    """A copy of one `part` of the snapshot at `points`, in the problem's space."""
    space, old = bound.space, snapshot.space
    data = part.gather(bound.channel, old, as_indices(points))
    if data is None:
        return None
    if old == space:
        return space.combine((1, data))
    return space.block(old.derivative(data[i : i + 1]) for i in range(len(data)))


def _states_at(points: range, given: Any, space: Space, t: Data) -> Data:
    try:
        if callable(given):
            x = space.block(given(float(t[i])) for i in points)
        else:
            x = space.empty(len(points))
            x[:] = space.block([given])
    except StructureError as error:
        raise ValueError(
            f"guess must be a state of the form {space!r}, a function of t that returns one, "
            f"or an earlier result; found {error}."
        ) from None
    if space.first_non_finite(x) is not None:
        raise ValueError("guess holds NaN or infinity. Every entry must be finite.")
    return x
