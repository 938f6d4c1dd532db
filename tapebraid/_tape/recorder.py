"""Variables, the list of actions on them, and the two sweeps over that list.

A variable is written by one or more actions, each filling or adding to some of its rows, and is
read only after the last of them. Its derivative is therefore complete by the time a sweep needs
it, and every derivative rule is an accumulation.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._vectors.space import Data, Space


@dataclass(eq=False, slots=True)
class Slot:
    """The identity of a block of points. It holds no data, so actions can keep it for free."""

    space: Space
    count: int


class Ref(NamedTuple):
    """Some rows of a slot."""

    slot: Slot
    rows: range

    def of(self, data: Data) -> Data:
        return data[self.rows.start : self.rows.stop : self.rows.step]


@dataclass(eq=False, slots=True)
class Var:
    """Some rows of a slot, with their values. Slicing gives a view, and records nothing."""

    ref: Ref
    data: Data

    @property
    def space(self) -> Space:
        return self.ref.slot.space

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: slice) -> "Var":
        return Var(Ref(self.ref.slot, self.ref.rows[rows]), self.data[rows])


class Derivatives:
    """The adjoints, or the tangents, of one sweep. What is absent is zero."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._blocks: dict[Slot, Data] = {}
        self.kept: Collection[Slot] = ()
        """The slots whose derivatives are wanted after the sweep."""

    def read(self, ref: Ref) -> Data | None:
        block = self._blocks.get(ref.slot)
        return None if block is None else ref.of(block)

    def view(self, ref: Ref) -> Data:
        """The derivative of `ref`, to read or to add to."""
        slot = ref.slot
        if slot not in self._blocks:
            self._blocks[slot] = slot.space.zeros(slot.count)
        return ref.of(self._blocks[slot])

    def target(self, ref: Ref) -> tuple[Data, bool]:
        """The derivative of `ref`, and whether to add to it. If not, it is new: fill all of it."""
        slot = ref.slot
        if slot in self._blocks or len(ref.rows) < slot.count:
            return self.view(ref), True
        block = self._blocks[slot] = slot.space.empty(slot.count)
        return block, False

    def add(self, ref: Ref, a: complex, x: Data | None) -> None:
        if x is not None:
            block, add = self.target(ref)
            (ref.slot.space.accumulate if add else ref.slot.space.assign)(block, a, x)

    def start(self, ref: Ref, terms: list[tuple[complex, Data]]) -> None:
        """Make the derivative of `ref` Σ a x, and that of the rest of its slot zero."""
        space, rows = ref.slot.space, ref.rows
        if rows.step == 1 and rows.stop == ref.slot.count and rows.start <= 1:
            self._blocks[ref.slot] = space.empty(ref.slot.count)
            self._blocks[ref.slot][: rows.start] = space.zeros(rows.start)
        space.assign_sum(self.view(ref), terms)

    def hand_on(self, source: Ref, ref: Ref) -> None:
        """Add the derivative of `source` to that of `ref`, when `source` is not needed again.

        If `ref` has no derivative yet, it takes over the memory and nothing is copied.
        """
        whole = len(source.rows) == ref.slot.count >= source.slot.count - 1
        free = source.slot not in self.kept and ref.slot not in self._blocks
        if whole and free and source.slot in self._blocks:
            self._blocks[ref.slot] = source.of(self._blocks[source.slot])
        else:
            self.add(ref, 1, self.read(source))

    def release(self, slot: Slot) -> None:
        self._blocks.pop(slot, None)


class Action(ABC):
    """One node of a tape. Its constructor is its forward rule.

    Attributes
    ----------
    kind : str
        Which action it is.
    """

    kind: str

    @abstractmethod
    def transpose(self, bars: Derivatives) -> None:
        """Add the share of the output's adjoint to the adjoints of the inputs."""

    @abstractmethod
    def tangent(self, dots: Derivatives) -> None:
        """Add the effect of the inputs' tangents to the tangent of the output."""

    def anticipate(self) -> None:
        """Do the part of `transpose` that needs no adjoint, if other ranks would wait for it."""
        return None

    def stored(self) -> Iterable[Data]:
        """The values that this node keeps alive."""
        return ()

    def __repr__(self) -> str:
        return f"<{self.kind}>"


class Recorder:
    """This rank's actions, in order. With `recording` off they run and are forgotten."""

    def __init__(self, channel: Channel, *, recording: bool = True) -> None:
        self.channel = channel
        self.recording = recording
        self.open = True
        self.actions: list[Action] = []
        self._born: list[tuple[int, Slot]] = []

    def variable(self, space: Space, data: Data) -> Var:
        """A new variable that holds `data`: an input, or room for actions to write to."""
        slot = Slot(space, len(data))
        if self.recording:
            self._born.append((len(self.actions), slot))
        return Var(Ref(slot, range(len(data))), data)

    def blank(self, space: Space, count: int) -> Var:
        return self.variable(space, space.empty(count))

    def record(self, action: Action) -> None:
        if self.recording:
            self.actions.append(action)

    def check_open(self) -> None:
        if not self.open:
            raise ValueError(
                "This recorded value belongs to a tape that has closed. Use it inside the `with` "
                "block, or the iteration, that made it; or record its plain value on a new tape."
            )

    def reverse(self, bars: Derivatives, keep: Collection[Slot]) -> None:
        """Transpose every action, last first. Only the adjoints in `keep` outlive their use."""
        born, bars.kept = list(self._born), keep
        for action in self.actions if self.channel.size > 1 else ():
            action.anticipate()
        for position in reversed(range(len(self.actions))):
            while born and born[-1][0] > position:
                slot = born.pop()[1]
                if slot not in keep:
                    bars.release(slot)
            self.actions[position].transpose(bars)

    def forward(self, dots: Derivatives) -> None:
        """Push tangents through every action, first to last."""
        for action in self.actions:
            action.tangent(dots)

    def nbytes(self) -> int:
        """The size of the values that the actions keep alive."""
        sizes = {}
        for action in self.actions:
            for data in action.stored():
                whole = data.base if isinstance(data.base, np.ndarray) else data
                sizes[id(whole)] = whole.nbytes
        return sum(sizes.values())
