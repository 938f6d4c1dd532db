"""Sequential stepping: one pass forwards, and one backwards for each gradient."""

from tapebraid._driver.log import Log
from tapebraid._driver.options import Goal
from tapebraid._driver.scheme import Scheme, require_finite_sum
from tapebraid._driver.seeds import Gradient, GradientPart, Seeds, summed_gradients
from tapebraid._driver.solution import Solution
from tapebraid._tape.recorder import Derivatives


class SequentialSolution(Solution):
    """The constructor takes the steps, and reverses them if the goal is a gradient. Collective."""

    def __init__(self, scheme: Scheme, goal: Goal, log: Log) -> None:
        super().__init__(scheme, goal)
        bound, self.iterate = self.bound, scheme.default_guess()
        recording = goal.gradient or goal.reversible
        self._pass = scheme.run(self.iterate, recording=recording, keep_states=goal.keeps_states)
        measurement, recorder = self._pass.measurement, self._pass.grid._recorder
        recorder.open = False
        self.states, self.final = measurement.states, measurement.final_state
        own = float(measurement.total.data[0, 0]), goal.seeds.on_states(bound.space, self.states)
        self.total, on_states = bound.channel.sum(*own)
        require_finite_sum(self.total)
        self.objective = goal.seeds.value(bound, self.total, on_states)
        log.forward_pass(0.0, self.objective if bound.has_objective else None, recorder)
        if goal.gradient:
            self.gradient = self._reversed(goal.seeds)
            self.adjoint = self.gradient.u0[: scheme.fixed]
            log.reverse_pass(0.0)
        if not goal.reversible:
            del self._pass

    def vjp(self, seeds: Seeds) -> Gradient:
        with self.bound.channel.together():
            return self._reversed(seeds)

    def _reversed(self, seeds: Seeds) -> Gradient:
        (grid, u, _, measurement), bars = self._pass, Derivatives(self.bound.channel)
        u0, p = u._var.ref, grid._p.ref
        direct = seeds.plant(self.bound, measurement, self.total, bars)
        grid._recorder.reverse(bars, {u0.slot, p.slot})
        part = GradientPart(bars.view(p), bars.view(u0), direct)
        return summed_gradients(self.bound, [part])[0][0]
