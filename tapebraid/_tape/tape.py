"""The tape as users hold it: values in, derivatives out."""

import numbers
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from tapebraid._comm.channel import Channel, connect, digest
from tapebraid._errors import TapebraidError
from tapebraid._tape.linear import Allreduce, Recv, Send, sum_over_ranks
from tapebraid._tape.recorder import Action, Derivatives, Recorder, Ref, Var
from tapebraid._tape.value import Value
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state, check_space
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError


class Tape:
    """Records what is done with its values inside a ``with`` block, and differentiates that.

    Parameters and the results of `allreduce` are *replicated*: one value, however many ranks
    hold it. So is anything that every rank computes from replicated values in the same way.

    Parameters
    ----------
    comm : mpi4py communicator, optional
        The ranks that record together. Entering and leaving the block are collective, and an
        error inside it is raised on all of them.
    """

    _recorder: Recorder

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self._scopes = ExitStack()
        self._lineages: dict[bytes, Ref] = {}
        self._repeats: Counter[bytes] = Counter()
        self._parameters: list[bytes] = []
        self._kernels: dict[Any, Any] = {}

    def __enter__(self) -> "Tape":
        if hasattr(self, "_recorder"):
            raise ValueError("A tape records once. Make a new tb.Tape for each `with` block.")
        self._scopes.enter_context(self._recording())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._scopes.__exit__(*exception)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        with connect(self._comm) as channel, channel.together():
            self._recorder = Recorder(channel)
            try:
                yield
                self._meet("the end of the tape")
                channel.require_same(**{"A tape.parameter": self._parameters})
            finally:
                self._recorder.open = False

    @property
    def actions(self) -> list[Action]:
        """This rank's nodes, in order. Each has a `kind`."""
        return list(self._recorder.actions) if hasattr(self, "_recorder") else []

    # Recording

    def state(self, u: Any, space: VectorSpace | None = None) -> Value:
        """Record a copy of `u` as an input that belongs to this rank alone."""
        recorder = self._open()
        return Value(self, recorder.variable(*adopt_state(u, "The state", space)), None)

    def parameter(self, p: Any) -> Value:
        """Record a copy of `p` as an input that is the same on all ranks."""
        self._open()
        value = self._constant(*adopt_parameters(p, "The parameter"), "parameter")
        self._parameters.append(digest(value._lineage))
        return value

    def send(self, value: Value, dest: int) -> None:
        """Send `value` to rank `dest`, without waiting. Messages arrive in the order sent."""
        recorder, var = self._open(), self._own(value, "value")._var
        dest = self._peer(dest, "dest")
        space = var.space
        recorder.channel.send(space if isinstance(space, ArraySpace) else None, dest)
        recorder.record(Send(recorder.channel, var, dest))

    def recv(self, source: int, space: VectorSpace | None = None) -> Value:
        """Wait for the next value from rank `source`. An opaque one needs its `space`."""
        recorder, source = self._open(), self._peer(source, "source")
        check_space(space)
        channel = recorder.channel
        incoming = channel.recv(source)  # the value's space, or where the sender is instead
        if isinstance(incoming, str):
            raise TapebraidError(
                f"Rank {channel.rank} waits for a value from rank {source}, which has gone on to "
                f"{incoming}. Give every tape.recv a tape.send."
            )
        if incoming is None:
            if space is None:
                raise TypeError(f"Rank {source} sent an opaque state. Pass space= to tape.recv.")
            packed = channel.recv(source)
            channel.unread(source, [packed])
            incoming = OpaqueSpace(space, space.unpack(packed[0].copy()))
        out = recorder.blank(incoming, 1)
        recorder.record(Recv(channel, out, source))
        return Value(self, out, None)

    def allreduce(self, value: Value) -> Value:
        """The sum of `value` over the ranks, replicated. Collective."""
        recorder, var = self._open(), self._own(value, "value")._var
        self._meet("tape.allreduce", in_flight=True)
        recorder.channel.require_same(**{"The shape of the value to allreduce": [var.space]})
        out = recorder.blank(var.space, 1)
        recorder.record(Allreduce(recorder.channel, out, var))
        return self._derived(out, ["allreduce"], [])

    # Derivatives

    def gradient(self, objective: Value, inputs: Value | Sequence[Value]) -> Any:
        """The gradient of a real number with respect to each of `inputs`. Collective.

        On several ranks `objective` must be replicated. One input, not in a sequence, gives
        its gradient alone.
        """
        single = isinstance(inputs, Value)
        with self._sweep() as bars:
            space = self._own(objective, "The objective")._var.space
            leaves = space.leaves if isinstance(space, ArraySpace) else []
            if len(leaves) != 1 or leaves[0].path or leaves[0].shape or space.is_complex:
                raise ValueError(f"gradient needs a real number, not a {space!r}. Use tape.vjp.")
            if self._shared(bars.channel, [objective._lineage]) == [False]:
                raise ValueError(
                    "On several ranks, gradient needs a replicated objective: one value, the same "
                    "on all ranks. Sum the ranks' parts with tape.allreduce."
                )
            wanted = [inputs] if isinstance(inputs, Value) else inputs
            gradients = self._pull(bars, [objective], [1.0], wanted)
        return gradients[0] if single else gradients

    def vjp(
        self, outputs: Sequence[Value], bars: Sequence[Any], inputs: Sequence[Value]
    ) -> tuple[Any, ...]:
        """Jᵀy: the adjoint of each of `inputs`, given a bar for each of `outputs`. Collective."""
        with self._sweep() as sweep:
            return self._pull(sweep, outputs, bars, inputs)

    def jvp(
        self, inputs: Sequence[Value], tangents: Sequence[Any], outputs: Sequence[Value]
    ) -> tuple[Any, ...]:
        """Jx: the tangent of each of `outputs`, given one for each of `inputs`. Collective."""
        with self._sweep() as dots:
            inputs, outputs = self._all_own(inputs, "inputs"), self._all_own(outputs, "outputs")
            for value, seed in zip(inputs, _seeds(inputs, tangents, "tangents"), strict=True):
                dots.add(value._origin[0], 1, seed)
            self._recorder.forward(dots)
            return tuple(value._var.space.value(dots.view(value._var.ref)) for value in outputs)

    def _pull(
        self, bars: Derivatives, outputs: Sequence[Value], seeds: Sequence[Any], inputs: Any
    ) -> tuple[Any, ...]:
        """Each rank holds a part of a replicated value's adjoint: seed once, and sum at the end."""
        channel = bars.channel
        outputs, inputs = self._all_own(outputs, "outputs"), self._all_own(inputs, "inputs")
        shared = self._shared(channel, [value._lineage for value in outputs])
        for value, seed, once in zip(outputs, _seeds(outputs, seeds, "bars"), shared, strict=True):
            if channel.rank == 0 or not once:
                bars.add(value._var.ref, 1, seed)

        asked = channel.allreduce({value._origin[1] for value in inputs} - {None}, set.union)
        everywhere = channel.allreduce(asked & self._lineages.keys(), set.intersection)
        replicated = [self._lineages[name] for name in sorted(filter(None, everywhere))]
        refs = [value._origin[0] for value in inputs]
        self._recorder.reverse(bars, {ref.slot for ref in refs + replicated})
        sums = {ref: sum_over_ranks(channel, ref.slot.space, bars.view(ref)) for ref in replicated}
        return tuple(ref.slot.space.value(sums.get(ref, bars.view(ref))) for ref in refs)

    @contextmanager
    def _sweep(self) -> Iterator[Derivatives]:
        if not hasattr(self, "_recorder") or self._recorder.open:
            self._open()
            self._meet("a derivative")
            yield Derivatives(self._recorder.channel)
        else:
            with connect(self._comm) as channel, channel.together():
                yield Derivatives(channel)

    # Replicated values

    def _constant(self, space: Space, data: Data, role: str = "constant") -> Value:
        return self._derived(self._recorder.variable(space, data), [role, space], [])

    def _derived(self, var: Var, recipe: list[Any], operands: list[Value]) -> Value:
        """The value that `recipe` made from `operands`."""
        if any(operand._lineage is None for operand in operands):
            return Value(self, var, None)
        content = var.space.pack(var.data) if self._recorder.channel.size > 1 else []
        made = digest(*recipe, *(operand._lineage for operand in operands), *content)
        self._repeats[made] += 1
        lineage = digest(made, self._repeats[made])
        self._lineages[lineage] = var.ref
        return Value(self, var, lineage)

    @staticmethod
    def _shared(channel: Channel, lineages: list[bytes | None]) -> list[bool]:
        """Which of `lineages` every rank has named."""
        if channel.size == 1:
            return [True] * len(lineages)
        common = channel.allreduce(set(lineages) - {None}, set.intersection)
        return [lineage in common for lineage in lineages]

    # Checks

    def _open(self) -> Recorder:
        if not hasattr(self, "_recorder"):
            raise ValueError("This tape is not recording yet. Write `with tb.Tape() as tape:`.")
        self._recorder.check_open()
        return self._recorder

    def _meet(self, occasion: str, *, in_flight: bool = False) -> None:
        """Tell every rank where this one is, so that an unmatched call is an error, not a hang."""
        channel = self._recorder.channel
        for rank in range(channel.size):
            channel.send(occasion, rank)
        for rank in range(channel.size):
            values = []
            while not isinstance(other := channel.recv(rank), str):
                values.append(other)
            if other != occasion:
                raise TapebraidError(
                    f"Rank {channel.rank} is at {occasion}, but rank {rank} is at {other}. Make "
                    "collective calls on all ranks, in the same order."
                )
            if values and not in_flight:
                raise TapebraidError(
                    f"Rank {channel.rank} is at {occasion}, but has not received a value that "
                    f"rank {rank} sent. Give every tape.send a tape.recv."
                )
            channel.unread(rank, values)

    def _peer(self, rank: Any, name: str) -> int:
        size = self._recorder.channel.size
        if not isinstance(rank, numbers.Integral) or not 0 <= int(rank) < size:
            raise ValueError(f"{name} must be a rank from 0 to {size - 1}, not {rank!r}.")
        return int(rank)

    def _own(self, value: Any, name: str) -> Value:
        if not isinstance(value, Value):
            raise TypeError(
                f"{name} must be a recorded value, not a {type(value).__name__}. Make one with "
                "tape.state or tape.parameter, or compute it from such values."
            )
        if value._tape is not self:
            raise ValueError(f"{name} was recorded on a different tape. Ask that tape for it.")
        return value

    def _all_own(self, values: Any, name: str) -> list[Value]:
        if not isinstance(values, (list, tuple)):
            raise TypeError(f"{name} must be a list or tuple of recorded values.")
        return [self._own(value, f"{name}[{i}]") for i, value in enumerate(values)]


def _seeds(values: Sequence[Value], seeds: Sequence[Any], name: str) -> list[Data]:
    if not hasattr(seeds, "__len__") or len(seeds) != len(values):
        raise ValueError(f"{name} must be a sequence of {len(values)}: one for each value.")
    blocks = []
    for i, (value, seed) in enumerate(zip(values, seeds, strict=True)):
        try:
            blocks.append(value._var.space.block([seed]))
        except StructureError as error:
            raise ValueError(f"{name}[{i}] must be shaped like its value: {error}.") from None
    return blocks
