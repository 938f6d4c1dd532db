"""Where an iteration stands, so that another solve can go on from there."""

from dataclasses import dataclass

from tapebraid._grid.trajectory import Trajectory
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError, Tree


@dataclass(frozen=True)
class Snapshot:
    """The iterates of a result or of a restart file."""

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
    """At every `stride`-th point, for a method with other C-points. It may be empty."""
    stride: int = 1
    name: str = "guess"
    """What an error calls it."""

    def fitted(self, t: Data, space: Space, p_space: ArraySpace) -> "Snapshot":
        """This snapshot, for use in a problem with these times and spaces; or a ValueError."""
        self._check_times(t)
        pairs = {"state": (self.space, space), "p": (self.p_space, p_space)}
        for part, (theirs, ours) in pairs.items():
            try:
                if theirs != ours:
                    _require_like(ours, theirs.value(theirs.zeros(1)))
            except StructureError:
                raise self.misfit(part, repr(theirs), repr(ours)) from None
        return self

    def misfit(self, part: str, theirs: str, ours: str) -> ValueError:
        return ValueError(
            f"{self.name} does not fit this problem: its {part} is {theirs}, not {ours}. "
            "Use a result of the same problem, or leave guess out."
        )

    def _check_times(self, t: Data) -> None:
        old = self.t
        if len(old) != len(t) or abs(old - t).max() > 1e-6 * abs(t[1:] - t[:-1]).min():
            raise ValueError(
                f"{self.name} has other times than the problem: {len(old) - 1} steps on "
                f"[{old[0]:g}, {old[-1]:g}], against {len(t) - 1} on [{t[0]:g}, {t[-1]:g}]. "
                "To carry states to another grid, give a function of t that interpolates them."
            )


def _require_like(space: Space, tree: Tree) -> None:
    """Raise a StructureError unless `tree` is a point of `space`, whatever its static parts."""
    if isinstance(space, ArraySpace):
        tree = space.structure.build(space.structure.leaves(tree, zeros=True))
    space.block([tree])
