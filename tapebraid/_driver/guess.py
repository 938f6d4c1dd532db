"""The first iterate of a solve, from what the user offers."""

from dataclasses import dataclass
from typing import Any

from tapebraid._driver.scheme import Scheme
from tapebraid._driver.setup import Setup
from tapebraid._grid.trajectory import Trajectory, as_indices
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError


@dataclass(frozen=True)
class Snapshot:
    """Where an iteration stands, so that another solve can go on from there."""

    t: Data
    space: Space
    p_space: ArraySpace
    spacing: int
    levels: int
    """The depth that MGRIT used; 0 for other methods."""
    iterate: Trajectory
    """At the C-points."""
    adjoint: Trajectory
    """At the C-points. Empty if there is none."""
    states: Trajectory
    """At all points, for a method with other C-points. It may be empty."""


class Guess:
    """A user's `guess`, checked against the problem."""

    def __init__(self, given: Any, setup: Setup) -> None:
        self._setup, self._given = setup, given
        self.snapshot: Snapshot | None = getattr(given, "_snapshot", None)
        if self.snapshot is not None:
            self._check(self.snapshot)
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
                    self._take(snapshot.iterate, scheme),
                    self._take(snapshot.adjoint, scheme),
                )
            else:
                x = self._take(snapshot.states, scheme)
        elif snapshot is None and self._given is not None:
            x = self._states(scheme.own)
        return (
            scheme.default_guess() if x is None else scheme.iterate_from(x),
            self._setup.space.zeros(len(scheme.own)) if x_bar is None else x_bar,
        )

    def forget(self) -> None:
        """From now on, use the default guess."""
        self._given = self.snapshot = None

    def _take(self, trajectory: Trajectory, scheme: Scheme) -> Data | None:
        assert self.snapshot is not None
        space, old = self._setup.space, self.snapshot.space
        data = trajectory.gather(self._setup.channel, old, as_indices(scheme.own))
        if data is None:
            return None
        if old == space:
            return space.combine((1, data))
        return space.block(map(old.cursor(data).get, range(len(data))))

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

    def _check(self, snapshot: Snapshot) -> None:
        setup = self._setup
        t, old = setup.timeline.t, snapshot.t
        if len(old) != len(t) or abs(old - t).max() > 1e-6 * (t[1:] - t[:-1]).min():
            raise ValueError(
                f"guess has other times than the problem: {len(old) - 1} steps on "
                f"[{old[0]:g}, {old[-1]:g}], against {len(t) - 1} on [{t[0]:g}, {t[-1]:g}]. "
                "To carry states to another grid, give a function of t that interpolates them."
            )
        pairs = {"state": (snapshot.space, setup.space), "p": (snapshot.p_space, setup.p_space)}
        for name, (theirs, ours) in pairs.items():
            try:
                if theirs != ours:
                    ours.block([theirs.value(theirs.zeros(1))])
            except StructureError:
                raise ValueError(
                    f"guess does not fit this problem: its {name} is {theirs!r}, not {ours!r}. "
                    "Use a result of the same problem, or leave guess out."
                ) from None
