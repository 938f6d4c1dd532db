"""Says which buffer holds each stored field, in each of several runs that follow one another.

Buffers are numbered by slots. A field that is merely passed on keeps its slot, so nothing is ever
copied to rotate a state. A slot is used again as soon as its field has been read for the last time,
and even by the nest that reads it, if each point reads only its own entry.
"""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tapebraid._compiler.ir.types import Shape
from tapebraid._compiler.nests.fields import Dense, Field, LibraryCall, Reduced
from tapebraid._compiler.nests.frames import GridFrame
from tapebraid._compiler.nests.nest import Memory, Nest, Subscript


@dataclass(eq=False)
class Routine:
    """One run of a program as nests and calls."""

    actions: Sequence[Nest | LibraryCall]
    frames: Mapping[Shape, GridFrame]
    state: Sequence[Field]
    """The inputs that a run takes from the one before."""
    following: Sequence[Field]
    """The outputs that it hands on, one for each of `state`. No field is there twice."""
    given: Sequence[Field]
    """The inputs that each run has of its own."""
    kept: Sequence[Field]
    """The outputs that each run may leave behind."""
    watched: Container[Memory]
    """The fields that are checked for NaN and infinity whenever they are stored."""

    @cached_property
    def _read(self) -> dict[Memory, None]:
        return dict.fromkeys(x for action in self.actions for x in read(action))

    @cached_property
    def fixed(self) -> list[Memory]:
        """The inputs that all runs share."""
        known = {*self.state, *self.given, *(x for a in self.actions for x in written(a))}
        return [x for x in self._read if x not in known]

    @cached_property
    def only_kept(self) -> set[Memory]:
        """The large outputs that need not be stored unless they are kept."""
        large = (
            x for x in self.kept if not (self.frames[x.shape].is_small or isinstance(x, Reduced))
        )
        return set[Memory](large).difference(self._read, self.state, self.following)

    @cached_property
    def cold(self) -> set[Memory]:
        """The other fields whose buffers were last touched long ago, if outputs are kept."""
        later = (
            new for old, new in zip(self.state, self.following, strict=True) if old in self.kept
        )
        return set[Memory]([*self.given, *self.kept, *later]).difference(self.state, self.only_kept)

    def __str__(self) -> str:
        return "\n".join(str(x) if isinstance(x, Nest) else f"call {x.op}" for x in self.actions)


def read(action: Nest | LibraryCall) -> Sequence[Memory]:
    return [x.memory for x in action.loads] if isinstance(action, Nest) else action.args


def written(action: Nest | LibraryCall) -> Sequence[Memory]:
    return [x.memory for x in action.stores] if isinstance(action, Nest) else action.results


def _is_new(store: Subscript, slots: Mapping[Memory, int]) -> bool:
    return isinstance(store.memory, Field) and store.memory not in slots


class Task(NamedTuple):
    """An action in one of the runs."""

    action: Nest | LibraryCall
    slots: Mapping[Memory, int]
    run: int


class Assignment:
    """The slots for `count` runs of a `routine`.

    The first slots hold its fixed inputs, then comes its state, and then what is given to each run.
    With `keeps`, the outputs that are `kept` are never overwritten. With `consumes`, the buffers of
    the first state may be.

    Attributes
    ----------
    tasks : list of Task
    fresh : dict
        For each further slot, the frame of its buffer, or the dense array that it stands for.
        An output that is not wanted has a slot without a buffer.
    final : list of int
        The slots of the last state.
    kept : list of list of int
        The slots of each run's outputs.
    """

    def __init__(self, routine: Routine, count: int, *, keeps: bool, consumes: bool) -> None:
        self._routine = routine
        self.tasks: list[Task] = []
        self.fresh: dict[int, GridFrame | Dense] = {}
        self.kept: list[list[int]] = []
        fixed = {x: slot for slot, x in enumerate(routine.fixed)}
        first_given = len(fixed) + len(routine.state)
        self.final = list(range(len(fixed), first_given))
        self.size = first_given + count * len(routine.given)
        self._unwanted = set() if keeps else routine.only_kept
        self._free: dict[GridFrame, list[int]] = defaultdict(list)
        self._pinned = set(range(self.size)).difference(self.final if consumes else ())
        """The slots that must not be used again."""
        self._last: dict[Memory, int] = dict.fromkeys(routine.state, -1)
        for n, action in enumerate(routine.actions):
            self._last.update(dict.fromkeys([*read(action), *written(action)], n))
        self._last.update(dict.fromkeys(routine.following, len(routine.actions)))
        for run in range(count):
            start = first_given + run * len(routine.given)
            slots: dict[Memory, int] = {x: start + n for n, x in enumerate(routine.given)}
            slots |= fixed | dict(zip(routine.state, self.final, strict=True))
            self._run(run, slots, routine.kept if keeps else ())
            self.final = [slots[x] for x in routine.following]

    def _run(self, run: int, slots: dict[Memory, int], kept: Sequence[Field]) -> None:
        def release(memories: Sequence[Memory]) -> None:
            for x in memories:
                if (
                    isinstance(x, Field)
                    and x not in (*kept, *self._unwanted)
                    and slots[x] not in self._pinned
                ):
                    frame = self._routine.frames[x.shape]
                    # Small buffers are not used again, which leaves their nests free to move.
                    self._free[frame] += [slots[x]] * (not frame.is_small)

        release([x for x in self._routine.state if self._last[x] < 0])
        for n, action in enumerate(self._routine.actions):
            if self._unwanted.issuperset(written(action)):
                release([x for x in dict.fromkeys(read(action)) if self._last[x] == n])
                continue
            ending = [
                x for x in dict.fromkeys([*read(action), *written(action)]) if self._last[x] == n
            ]
            early = []
            if isinstance(action, Nest) and all(
                x.is_own for x in action.stores if _is_new(x, slots)
            ):
                elsewhere = {x.memory for x in action.loads if not x.is_own}
                early = [
                    x
                    for x in ending
                    if x in slots and x not in elsewhere and x not in written(action)
                ]
            release(early)
            for x in written(action):
                if x not in slots:
                    slots[x] = self._slot_for(x)
            release([x for x in ending if x not in early])
            self.tasks.append(Task(action, slots, run))
        self.kept.append([slots[x] for x in kept])
        self._pinned.update(self.kept[-1])

    def _slot_for(self, x: Memory) -> int:
        kind = x if isinstance(x, Dense) else self._routine.frames[x.shape]
        if isinstance(kind, GridFrame) and self._free[kind] and x not in self._routine.only_kept:
            return self._free[kind].pop()
        if x not in self._unwanted:
            self.fresh[self.size] = kind
        self.size += 1
        return self.size - 1
