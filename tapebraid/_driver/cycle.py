"""One iteration of a method on its own tape, and the adjoint iteration that this tape defines.

A method is a map H on the states at the C-points, whose fixed point is the solution. The adjoint
iteration is ū ← ∇J + Hᵀū, where Hᵀ is the tape of one call of H, played backwards.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tapebraid._driver.scheme import Scheme, require_finite_sum
from tapebraid._driver.seeds import Gradient, GradientPart, Seeds, summed_gradients
from tapebraid._grid.block import Block
from tapebraid._grid.chain import RoughDerivatives, Sketch
from tapebraid._grid.trajectory import Trajectory
from tapebraid._model.bound import BoundProblem
from tapebraid._tape.linear import Clone, Recv, Send
from tapebraid._tape.recorder import Derivatives
from tapebraid._vectors.space import Data


class Tally(NamedTuple):
    """The numbers of one iteration, summed over the ranks."""

    total: float
    objective: float
    residual: float
    """The norm of the gaps between where the steps from one C-point arrive, and the next."""
    norm: float
    change: float
    """‖H(u) - u‖, which estimates the error of u."""
    final_norm: float


@dataclass
class Forward:
    """What an iteration found. Blocks are this rank's part, and the numbers are its `Tally`."""

    next: Data
    """H(u)"""
    measured: Data
    """The C-points from which the method measured. All the fields below belong to these states."""
    states: Trajectory
    final: Data
    total: float
    objective: float
    residual: float
    norm: float
    change: float
    final_norm: float


class BackwardPart(NamedTuple):
    """This rank's part of an adjoint iteration."""

    next: Data
    gradient: GradientPart
    numbers: Data
    """The squares of the three norms of `Backward`, and two estimates of the error of J."""

    def without_iterate(self) -> "BackwardPart":
        """A small copy, for its gradient."""
        gradient = self.gradient._replace(u0=self.gradient.u0.copy())
        return BackwardPart(self.next[:0].copy(), gradient, self.numbers)


@dataclass
class Backward:
    """What an adjoint iteration found."""

    next: Data
    """∇J + Hᵀ ū"""
    gradient: Gradient
    residual: float
    """The norm of the change of ū."""
    norm: float
    objective_error: float
    """The adjoint-weighted residual: to first order, the error of J."""
    arrivals_norm: float
    """The norm of `Cycle.arrivals_bar`, or 0."""

    def without_iterate(self) -> "Backward":
        """A small copy, to compare a later gradient with."""
        gradient = Gradient(self.gradient.p, self.gradient.u0.copy())
        return replace(self, next=self.next[:0].copy(), gradient=gradient)


class Iterates(NamedTuple):
    """What an iteration and its adjoint iteration started from, so that both can be repeated."""

    x: Data
    x_bar: Data


class Cycle:
    """Runs the method once from `x`. `backward` then plays the tape, any number of times.

    Neither the constructor nor `reverse` waits for more than the messages of the method itself. So
    a rank may go on to further passes before the ranks add up the numbers of all of them.

    Without `estimates`, the fields `change` and `objective_error` are 0, which saves a block.
    """

    forward: Forward
    """Set by `conclude`."""

    def __init__(
        self, scheme: Scheme, seeds: Seeds, x: Data, *, recording: bool, estimates: bool = True
    ) -> None:
        bound, space = scheme.bound, scheme.bound.space
        grid, u, out, measurement = scheme.run(x, recording=recording)
        measured, first = measurement.start, u[:1]
        assert measured is not None
        if bound.periodic:
            final = measurement.final or u._recorder.blank(space, 0)
            first = _wrapped(u._with(grid.points[-1:], final))
            unchanged = len(out) == 1 and out._var.ref.slot is measured._var.ref.slot
            out = (first if unchanged else _wrapped(grid.sweep(out[-1:])[-1:])).merge(out[1:])

        self.scheme, self.seeds, self.recorder = scheme, seeds, u._recorder
        self.recorder.open = False
        self.u, self.p, self.out = u._var.ref, grid._p.ref, out._var.ref
        self.measurement, self._arrivals = measurement, measurement.arrivals._var.ref
        r = space.combine((1, measurement.arrivals._var.data), (-1, measured[1:]._var.data))
        r0 = space.combine((1, first._var.data), (-1, measured[:1]._var.data))
        following, data = scheme.iterate_from(out._var.data), measured._var.data
        del measurement.arrivals, out  # Each is as large as the iterate.
        self._weighs_residual = estimates and recording
        self._x = x if self._weighs_residual else x[:0]
        self.residuals: Data = r
        """The gap at each of this rank's C-points after the first."""
        self.should_sum_arrivals_bar = False
        self.arrivals_bar: Data | None = None
        """If `should_sum_arrivals_bar` is set: the adjoint of the time integration at the C-points.
        """
        self._last: tuple[Data, Data] | None = None
        """The adjoint iterate that `backward` was last given, and the one that it gave."""

        last, self.next, self._measured = measurement.final_state, following, data
        self.numbers = [
            measurement.total.data[0, 0],
            seeds.on_states(space, measurement.states),
            space.dot(r, r) + space.dot(r0, r0),
            space.dot(data, data),
            space.gap(following, x) if estimates else 0.0,
            space.dot(last, last),
        ]
        """This rank's part of what `tallies` needs."""

    def conclude(self, tally: Tally | None = None) -> "Cycle":
        """Set `forward`. Without its `tally` this is collective."""
        tally = tally or tallies(self.scheme.bound, self.seeds, [self.numbers])[0]
        states, last = self.measurement.states, self.measurement.final_state
        self.forward = Forward(self.next, self._measured, states, last, *tally)
        return self

    def release_residuals(self) -> None:
        """Free `residuals`, unless `backward` needs them."""
        if not self._weighs_residual:
            self.residuals = self.residuals[:0].copy()

    def backward(self, x_bar: Data) -> Backward:
        """One adjoint iteration from `x_bar`. Collective."""
        return backwards(self.scheme.bound, [self.reverse(x_bar)])[0][0]

    def iterates(self) -> Iterates:
        """Those of the last `backward`. Without `estimates`, x is not kept and is empty."""
        assert self._last is not None
        return Iterates(self._x, self._last[0])

    def reverse(self, x_bar: Data) -> BackwardPart:
        """This rank's part of `backward`.

        It is affine in `x_bar`. So after the first, only the difference from the last `x_bar` goes
        down the tape, and the objective need not be differentiated again.
        """
        bound, free = self.scheme.bound, slice(self.scheme.fixed, None)
        space, bars = bound.space, Derivatives(bound.channel)
        unknowns = self.out._replace(rows=self.out.rows[free])
        if self._last is None:
            # If x_bar is zero, leaving it out lets the tape skip all of the coarse levels.
            if x_bar.dtype == object or x_bar[free].any():
                bars.add(unknowns, 1, x_bar[free])
            self._direct = self.seeds.plant(bound, self.measurement, self.forward.total, bars)
            self._p_bar, self._weighted, before = bound.p_space.zeros(1), 0.0, None
        else:
            bars.start(unknowns, [(1, x_bar[free]), (-1, self._last[0][free])])
            before, self._last = self._last[1], None
        weighed = [self._arrivals.slot] if self._weighs_residual else []
        self.recorder.reverse(bars, {self.u.slot, self.p.slot, *weighed})
        u_bar = bars.view(self.u)
        if self._weighs_residual:
            part, so_far = bars.view(self._arrivals), self.arrivals_bar
            self._weighted += space.dot(part, self.residuals)
            if self.should_sum_arrivals_bar:
                self.arrivals_bar = part if so_far is None else so_far + part
            bars.release(self._arrivals.slot)
            del part, so_far
        self._p_bar = self._p_bar + bars.view(self.p)
        if before is not None:
            space.accumulate(u_bar, 1, before)
        self._last = (x_bar, u_bar)
        return self._reversal(x_bar, u_bar)

    def _reversal(self, x_bar: Data, u_bar: Data) -> BackwardPart:
        bound, fixed, arrivals_bar = self.scheme.bound, self.scheme.fixed, self.arrivals_bar
        space, old, new = bound.space, x_bar[fixed:], u_bar[fixed:]
        # The error of J has two estimates: the adjoint times the residual, or times H(u) - u.
        by_change = 0.0
        if self._weighs_residual:
            by_change = space.gap(self.forward.next[fixed:], self._x[fixed:], new)
        square = 0.0 if arrivals_bar is None else space.dot(arrivals_bar, arrivals_bar)
        own = np.array(
            [space.gap(new, old), space.dot(new, new), square, by_change, self._weighted]
        )
        return BackwardPart(u_bar, GradientPart(self._p_bar, u_bar[:fixed], self._direct), own)

    # Estimates that reverse the coarse levels alone

    def guess_adjoint(self, sketch: Sketch, *, every_chain: bool = False) -> Data:
        """About what `backward` would give from zero."""
        bars = RoughDerivatives(self.scheme.bound.channel, sketch, every_chain)
        self.seeds.plant(self.scheme.bound, self.measurement, self.forward.total, bars)
        self.recorder.reverse(bars, {self.u.slot, self.p.slot})
        return bars.view(self.u)

    def predict_gradient(self, now: Backward, margin: float) -> Gradient:
        """About what the next `backward` would give, with its change magnified by `margin`."""
        assert self._last is not None
        bound, fixed = self.scheme.bound, self.scheme.fixed
        step = bound.space.combine((margin, now.next[fixed:]), (-margin, self._last[0][fixed:]))
        bars = RoughDerivatives(bound.channel, None)
        bars.add(self.out._replace(rows=self.out.rows[fixed:]), 1, step)
        self.recorder.reverse(bars, {self.u.slot, self.p.slot})
        p_bar, u0_bar = bars.view(self.p), bars.view(self.u)[:fixed]
        [moved], _ = summed_gradients(bound, [GradientPart(p_bar, u0_bar, now.gradient.p)])
        return Gradient(moved.p, bound.space.combine((1, now.gradient.u0), (1, moved.u0)))


def tallies(bound: BoundProblem, seeds: Seeds, numbers: Sequence[Sequence[float]]) -> list[Tally]:
    """The sums of the `Cycle.numbers` of some iterations, in one exchange. Collective."""
    sums, found = bound.channel.sum(*(x for own in numbers for x in own)), []
    for total, on_states, *squares in np.reshape(sums, (len(numbers), -1)).tolist():
        require_finite_sum(total)
        found.append(Tally(total, seeds.value(bound, total, on_states), *map(math.sqrt, squares)))
    return found


def backwards(
    bound: BoundProblem, reversals: Sequence[BackwardPart], others: Sequence[Data] = ()
) -> tuple[list[Backward], list[float]]:
    """The sums of some adjoint iterations, in one exchange. Collective.

    `others` are the `numbers` of further parts, of which only the residuals are returned.
    """
    numbers = np.array([*(x.numbers for x in reversals), *others])
    gradients, sums = summed_gradients(bound, [x.gradient for x in reversals], numbers)
    norms, found = np.sqrt(sums[:, :3]).tolist(), []
    for i, (reversal, gradient) in enumerate(zip(reversals, gradients, strict=True)):
        (residual, norm, arrivals), error = norms[i], float(abs(sums[i, 3:]).max())
        found.append(Backward(reversal.next, gradient, residual, norm, error, arrivals))
    return found, [row[0] for row in norms[len(reversals) :]]


def _wrapped(last: Block) -> Block:
    """The state at the last point, moved to index 0."""
    recorder, owner = last._recorder, last._partition.owner
    first = last._blank(range(1))
    if len(last._var) and len(first._var):
        recorder.record(Clone(first._var, last._var))
    elif len(last._var):
        recorder.record(Send(recorder.channel, last._var, owner(0)))
    elif len(first._var):
        recorder.record(Recv(recorder.channel, first._var, owner(last.points[0])))
    return first
