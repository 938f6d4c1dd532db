"""The linear actions: clone, sum, send, recv and allreduce.

Each docstring gives the forward rule and then its transpose, in which x̄ is the adjoint of x.
"""

from typing import Any

from tapebraid._comm.channel import Channel
from tapebraid._tape.recorder import Action, Derivatives, Ref, Var
from tapebraid._vectors.space import Data, Space


class Sum(Action):
    """out = Σ a x, or out += Σ a x.   x̄ += conj(a) out̄"""

    kind = "sum"

    def __init__(self, out: Var, *terms: tuple[complex, Var], add: bool = False) -> None:
        if add:
            for a, x in terms:
                out.space.accumulate(out.data, a, x.data)
        else:
            out.space.assign_sum(out.data, [(a, x.data) for a, x in terms])
        self._out, self._adds = out.ref, add
        self._terms = [(a, x.ref) for a, x in terms]

    def transpose(self, bars: Derivatives) -> None:
        for n, (a, x) in reversed(list(enumerate(self._terms))):
            # This is the last use of out̄, so x̄ may take over its memory.
            if n == 0 and a == 1 and not self._adds:
                bars.hand_on(self._out, x)
            else:
                bars.add(x, a.conjugate(), bars.read(self._out))

    def tangent(self, dots: Derivatives) -> None:
        for a, x in self._terms:
            dots.add(self._out, a, dots.read(x))


class Clone(Sum):
    """out = x.   x̄ += out̄"""

    kind = "clone"

    def __init__(self, out: Var, x: Var) -> None:
        super().__init__(out, (1, x))


class Send(Action):
    """Send x to a peer.   x̄ += what the peer sends back"""

    kind = "send"

    def __init__(self, channel: Channel, x: Var, dest: int) -> None:
        channel.send(x.space.pack(x.data), dest)
        self._x, self._peer = x.ref, dest

    def transpose(self, bars: Derivatives) -> None:
        _add_received_derivative(bars, self._x, self._peer)

    def tangent(self, dots: Derivatives) -> None:
        _send_derivative(dots, self._x, self._peer)


class Recv(Action):
    """out = what a peer sent.   Send out̄ back"""

    kind = "recv"

    def __init__(self, channel: Channel, out: Var, source: int) -> None:
        out.space.assign(out.data, 1, out.space.unpack(channel.recv(source)))
        self._out, self._peer = out.ref, source

    def transpose(self, bars: Derivatives) -> None:
        _send_derivative(bars, self._out, self._peer)

    def tangent(self, dots: Derivatives) -> None:
        _add_received_derivative(dots, self._out, self._peer)


def _send_derivative(sweep: Derivatives, ref: Ref, peer: int) -> None:
    # A derivative that is zero is sent as None, since the peer waits for a message in any case.
    data = sweep.read(ref)
    sweep.channel.send(None if data is None else ref.slot.space.pack(data), peer)


def _add_received_derivative(sweep: Derivatives, ref: Ref, peer: int) -> None:
    message = sweep.channel.recv(peer)
    sweep.add(ref, 1, None if message is None else ref.slot.space.unpack(message))


class Allreduce(Action):
    """out = Σ over ranks of x.   x̄ += Σ over ranks of out̄"""

    kind = "allreduce"

    def __init__(self, channel: Channel, out: Var, x: Var) -> None:
        out.space.assign(out.data, 1, sum_over_ranks(channel, x.space, x.data))
        self._out, self._x = out.ref, x.ref

    def transpose(self, bars: Derivatives) -> None:
        space = self._x.slot.space
        bars.add(self._x, 1, sum_over_ranks(bars.channel, space, bars.view(self._out)))

    def tangent(self, dots: Derivatives) -> None:
        space = self._x.slot.space
        dots.add(self._out, 1, sum_over_ranks(dots.channel, space, dots.view(self._x)))


def sum_over_ranks(channel: Channel, space: Space, x: Data) -> Data:
    """The sum of every rank's block `x`."""
    if channel.size == 1:
        return x

    def add(a: Any, b: Any) -> Any:
        return space.pack(space.combine((1, space.unpack(a)), (1, space.unpack(b))))

    return space.unpack(channel.allreduce(space.pack(x), add))
