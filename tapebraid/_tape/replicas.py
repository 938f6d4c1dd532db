"""Finds the values of a tape that are replicated, and seeds and collects their derivatives.

A replicated value is one mathematical value of which every rank holds a copy: a parameter, the
result of an allreduce, or anything that every rank computes from these in the same way. It must
count once in a derivative, and not once for each rank.

Every rank holds the whole tangent of such a value, but only its own contribution to the adjoint. So
a tangent is seeded on all ranks, whereas an adjoint is seeded on one rank and is summed over the
ranks at the end.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from tapebraid._comm.channel import Channel, digest
from tapebraid._tape.linear import sum_over_ranks
from tapebraid._tape.recorder import Derivatives, Recorder, Ref, Var
from tapebraid._vectors.space import Data

K = TypeVar("K", bound=Hashable)


class Lineage(NamedTuple):
    """Identifies a value across ranks. One that depends on a rank's own state has no lineage."""

    recipe: bytes
    """A hash of the operation that made the value, of its operands' recipes, and of its content."""
    copy: int
    """How many values with the same recipe this rank had made before."""


Named = tuple[Ref, Lineage | None]
"""A value's place on the tape, and its lineage if it has one."""


class Replicas:
    """The lineages of one rank's values. A value is replicated if all ranks have its recipe."""

    def __init__(self, size: int) -> None:
        self._alone = size == 1
        self._copies: dict[bytes, list[Ref]] = defaultdict(list)
        self._sources: Counter[str] = Counter()

    def source(self, var: Var, role: str) -> Lineage | None:
        """The lineage of a parameter or of an allreduce, which `role` tells apart.

        These are numbered in order, so that two of them are distinct even if their values are
        equal.
        """
        self._sources[role] += 1
        return self.derive(var, [role, self._sources[role], var.space], [])

    def derive(
        self, var: Var, recipe: Sequence[Any], operands: Sequence[Lineage | None]
    ) -> Lineage | None:
        """The lineage of `var`, which the operation `recipe` made from `operands`.

        It is None if an operand has none, and on a single rank, where nothing is replicated.
        """
        names = [operand.recipe for operand in operands if operand is not None]
        if self._alone or len(names) < len(operands):
            return None
        made = digest(*recipe, *names, *var.space.pack(var.data))
        self._copies[made].append(var.ref)
        return Lineage(made, len(self._copies[made]) - 1)

    def is_one_value(self, channel: Channel, lineage: Lineage | None) -> bool:
        """Whether all ranks pass the lineage of the same replicated value. Collective."""
        recipes = set(channel.allgather(lineage and lineage.recipe))
        return self._alone or (len(recipes) == 1 and None not in recipes)

    def seed_adjoints(
        self, bars: Derivatives, outputs: Sequence[Named], seeds: Sequence[Data]
    ) -> None:
        """Add `seeds` to the adjoints of `outputs`; on one rank only, if replicated. Collective."""
        replicated = self._counts(bars.channel, outputs)
        given = defaultdict(list)
        for (ref, lineage), seed in zip(outputs, seeds, strict=True):
            if lineage is not None and lineage.recipe in replicated:
                given[lineage.recipe].append((ref, seed))
            else:
                bars.add(ref, 1, seed)
        for recipe, (rank, _) in _agreed(bars.channel, given, "bars").items():
            if rank == bars.channel.rank:
                for ref, seed in given[recipe]:
                    bars.add(ref, 1, seed)

    def seed_tangents(
        self, dots: Derivatives, inputs: Sequence[Named], seeds: Sequence[Data]
    ) -> None:
        """Add `seeds` to the tangents of `inputs`; on all ranks, if replicated. Collective."""
        replicated = self._inputs(dots.channel, inputs)
        given = defaultdict(list)
        for (ref, lineage), seed in zip(inputs, seeds, strict=True):
            if lineage is not None and lineage in replicated:
                given[lineage].append((ref, seed))
            else:
                dots.add(ref, 1, seed)
        for name, (_, messages) in _agreed(dots.channel, given, "tangents").items():
            for message in messages:
                dots.add(replicated[name], 1, replicated[name].slot.space.unpack(message))

    def adjoints(
        self, recorder: Recorder, bars: Derivatives, inputs: Sequence[Named]
    ) -> list[Data]:
        """The adjoints of `inputs`, by a reverse sweep from the seeded `bars`. Collective."""
        replicated = self._inputs(bars.channel, inputs).values()
        refs = [ref for ref, _ in inputs]
        recorder.reverse(bars, {ref.slot for ref in (*refs, *replicated)})
        sums = {r: sum_over_ranks(bars.channel, r.slot.space, bars.view(r)) for r in replicated}
        return [sums.get(ref, bars.view(ref)) for ref in refs]

    def _counts(self, channel: Channel, values: Iterable[Named]) -> dict[bytes, set[int]]:
        """For each replicated recipe among any rank's `values`, how often the ranks have made it.

        The set holds one number if they all made it equally often.
        """
        asked = channel.allreduce({name.recipe for _, name in values if name}, set.union)
        made = channel.allgather({recipe: len(self._copies.get(recipe, ())) for recipe in asked})
        counts = {recipe: {each[recipe] for each in made} for recipe in asked}
        return {recipe: seen for recipe, seen in counts.items() if 0 not in seen}

    def _inputs(self, channel: Channel, inputs: Sequence[Named]) -> dict[Lineage, Ref]:
        """The replicated values among any rank's `inputs`, in the same order on all ranks."""
        counts = self._counts(channel, inputs)
        if any(len(seen) > 1 for seen in counts.values()):
            raise ValueError(
                "An input is a replicated value that some ranks have computed more often than "
                "others, so its copies cannot be paired. Compute it once, and reuse it."
            )
        mine = {name for _, name in inputs if name and name.recipe in counts}
        names: set[Lineage] = channel.allreduce(mine, set.union)
        return {name: self._copies[name.recipe][name.copy] for name in sorted(names)}


def _agreed(
    channel: Channel, given: dict[K, list[tuple[Ref, Data]]], name: str
) -> dict[K, tuple[int, list[Any]]]:
    """For each replicated value, the lowest rank that seeds it, and that rank's packed seeds.

    Ranks that give different seeds for one value raise an error, which calls the seeds `name`.
    """
    packed = {key: [r.slot.space.pack(seed) for r, seed in pairs] for key, pairs in given.items()}
    agreed: dict[K, tuple[int, list[Any]]] = {}
    for rank, offers in enumerate(channel.allgather(packed)):
        for key, messages in offers.items():
            first, theirs = agreed.setdefault(key, (rank, messages))
            if first != rank and _content(theirs) != _content(messages):
                raise ValueError(
                    f"Rank {first} and rank {rank} give different {name} for one replicated "
                    "value. It counts once, so give the same on every rank that lists it."
                )
    return agreed


def _content(messages: list[Any]) -> bytes:
    return digest(*(point for message in messages for point in message))
