"""Relaxation by a kernel that takes whole chains of steps: what each rank records for it."""

from collections.abc import Callable
from dataclasses import dataclass

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, shifted
from tapebraid._grid.block import Block
from tapebraid._grid.measurement import Measurement
from tapebraid._model.actions import Chain
from tapebraid._tape.linear import Recv, Send
from tapebraid._tape.recorder import Var


@dataclass
class Relaxation:
    """Steps through `points`, starting afresh from each state of `u`, which are `gap` apart.

    The steps that reach the next of those go to `arrivals`; without it, they are not taken. The
    others go to `states`, if that is given. A state that is due on the next rank is stepped there.
    """

    kernel: Kernel
    times: Callable[[range], Times]
    p: Var
    points: range
    u: Block
    gap: int
    g: Block | None = None
    states: Block | None = None
    arrivals: Block | None = None
    measurement: Measurement | None = None

    def record(self) -> None:
        """The last interval comes first, as its message then has time to arrive."""
        u, stride = self.u, self.points.step
        self._own = own = u._partition.own(self.points)
        if not own:
            return
        starts = u._partition.own(u.points)
        length = self.gap - stride * (self.arrivals is None)
        if starts and starts[-1] + length > own[-1]:
            self._alone(u.at(starts[-1:])._var, starts[-1], measured=True)
            starts = starts[:-1]
        if starts and length:
            ends = None if self.arrivals is None else self.arrivals.at(shifted(starts, length))._var
            self._chains(u.at(starts)._var, starts, length // stride, ends, measured=True)
        if self._is_reached(own[0]):
            ghost = u._recorder.blank(u._var.space, 1)
            u._recorder.record(
                Recv(u._recorder.channel, ghost, u._partition.owner(own[0] - stride))
            )
            self._alone(ghost, own[0] - stride, measured=False)

    def _is_start(self, index: int) -> bool:
        return not (index - self.points[0]) % self.gap

    def _is_reached(self, index: int) -> bool:
        return index in self.points[1:] and (self.arrivals is not None or not self._is_start(index))

    def _alone(self, state: Var, index: int, *, measured: bool) -> None:
        """One chain, as far as its interval and this rank go."""
        stride, recorder, measurement = self.points.step, self.u._recorder, self.measurement
        last = index + self.gap - (index - self.points[0]) % self.gap
        stop = min(last - stride * (self.arrivals is None), self._own[-1])
        if measurement is not None and not measured:  # its first state is another rank's
            stop = index + stride
        here = range(stop, stop + 1)
        if stop > index:
            held = self.arrivals if stop == last else self.states
            end = recorder.blank(state.space, 1) if held is None else held.at(here)._var
            ends = None if held is not None and held is self.states else end
            self._chains(state, range(index, index + 1), (stop - index) // stride, ends, measured)
            state = end
        if stop == last:
            return
        if measurement is not None and not measured:
            return self._alone(state, stop, measured=True)
        if measurement is not None and stop:
            measurement.visit(self.u._with(here, state))
        elif measurement is not None:
            measurement.states.add(here, state.data)
        if stop == self._own[-1] and self._is_reached(stop + stride):
            recorder.record(Send(recorder.channel, state, self.u._partition.owner(stop + stride)))

    def _chains(self, u: Var, starts: range, steps: int, ends: Var | None, measured: bool) -> None:
        stride, measurement = self.points.step, self.measurement if measured else None
        reached = range(starts[0] + stride, starts[-1] + steps * stride + 1, stride)
        reached = shifted(starts, stride) if steps == 1 else reached
        g, states = (x if x is None else x.at(reached)._var for x in (self.g, self.states))
        objective, total = (None, None) if measurement is None else measurement.objective
        recorder = self.u._recorder
        chain = Chain(
            self.kernel,
            self.times(starts),
            steps,
            u,
            self.p,
            g=g,
            states=states,
            ends=ends,
            objective=objective,
            total=total,
            recording=recorder.recording,
        )
        recorder.record(chain)
        if measurement is not None:
            measurement.states.add_chains(chain.chains)
