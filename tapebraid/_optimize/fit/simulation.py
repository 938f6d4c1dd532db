"""The states of one experiment at any p, on a fixed or an adaptive grid."""

from functools import partial

import numpy as np

from tapebraid._checks import suite
from tapebraid._checks.subjects import Found
from tapebraid._driver.forward import GivenStates, forward
from tapebraid._driver.options import Goal
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solution import Solution
from tapebraid._engines.chains import Indices
from tapebraid._model.bound import BoundProblem, bind
from tapebraid._model.timeline import Timeline
from tapebraid._optimize.adaptive.control import Control, Miss, Path, halved
from tapebraid._optimize.fit.checks import Differential, verify
from tapebraid._optimize.fit.definition import Definition
from tapebraid._optimize.fit.functions import alone
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

_GOAL = Goal(reversible=True, keeps_states=True)


class Simulation:
    """Binds the experiment's problem once, at `p0`, and solves it sequentially on this rank."""

    def __init__(self, definition: Definition, p0: Tree) -> None:
        self.bound = bind(definition.problem, p0, alone())
        if definition.initial is not None:
            self.bound.trace_initial(definition.initial)
        self._knots, self._grids = definition.knots, definition.grids
        self._control = None if self._grids.dt else self._controller(self._knots)

    def _controller(self, knots: Data) -> Control:
        return Control(self.bound.step, knots, self._grids.rtol, self._grids.atol)

    def solve(self, p: Data, near: Solution | None, finer: bool) -> Solution:
        """The solution at `p`. With `finer`, the steps of a fixed grid are halved.

        An adaptive grid starts from that of `near`, and may not have very many more steps. That
        keeps a search away from parameters at which an explicit scheme would take for ever.
        """
        bound = self.bound.at(p, Timeline(halved(self._knots)) if finer else None)
        if self._control is None:
            return forward(bound, _GOAL)
        old = None if near is None else near.bound.timeline.t
        if near is None or np.array_equal(p, near.bound.p):
            t, states = self._control.path(bound.u0, p, old)
            self._most_steps = 20_000 + 5 * len(t)
        else:
            most = min(1000 + 10 * near.bound.timeline.steps, self._most_steps)
            t, states = self._control.path(bound.u0, p, old, most)
        return GivenStates(bound.at(p, Timeline(t, adaptive=True)), states)

    def tighten(self, solution: Solution, miss: Miss, roughly: bool) -> bool:
        """See `Control.tighten`. A fixed grid is never tightened."""
        if self._control is None:
            return False
        path = Path(solution.bound.timeline.t, solution.all_states())
        return self._control.tighten(path, solution.bound.p, miss, roughly=roughly)

    def through(self, knots: Data, p: Data) -> Path:
        """The states on a new grid through other `knots`, for a prediction."""
        if self._control is None:
            return Path(knots, forward(self.bound.at(p, Timeline(knots)), _GOAL).all_states())
        return self._controller(knots).settled(self.bound.at(p).u0, p)

    @property
    def notes(self) -> list[str]:
        """Sentences on the integers that are held, and on how the step has run."""
        return [*self.bound.notes, *(f"Note that {x.rstrip('.')}." for x in self.bound.step.notes)]

    def check_functions(self) -> None:
        """Refuse a step that is random, has a memory or mixes time points.

        This comes before the step size controller, which would take these faults for stiffness.
        """
        suite.before(self._on_trial_grid(), suite.Tests(gradient=False))

    def _on_trial_grid(self) -> BoundProblem:
        """The problem on a grid whose steps are long enough to show a fault.

        An adaptive problem is bound on steps that are so short that they hardly change the state.
        Those are kept only if the step fails with longer ones.
        """
        bound = self.bound
        if self._control is None:
            return bound
        t = np.unique(np.linspace(self._knots[0], self._knots[-1], 1001))
        timeline = Timeline(t, adaptive=True)
        works = bound.step.tries(bound.u0, timeline.first_step, bound.p, bound.space.empty(1))
        return bound.at(bound.p, timeline) if works else bound

    def check(self, earlier: Solution, indices: Indices) -> None:
        """Check the step and ``u0(p)`` on a solution whose states are measured at `indices`."""
        # An audit examines what a kernel has run last, so everything is run again.
        bound = self.bound.at(earlier.bound.p, earlier.bound.timeline)
        solution, p, start = forward(bound, _GOAL), bound.p, np.zeros(1, int)

        def initial_vjp(u0_bar: Data) -> Data:
            bound.initial_vjp(u0_bar, p_bar := bound.p_space.zeros(1))
            return p_bar

        u, parts = solution.all_states()[indices], []
        if bound.initial is not None:
            jvp = partial(solution.jvp, indices=start)
            parts.append(Differential(bound.initial, p, bound.u0, jvp, initial_vjp))
        jvp = partial(solution.jvp, indices=indices)
        parts.append(Differential(bound.step, p, u, jvp, partial(vjp, solution, indices)))
        verify(bound, Found(solution.states, solution.final, solution.total), parts)


def vjp(solution: Solution, indices: Indices, bars: Data) -> Data:
    """The cotangent of p, given those of the states at `indices`, which may repeat."""
    distinct, places = np.unique(indices, return_inverse=True)
    np.add.at(seeds := solution.bound.space.zeros(len(distinct)), places, bars)
    return solution.vjp(Seeds(objective=0.0, indices=distinct, states=seeds)).p
