"""`tb.Tape`, on which users record a computation of their own and differentiate it."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from tapebraid._comm.channel import connect
from tapebraid._errors import TapebraidError
from tapebraid._tape.linear import Allreduce, Recv, Send
from tapebraid._tape.recorder import Action, Derivatives
from tapebraid._tape.replicas import Lineage
from tapebraid._tape.value import Ledger, Value
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state, check_space
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data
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

    _recorder: Ledger

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self._scopes = ExitStack()
        self._parameters: list[Lineage | None] = []

    def __enter__(self) -> "Tape":
        if hasattr(self, "_recorder"):
            raise ValueError("A tape records once. Make a new tb.Tape for each `with` block.")
        self._scopes.enter_context(self._recording())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._scopes.__exit__(*exception)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        with connect(self._comm, "a tape") as channel, channel.together():
            self._recorder = Ledger(channel)
            try:
                yield
                self._settle("the end of the tape")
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
        return Value(recorder, recorder.variable(*adopt_state(u, "The state", space)), None)

    def parameter(self, p: Any) -> Value:
        """Record a copy of `p` as an input that is the same on all ranks."""
        recorder = self._open()
        var = recorder.variable(*adopt_parameters(p, "The parameter"))
        self._parameters.append(recorder.replicas.source(var, "parameter"))
        return Value(recorder, var, self._parameters[-1])

    def send(self, value: Value, dest: int) -> None:
        """Send `value` to rank `dest`, without waiting. Messages arrive in the order sent."""
        recorder, var = self._open(), self._own(value, "value")._var
        dest = self._peer(dest, "dest")
        space = var.space
        # The receiver needs the space first. That of an opaque state holds the user's code, and
        # cannot be sent.
        recorder.channel.send(space if isinstance(space, ArraySpace) else None, dest)
        recorder.record(Send(recorder.channel, var, dest))

    def recv(self, source: int, space: VectorSpace | None = None) -> Value:
        """Wait for the next value from rank `source`. An opaque one needs its `space`."""
        recorder, source = self._open(), self._peer(source, "source")
        check_space(space)
        channel = recorder.channel
        # This is the value's space, or None for an opaque state. It is a string from `_meet` if the
        # sender has gone on to a collective call without sending.
        incoming = channel.recv(source)
        if isinstance(incoming, str):
            raise TapebraidError(
                f"Rank {channel.rank} waits for a value from rank {source}, which has gone on to "
                f"{incoming}. Give every tape.recv a tape.send."
            )
        if incoming is None:
            if space is None:
                raise TypeError(f"Rank {source} sent an opaque state. Pass space= to tape.recv.")
            # Peek at the state, as an example from which to make its space.
            packed = channel.recv(source)
            channel.unread(source, [packed])
            incoming = OpaqueSpace(space, space.unpack(packed[0].copy()))
        out = recorder.blank(incoming, 1)
        recorder.record(Recv(channel, out, source))
        return Value(recorder, out, None)

    def allreduce(self, value: Value) -> Value:
        """The sum of `value` over the ranks, replicated. Collective."""
        recorder, var = self._open(), self._own(value, "value")._var
        self._meet("tape.allreduce", in_flight=True)
        recorder.channel.require_same(**{"The shape of the value to allreduce": [var.space]})
        out = recorder.blank(var.space, 1)
        recorder.record(Allreduce(recorder.channel, out, var))
        return Value(recorder, out, recorder.replicas.source(out, "allreduce"))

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
            if not self._recorder.replicas.is_one_value(bars.channel, objective._lineage):
                raise ValueError(
                    "On several ranks, gradient needs a replicated objective: one value, the same "
                    "on all ranks. Sum the ranks' parts with tape.allreduce."
                )
            wanted = [inputs] if isinstance(inputs, Value) else inputs
            gradients = self._vjp(bars, [objective], [1.0], wanted)
        return gradients[0] if single else gradients

    def vjp(
        self, outputs: Sequence[Value], bars: Sequence[Any], inputs: Sequence[Value]
    ) -> tuple[Any, ...]:
        """Jᵀy: the adjoint of each of `inputs`, given a bar for each of `outputs`. Collective."""
        with self._sweep() as sweep:
            return self._vjp(sweep, outputs, bars, inputs)

    def jvp(
        self, inputs: Sequence[Value], tangents: Sequence[Any], outputs: Sequence[Value]
    ) -> tuple[Any, ...]:
        """Jx: the tangent of each of `outputs`, given one for each of `inputs`. Collective."""
        with self._sweep() as dots:
            inputs, outputs = self._all_own(inputs, "inputs"), self._all_own(outputs, "outputs")
            seeds = _seeds(inputs, tangents, "tangents")
            self._recorder.replicas.seed_tangents(dots, [value._origin for value in inputs], seeds)
            self._recorder.forward(dots)
            return tuple(value._var.space.value(dots.view(value._var.ref)) for value in outputs)

    def _vjp(
        self,
        bars: Derivatives,
        outputs: Sequence[Value],
        seeds: Sequence[Any],
        inputs: Sequence[Value],
    ) -> tuple[Any, ...]:
        outputs, inputs = self._all_own(outputs, "outputs"), self._all_own(inputs, "inputs")
        named = [(value._var.ref, value._lineage) for value in outputs]
        replicas = self._recorder.replicas
        replicas.seed_adjoints(bars, named, _seeds(outputs, seeds, "bars"))
        blocks = replicas.adjoints(self._recorder, bars, [value._origin for value in inputs])
        return tuple(value._var.space.value(x) for value, x in zip(inputs, blocks, strict=True))

    @contextmanager
    def _sweep(self) -> Iterator[Derivatives]:
        """Empty derivatives for one sweep over the tape, with a channel to the other ranks.

        After the ``with`` block its channel is closed, so a new one is opened for each sweep.
        """
        if not hasattr(self, "_recorder") or self._recorder.open:
            self._open()
            self._settle("a derivative")
            yield Derivatives(self._recorder.channel)
        else:
            with connect(self._comm, "a tape") as channel, channel.together():
                # Kernels poll their channel to learn that another rank has failed.
                for kernel in self._recorder.kernels.values():
                    kernel.channel = channel
                yield Derivatives(channel)

    # Checks

    def _open(self) -> Ledger:
        if not hasattr(self, "_recorder"):
            raise ValueError("This tape is not recording yet. Write `with tb.Tape() as tape:`.")
        self._recorder.check_open()
        return self._recorder

    def _settle(self, occasion: str) -> None:
        """Check that every send has been received, and that the ranks have equal parameters."""
        self._meet(occasion)
        self._recorder.channel.require_same(**{"A tape.parameter": self._parameters})

    def _meet(self, occasion: str, *, in_flight: bool = False) -> None:
        """Check that all ranks are at the collective call `occasion`, so a mismatch cannot hang.

        Each rank sends that name to all ranks, behind any values that it has sent. Values that have
        not been received yet are an error, unless `in_flight` allows them.
        """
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
        if value._recorder is not getattr(self, "_recorder", None):
            raise ValueError(f"{name} was recorded on a different tape. Ask that tape for it.")
        return value

    def _all_own(self, values: Any, name: str) -> list[Value]:
        if not isinstance(values, (list, tuple)):
            raise TypeError(f"{name} must be a list or tuple of recorded values.")
        return [self._own(value, f"{name}[{i}]") for i, value in enumerate(values)]


def _seeds(values: Sequence[Value], seeds: Sequence[Any], name: str) -> list[Data]:
    if isinstance(seeds, dict) or not hasattr(seeds, "__len__") or len(seeds) != len(values):
        raise ValueError(f"{name} must be a sequence of {len(values)}: one for each value.")
    blocks = []
    for i, (value, seed) in enumerate(zip(values, seeds, strict=True)):
        try:
            blocks.append(value._var.space.block([seed]))
        except StructureError as error:
            raise ValueError(f"{name}[{i}] must be shaped like its value: {error}.") from None
        if value._var.space.first_non_finite(blocks[-1]) is not None:
            raise ValueError(f"{name}[{i}] holds NaN or infinity. Every entry must be finite.")
    return blocks
