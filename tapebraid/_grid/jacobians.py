"""The Jacobian of each interval of a small state, and the linear recurrence that they define."""

from copy import copy

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._tape.recorder import Action, Derivatives, Recorder, Var
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data

MOST_UNKNOWNS = 256
_STILL_GOOD = 1e-6
"""If the residual has fallen by this factor since the Jacobians were formed, they are reused."""


def _reals(block: Data) -> Data:
    return np.array(block, np.result_type(block.dtype, float), order="C").view(float)


def _gathered(channel: Channel, block: Data) -> Data:
    """The rows of all ranks, as real numbers. They are few and short, so every rank gets all."""
    return np.concatenate(channel.allgather(_reals(block)))


class LinearRecurrence(Action):
    """δ_i = r_i + A_i δ_{i-1}, from δ = 0.   r̄_i = δ̄_i + A_{i+1}ᵀ r̄_{i+1}

    The matrices count as constants. At a solution r is zero, and so is their effect.
    """

    kind = "recurrence"

    def __init__(self, channel: Channel, out: Var, r: Var, matrices: Data, own: slice) -> None:
        self._out, self._r, self._matrices, self._own = out.ref, r.ref, matrices, own
        out.data[...] = self._solved(channel, r.data, transposed=False)

    def _solved(self, channel: Channel, block: Data, *, transposed: bool) -> Data:
        x, matrices = _gathered(channel, block), self._matrices
        for i in range(1, len(x)):
            if transposed:
                x[-1 - i] += x[-i] @ matrices[-i]
            else:
                x[i] += matrices[i] @ x[i - 1]
        return x[self._own].view(np.result_type(block.dtype, float)).astype(block.dtype)

    def transpose(self, bars: Derivatives) -> None:
        bars.add(self._r, 1, self._solved(bars.channel, bars.view(self._out), transposed=True))

    def tangent(self, dots: Derivatives) -> None:
        dots.add(self._out, 1, self._solved(dots.channel, dots.view(self._r), transposed=False))


def newton_correction(grid: Grid, u: Block, residual: Block, *, linear: bool) -> Block:
    """What Newton's method adds to ``u[1:]``, where ``residual = grid.advance(u) - u[1:]``.

    Far from the solution, a Jacobian is scaled down until the change that it passes on is half
    the size of the states, which makes the iteration more like a relaxation. That is spared if
    the system is known to be `linear`, or if the Jacobians have not changed with the states.
    """
    recorder, space, channel = u._recorder, u._var.space, u._recorder.channel
    if not isinstance(space, ArraySpace) or space.size > MOST_UNKNOWNS:
        raise ValueError(
            f"tb.Shooting needs a state of at most {MOST_UNKNOWNS} numbers in arrays, as it forms "
            "a Jacobian for each slice. Use tb.MGRIT, or leave the method out."
        )
    out = u._blank(residual.points)
    if not residual.points:
        return out
    r, states = _gathered(channel, residual._var.data), _gathered(channel, u._var.data)
    before, old = grid._bound.memory.get(("jacobians", u.points), (0.0, None))
    if (matrices := old) is None or not abs(r).max() <= _STILL_GOOD * before:
        before, matrices = abs(r).max(), _jacobians(grid, u)
        grid._bound.memory["jacobians", u.points] = before, matrices
    if not (linear or (old is not None and abs(matrices - old).max() <= 1e-9 * abs(old).max())):
        matrices = _damped(matrices, r, abs(states[1:] + r).max(axis=0) / 2)
    own = u._partition.positions(residual.points)
    recorder.record(LinearRecurrence(channel, out._var, residual._var, matrices, own))
    return out


def _damped(matrices: Data, r: Data, reach: Data) -> Data:
    damped, change = matrices.copy(), r[0]
    for i in range(1, len(r)):
        excess = (abs(damped[i] @ change) / (reach + 1e-3 * reach.max() + 1e-300)).max()
        damped[i] /= excess if excess > 1 else 1
        change = r[i] + damped[i] @ change
    return damped


def _jacobians(grid: Grid, u: Block) -> Data:
    """The Jacobian of each interval. One reverse pass gives one row of all of them. Collective."""
    space, channel = u._var.space, u._recorder.channel
    assert isinstance(space, ArraySpace)
    aside = copy(grid)
    aside._recorder = recorder = Recorder(channel)
    aside._p = recorder.variable(grid._p.space, grid._p.data)
    start = Block(recorder, u._partition, u.points, recorder.variable(space, u._var.data))
    arrivals, rows = aside.advance(start)._var, []
    for unit in np.eye(_reals(space.zeros(1)).size).view(np.result_type(space.dtype, float)):
        bars = Derivatives(channel)
        bars.view(arrivals.ref)[...] = unit
        recorder.reverse(bars, {start._var.ref.slot})
        rows.append(_gathered(channel, bars.view(start._var.ref))[:-1])
    # The first state is given, so a slope that is infinite there does not matter.
    return np.asarray(np.nan_to_num(np.stack(rows, axis=1), posinf=0.0, neginf=0.0))
