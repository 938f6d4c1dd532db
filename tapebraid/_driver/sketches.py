"""Cheap guesses at the slope of each interval's objective by its first state.

Started from zero, the first adjoint iteration would do no more than find these slopes. Started
from a good guess at them, it is often the last iteration too. A bad guess only costs time, as the
adjoint iteration corrects it.
"""

from functools import partial

import numpy as np

from tapebraid._driver.scheme import Scheme
from tapebraid._engines.chains import Bars, Keep
from tapebraid._engines.times import Times, shifted
from tapebraid._grid.chain import Sketch
from tapebraid._model.bound import BoundProblem
from tapebraid._model.coarse import Coarse
from tapebraid._vectors.space import Data


def sketch_for(scheme: Scheme, *, pipelined: bool) -> Sketch | None:
    bound, outline = scheme.bound, scheme.outline
    if outline.memory:
        return partial(_of_first_steps, bound, outline.memory)
    if outline.smooth:
        return partial(_by_quadrature, bound)
    if pipelined and outline.has_half_steps and bound.objective is not None:
        return partial(_by_midpoint, bound, outline.coarse)
    return None


def _of_first_steps(bound: BoundProblem, memory: int, u: Data, times: Times, steps: int) -> Data:
    """For a system that forgets a state within `memory` steps, later steps add nothing."""
    slopes = bound.space.zeros(len(u))
    if bound.objective is not None:
        chains = bound.step.chains(times, min(memory, steps), bound.p, bound.objective)
        chains.forward(u, None, None, None, Keep.DERIVATIVES)
        chains.vjp(Bars(1.0, None, None, (slopes, False), None, bound.p_space.zeros(1)))
    return slopes


def _by_quadrature(bound: BoundProblem, u: Data, times: Times, steps: int) -> Data:
    """Simpson's rule for the sum over an interval, on two coarse steps of half its length."""
    space, p, half, starts = bound.space, bound.p, steps // 2, times.index
    slopes = space.zeros(len(u))
    if steps % 2 or bound.objective is None or not bound.step.is_traced:
        return slopes
    chains = bound.step.chains(bound.timeline.for_steps(starts, half, 1), 2, p)
    # The end of one interval stands for the start of the next, which it equals but for round-off.
    states, by_chain = space.empty(2 * len(u) + 1), (len(u), 2, -1)
    states[:1], unused = u[:1], bound.p_space.zeros(1)
    chains.forward(u, None, states[1:].reshape(by_chain), None, Keep.DERIVATIVES)
    first = int(not starts[0])  # The initial state is given, and needs no slope.
    [(_, nodes)] = bound.timeline.for_objective(
        range(starts[0] + first * half, starts[-1] + steps + 1, half)
    )
    bars, ones = space.zeros(len(states)), np.ones((len(nodes), 1))
    bound.objective.vjp(states[first:], nodes, p, ones, bars[first:], unused, False)
    # These weights sum any parabola exactly over the points 0, 1, ..., steps - 1.
    middle = 2 / 3 * (steps - 1 / steps)
    ends = (steps - middle) / 2
    space.assign(slopes, ends + 0.5, bars[:-1:2])
    bars[1::2] *= middle
    bars[2::2] *= ends - 0.5
    chains.vjp(Bars(0.0, bars[1:].reshape(by_chain), None, (slopes, True), None, unused))
    return slopes


def _by_midpoint(bound: BoundProblem, coarse: Coarse, u: Data, times: Times, steps: int) -> Data:
    """The midpoint rule, on one coarse step of half an interval.

    That step damps what is rough in the objective's slope, as the fine steps do.
    """
    space, p, half, objective = bound.space, bound.p, steps // 2, bound.objective
    assert objective is not None
    kernel = bound.step_of(bound.level(1, half, space, coarse), u[:1])
    halves = bound.timeline.for_steps(times.index, half, 1)
    [(_, middles)] = bound.timeline.for_objective(shifted(times.index, half))
    middle, bar, slopes = (space.empty(len(u)) for _ in range(3))
    unused, weights = bound.p_space.zeros(1), np.full((len(u), 1), float(steps))
    try:
        kernel.apply(u, halves, p, middle)
        objective.vjp(middle, middles, p, weights, bar, unused, False)
        kernel.vjp(u, halves, p, bar, slopes, unused, False)
    except Exception:  # The solve itself never comes to these states, or to this dt.
        return space.zeros(len(u))
    return slopes
