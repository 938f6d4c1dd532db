"""Stepping through the intervals of a level: the chains and messages that each rank records."""

from collections.abc import Callable
from dataclasses import dataclass

from tapebraid._engines.chains import Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, shifted
from tapebraid._grid.allowance import Allowance
from tapebraid._grid.arrivals import arriving, receive
from tapebraid._grid.block import Block
from tapebraid._grid.chain import Chain
from tapebraid._grid.measurement import Measurement
from tapebraid._tape.linear import Recv, Send
from tapebraid._tape.recorder import Var


@dataclass
class Intervals:
    """Steps through `points`, starting afresh from each state of `u`. Those are `gap` indices
    apart.

    The last step of each interval arrives at the start of the next. It goes to `arrivals`, and is
    not taken if that is None. The other steps go to `states`, if that is given.

    A step is taken by the rank that owns the point at which it arrives. So an interval that crosses
    from one rank to the next is cut there, and the last state before the cut is sent on. But if the
    cut would leave only the last step, and that needs no forcing, the interval is taken whole and
    its arrival is sent on. A rank then takes all its intervals in one call.
    """

    kernel: Kernel
    times: Callable[[range], Times]
    p: Var
    points: range
    u: Block
    gap: int
    allowance: Allowance
    g: Block | None = None
    states: Block | None = None
    arrivals: Block | None = None
    measurement: Measurement | None = None
    checkpoints: int | None = None

    def record(self) -> None:
        """An interval that is cut comes first, so that its message has time to arrive."""
        u, stride = self.u, self.points.step
        self._recorder, self._partition = u._recorder, u._partition
        self._own = own = self._partition.own(self.points)
        if not own:
            return
        starts, states = self._partition.own(u.points), u._var
        length = self.gap - stride * (self.arrivals is None)
        leaves = bool(starts) and self._arrives_whole(starts[-1] + self.gap)
        if starts and starts[-1] + length > own[-1] and not leaves:
            self._cut_short(states[-1:], starts[-1])
            starts, states = starts[:-1], states[:-1]
        if starts and self.arrivals is not None:
            with arriving(self.arrivals, shifted(starts, length)) as ends:
                self._chains(states, starts, length // stride, ends, self.measurement)
        elif starts and length > 0:
            self._chains(states, starts, length // stride, None, self.measurement)
        if self.arrivals is not None and self._arrives_whole(own[0]):
            receive(self.arrivals, own[0], own[0] - self.gap)
        elif self._is_reached(own[0]):
            self._continue_from(own[0] - stride)

    def _arrives_whole(self, index: int) -> bool:
        """Whether an interval ends at `index`, and another rank than its owner takes all of it."""
        if self.arrivals is None or self.g is not None or self.states is not None:
            return False
        if index not in self.points[1:] or (index - self.points[0]) % self.gap:
            return False
        owner = self._partition.owner
        return owner(index - self.gap) == owner(index - self.points.step) != owner(index)

    def _end_of(self, index: int) -> int:
        """Where the next interval after `index` starts."""
        return index + self.gap - (index - self.points[0]) % self.gap

    def _is_reached(self, index: int) -> bool:
        """Whether a step arrives at `index`."""
        if index not in self.points[1:]:
            return False
        return self.arrivals is not None or bool((index - self.points[0]) % self.gap)

    def _continue_from(self, index: int) -> None:
        """Go on with the interval that runs in from the rank that owns `index`."""
        # What is done before the state has come is not done by one rank after another.
        objective = self.measurement.objective if self.measurement else None
        times = self.times(range(index, index + 1))
        self.kernel.prepare(times, self.p.data, objective, self._recorder.recording)
        state = self._recorder.blank(self.u._var.space, 1)
        self._recorder.record(Recv(self._recorder.channel, state, self._partition.owner(index)))
        if self.measurement is not None:  # The other rank has measured this state.
            stop = index + self.points.step
            state = self._one_chain(state, index, stop, None)
            if stop == self._end_of(index):
                return
            index = stop
        self._cut_short(state, index)

    def _cut_short(self, state: Var, index: int) -> None:
        """Step from `index` until its interval ends, or this rank's points do."""
        stride, end = self.points.step, self._end_of(index)
        stop = min(end - stride * (self.arrivals is None), self._own[-1])
        if stop > index:
            state = self._one_chain(state, index, stop, self.measurement)
        if stop == end:
            return
        if self.measurement is not None:
            self.measurement.visit(stop, state)
        if stop == self._own[-1] and self._is_reached(stop + stride):
            next_rank = self._partition.owner(stop + stride)
            self._recorder.record(Send(self._recorder.channel, state, next_rank))

    def _one_chain(self, state: Var, index: int, stop: int, measurement: Measurement | None) -> Var:
        """Step from `index` to `stop`, and return the state there."""
        held = self.arrivals if stop == self._end_of(index) else self.states
        if held is None:
            end = self._recorder.blank(state.space, 1)
        else:
            end = held.at(range(stop, stop + 1))._var
        ends = None if held is not None and held is self.states else end
        steps = (stop - index) // self.points.step
        self._chains(state, range(index, index + 1), steps, ends, measurement)
        return end

    def _chains(
        self, u: Var, starts: range, steps: int, ends: Var | None, measurement: Measurement | None
    ) -> None:
        stride, times = self.points.step, self.times(starts)
        reached = range(starts[0] + stride, starts[-1] + steps * stride + 1, stride)
        reached = shifted(starts, stride) if steps == 1 else reached
        g, states = (x if x is None else x.at(reached)._var for x in (self.g, self.states))
        arguments = times, steps, self.p.data, measurement.objective if measurement else None
        keep = Keep.STATES if measurement else Keep.NOTHING
        keep = Keep.DERIVATIVES if self._recorder.recording else keep
        if self.checkpoints is not None:
            chains = self.kernel.checkpointed_chain(*arguments, self.checkpoints)
        elif g is not None or states is not None:  # A block as large as they are is there anyway.
            chains = self.kernel.chains(*arguments)
        elif measurement is not None and len(measurement.points) == 1:
            chains = self.kernel.bounded_chain(*arguments, self.allowance.memory)
        else:
            chains = self.allowance.chains(self.kernel, *arguments, keep)
        if measurement is not None and starts[0] == 0:
            measurement.access_initial(chains, u[:1])
        total = measurement.total if measurement and measurement.objective else None
        action = Chain(
            chains, times, steps, u, self.p, keep, g=g, states=states, ends=ends, total=total
        )
        self._recorder.record(action)
        if measurement is not None:
            measurement.add_chains(chains, action, starts, u, steps)
