"""Cheap guesses at the slope of each interval's objective by its first state.

The first pass backwards would do no more than find these slopes. With a good guess, it is the last
pass too. A bad guess only costs time, as the adjoint iteration corrects it.
"""

from functools import partial

import numpy as np

from tapebraid._engines.times import Times
from tapebraid._methods.method import Outline
from tapebraid._model.bound import Setup
from tapebraid._tape.recorder import Sketch
from tapebraid._vectors.space import Data


def sketch_for(setup: Setup, outline: Outline) -> Sketch | None:
    if outline.memory:
        return partial(_of_first_steps, setup, outline.memory)
    return partial(_by_quadrature, setup) if outline.smooth else None


def _of_first_steps(setup: Setup, memory: int, u: Data, times: Times, steps: int) -> Data:
    """The later ones do not depend on a state that has been forgotten."""
    model, slopes = setup.model, setup.space.zeros(len(u))
    kernel, steps = model.step(setup.space), min(memory, steps)
    if model.objective and (chains := kernel.chains(times, steps, setup.p, model.objective)):
        with kernel.running("apply", times, steps):
            chains.forward(u, None, None, None, recording=True)
        with kernel.running("adjoint", times, steps):
            chains.backward(1.0, None, None, (slopes, False), None, setup.p_space.zeros(1))
    return slopes


def _by_quadrature(setup: Setup, u: Data, times: Times, steps: int) -> Data:
    """Simpson's rule for a sum, on two coarse steps that each span half of an interval."""
    model, space, p, half = setup.model, setup.space, setup.p, steps // 2
    kernel, starts, slopes = model.step(space), times.index, space.zeros(len(u))
    times = model.timeline.for_steps(starts, half, 1)
    if steps % 2 or not (model.objective and (chains := kernel.chains(times, 2, p))):
        return slopes
    # The end of one interval stands for the start of the next, which it is but for round-off.
    states, by_chain = space.empty(2 * len(u) + 1), (len(u), 2, -1)
    states[:1], unused = u[:1], setup.p_space.zeros(1)
    with kernel.running("apply", times, 2):
        chains.forward(u, None, states[1:].reshape(by_chain), None, recording=True)
    first = int(not starts[0])  # the initial state is given, and needs no slope
    [(_, nodes)] = model.timeline.for_objective(
        range(starts[0] + first * half, starts[-1] + steps + 1, half)
    )
    bars = space.zeros(len(states))
    model.objective.adjoint(
        states[first:], nodes, p, np.ones((len(nodes), 1)), bars[first:], unused, False
    )
    middle = 2 / 3 * (steps - 1 / steps)
    ends = (steps - middle) / 2
    space.assign(slopes, ends + 0.5, bars[:-1:2])
    bars[1::2] *= middle
    bars[2::2] *= ends - 0.5
    with kernel.running("adjoint", times, 2):
        chains.backward(0.0, bars[1:].reshape(by_chain), None, (slopes, True), None, unused)
    return slopes
