"""The first iterate of a solve, from what the user offers."""

import math
from typing import Any

from tapebraid._driver.scheme import Scheme
from tapebraid._grid.snapshot import Snapshot
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._model.bound import Setup
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import StructureError


class Guess:
    """A user's `guess`, checked against the problem."""

    def __init__(self, given: Any, setup: Setup) -> None:
        self._setup, self._given = setup, given
        self.snapshot: Snapshot | None = getattr(given, "_snapshot", None)
        self.rest: int = getattr(given, "_rest", 0)
        if self.snapshot is not None:
            self.snapshot = self.snapshot.fitted(setup.timeline.t, setup.space, setup.p_space)
        elif given is not None:
            self._states(range(1))
        kind = "result" if self.snapshot else "none" if given is None else "states"
        shape = (self.snapshot.spacing, self.snapshot.levels) if self.snapshot else ()
        setup.channel.require_same(guess=[kind, shape])

    def start(self, scheme: Scheme) -> tuple[Data, Data]:
        """This rank's part of the first state and adjoint iterates. Collective."""
        x = x_bar = None
        snapshot = self.snapshot
        if snapshot is not None and not scheme.exact:
            if snapshot.spacing == scheme.points.step:
                x, x_bar = (
                    self._take(snapshot.iterate, scheme.own),
                    self._take(snapshot.adjoint, scheme.own),
                )
            else:
                x = self._respaced(snapshot, scheme)
        elif snapshot is None and self._given is not None:
            x = self._states(scheme.own)
        return (
            scheme.default_guess() if x is None else scheme.iterate_from(x),
            self._setup.space.zeros(len(scheme.own)) if x_bar is None else x_bar,
        )

    def has_moved(self, reach: float) -> bool:
        """Whether it was solved at a p that differs by more than this share. Collective."""
        if self.snapshot is None or reach == math.inf:
            return False
        now, then = self._setup.p, getattr(self._given, "_p", self._setup.p)
        moved = now.shape == then.shape and (abs(now - then) > reach * abs(now)).any()
        return self._setup.channel.allreduce(bool(moved), max)

    def forget(self) -> None:
        """From now on, use the default guess."""
        self._given = self.snapshot = None

    def _respaced(self, snapshot: Snapshot, scheme: Scheme) -> Data | None:
        """The states at other C-points. Those that a file lacks are stepped to."""
        if scheme.points.step % snapshot.stride == 0 or len(scheme.points) == 1:
            return self._take(snapshot.states, scheme.own)
        known = range(0, len(snapshot.t), snapshot.stride)
        data = self._take(snapshot.states, scheme.partition.own(known))
        if data is None:
            return None
        grid, u = scheme.open(known, data, recording=False)
        return grid.fill(u).at(scheme.points)._var.data

    def _take(self, trajectory: Trajectory, points: range) -> Data | None:
        assert self.snapshot is not None
        space, old = self._setup.space, self.snapshot.space
        data = trajectory.gather(self._setup.channel, old, as_indices(points))
        if data is None:
            return None
        if old == space:
            return space.combine((1, data))
        return space.block(old.derivative(data[i : i + 1]) for i in range(len(data)))

    def _states(self, points: range) -> Data:
        space, given, t = self._setup.space, self._given, self._setup.timeline.t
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
