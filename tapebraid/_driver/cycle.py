"""One iteration of a method on its own tape, and the adjoint iteration that this tape defines."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tapebraid._driver.scheme import Scheme
from tapebraid._errors import NonFiniteError
from tapebraid._grid.block import Block
from tapebraid._grid.trajectory import Trajectory
from tapebraid._tape.linear import Clone, Recv, Send
from tapebraid._tape.recorder import Derivatives, Ref, Sketch
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data


@dataclass
class Forward:
    """What an iteration found. Blocks are this rank's part; numbers are global."""

    next: Data
    """H(u)"""
    measured: Data
    """The C-points of the trajectory to which all the rest belongs."""
    states: Trajectory
    final: Data
    objective: float
    residual: float
    norm: float
    change: float
    """‖H(u) - u‖, which estimates the error of u."""
    exact: bool = False
    """Whether each entry of the residual is no more than the round-off of its steps."""


@dataclass
class Backward:
    """What an adjoint iteration found."""

    next: Data
    """∇J + Hᵀ ū"""
    grad: Data
    grad_u0: Data
    residual: float
    norm: float
    objective_error: float
    """The adjoint-weighted residual: to first order, the error of J."""
    exact: bool = False
    """Whether each entry of the adjoint has changed by no more than round-off."""
    drifts: bool = True
    """Whether the changes might add up to more than the round-off of a whole trajectory."""

    @property
    def lean(self) -> "Backward":
        """Without its iterate, to be compared with later."""
        return replace(self, next=self.next[:0].copy(), grad_u0=self.grad_u0.copy())


class Cycle:
    """Runs the method once from `x`. `backward` then plays the tape, any number of times.

    Without `estimates`, the fields `change` and `objective_error` are 0, which saves a block.
    Nothing is `exact` unless the round-off of all intervals together is well within `rtol`.
    """

    def __init__(
        self,
        scheme: Scheme,
        x: Data,
        *,
        recording: bool,
        estimates: bool = True,
        rtol: float = 0.0,
        last_change: float = math.inf,
    ) -> None:
        setup, space = scheme.setup, scheme.setup.space
        grid, u = scheme.open(scheme.points, x, recording=recording)
        measurement = grid._measurement
        out = scheme.checked(grid, scheme.method.iterate(grid, u[:]), "iterate")
        if measurement.start is None:
            grid.measure(out)
        measured = measurement.start
        assert measured is not None
        first = u[:1]
        if setup.problem.periodic:
            first = _wrapped(measurement.final)
            unchanged = len(out) == 1 and out._var.ref.slot is measured._var.ref.slot
            out = (first if unchanged else _wrapped(grid.sweep(out[-1:])[-1:])).merge(out[1:])
        self.scheme, self.recorder = scheme, u._recorder
        self.recorder.open = False
        self.u, self.p, self.out = u._var.ref, grid._p.ref, out._var.ref
        self.measurement, self._arrivals = measurement, measurement.arrivals._var.ref

        r = space.combine((1, measurement.arrivals._var.data), (-1, measured[1:]._var.data))
        del measurement.arrivals
        r0 = space.combine((1, first._var.data), (-1, measured[:1]._var.data))
        following, data = scheme.iterate_from(out._var.data), measured._var.data
        del out
        self._residual: Data | None = r if estimates and recording else None
        self._x = x[:0] if self._residual is None else x
        self.total, *squares = setup.channel.sum(
            measurement.total.data[0, 0],
            space.dot(r, r) + space.dot(r0, r0),
            space.dot(data, data),
            space.gap(following, x) if estimates else 0.0,
        )
        if not math.isfinite(self.total):
            raise NonFiniteError("The sum of the objective overflows. Scale the objective down.")
        residual, norm, moved = map(math.sqrt, squares)
        self.forward = Forward(
            following,
            data,
            measurement.states,
            measurement.final._var.data,
            setup.objective(self.total),
            residual,
            norm,
            moved,
        )
        self._last: tuple[Data, Data] | None = None
        self._adjoint: Data | None = None
        """That of the arrivals, which is the adjoint of the time integration itself."""
        round_off, points = setup.round_off, scheme.points
        most = rtol / 10 / len(points)
        share = min(round_off.interval(points.step), most)
        # Where the coarse steps are known to be good, `foreseen` vouches for a little more.
        self._share = most if scheme.smooth else share
        # If the change is larger, residuals add up or are magnified: round-off alone does less.
        is_calm = last_change <= 1e3 * round_off.whole * norm
        is_at_rest = rtol > 0 and moved <= (round_off.whole if is_calm else round_off.likely) * norm
        if is_at_rest and not (scheme.exact or setup.problem.periodic):
            self.forward.exact = self._is_within(share, r, residual, data, norm)

    def _is_within(
        self, share: float, error: Data, norm: float, values: Data, their_norm: float
    ) -> bool:
        """Whether no entry of `error` is more than this share of its values. Collective."""
        scheme, space = self.scheme, self.scheme.setup.space
        if not (norm <= share * their_norm < math.inf and isinstance(space, ArraySpace)):
            return False
        error, values = (
            np.concatenate([space.zeros(len(scheme.own) - len(x)), x]) for x in (error, values)
        )
        stretches = scheme.stretches
        return stretches.scale(values, math.inf)[0].worst(stretches.table(error)) <= share

    def sketch(self, sketch: Sketch) -> Data:
        """A guess at what `backward` would give from zero."""
        total_bar, _ = self.scheme.setup.objective_bars(self.total)
        return self._roughly(sketch, self.measurement.total.ref, total_bar).view(self.u)

    def foreseen(self, now: Backward, margin: float) -> Backward:
        """The next gradient, by the coarse sweep alone, with its change magnified by `margin`."""
        assert self._last is not None
        space, fixed = self.scheme.setup.space, self.scheme.fixed
        step = space.combine((margin, now.next[fixed:]), (-margin, self._last[0][fixed:]))
        bars = self._roughly(None, self.out._replace(rows=self.out.rows[fixed:]), step)
        _, grad, grad_u0 = self._summed([], bars.view(self.p), bars.view(self.u)[:fixed], now.grad)
        return replace(now, grad=grad, grad_u0=space.combine((1, now.grad_u0), (1, grad_u0)))

    def _roughly(self, sketch: Sketch | None, seeded: Ref, seed: Data) -> Derivatives:
        bars = Derivatives(self.scheme.setup.channel)
        bars.rough, bars.sketch = True, sketch
        bars.add(seeded, 1, seed)
        self.recorder.reverse(bars, {self.u.slot, self.p.slot})
        return bars

    def backward(self, x_bar: Data) -> Backward:
        """One adjoint iteration from `x_bar`.

        It is affine in `x_bar`, so after the first, only the difference from the last goes down
        the tape, and the objective need not be differentiated again.
        """
        scheme, setup = self.scheme, self.scheme.setup
        space, free = setup.space, slice(scheme.fixed, None)
        bars = Derivatives(setup.channel)
        seed = self.out._replace(rows=self.out.rows[free])
        if self._last is None:
            # From zero, only the objective's path is alive, and the coarse levels are skipped.
            if x_bar.dtype == object or x_bar[free].any():
                bars.add(seed, 1, x_bar[free])
            total_bar, self._direct = setup.objective_bars(self.total)
            bars.add(self.measurement.total.ref, 1, total_bar)
            self._p_bar, self._weighted, before = setup.p_space.zeros(1), 0.0, None
        else:
            bars.start(seed, [(1, x_bar[free]), (-1, self._last[0][free])])
            before, self._last = self._last[1], None
        weighed = [] if self._residual is None else [self._arrivals.slot]
        self.recorder.reverse(bars, {self.u.slot, self.p.slot, *weighed})

        u_bar = bars.view(self.u)
        if self._residual is not None:
            part = bars.view(self._arrivals)
            self._weighted += space.dot(part, self._residual)
            if self.forward.exact:
                self._adjoint = part if self._adjoint is None else self._adjoint + part
            bars.release(self._arrivals.slot)
        self._p_bar = self._p_bar + bars.view(self.p)
        if before is not None:
            space.accumulate(u_bar, 1, before)
        self._last = (x_bar, u_bar)
        return self._reduce(x_bar[free], u_bar[free], u_bar[: scheme.fixed])

    def _reduce(self, old: Data, new: Data, u0_bar: Data) -> Backward:
        setup, space = self.scheme.setup, self.scheme.setup.space
        free, by_change = slice(self.scheme.fixed, None), 0.0
        if self._residual is not None:
            by_change = space.gap(self.forward.next[free], self._x[free], new)
        whole = 0.0 if self._adjoint is None else space.dot(self._adjoint, self._adjoint)
        sums = [space.gap(new, old), space.dot(new, new), whole, by_change, self._weighted]
        totals, grad, grad_u0 = self._summed(sums, self._p_bar, u0_bar, self._direct)
        assert self._last is not None
        residual, norm, whole = np.sqrt(totals[:3]).tolist()
        exact = self._adjoint is not None and self._is_within(
            self._share, space.combine((1, new), (-1, old)), residual, self._adjoint, whole
        )
        drifts = residual > setup.round_off.drift(self.scheme.points.step) * whole
        weighted = float(abs(totals[3:]).max())
        return Backward(self._last[1], grad, grad_u0, residual, norm, weighted, exact, drifts)

    def _summed(
        self, numbers: list[float], p_bar: Data, u0_bar: Data, shared: Data
    ) -> tuple[Data, Data, Data]:
        """The ranks' `numbers` and their parts of both gradients, in one exchange."""
        setup, space = self.scheme.setup, self.scheme.setup.space
        parts: tuple[Any, ...] = (np.array(numbers), p_bar, [space.pack(u0_bar)] * len(u0_bar))
        totals, p_bar, first = setup.channel.allreduce(
            parts, lambda a, b: tuple(x + y for x, y in zip(a, b, strict=True))
        )
        grad, grad_u0 = p_bar + shared, space.unpack(first[0]) if first else space.zeros(1)
        try:
            setup.add_initial_bar(grad_u0, grad)
        except NonFiniteError as error:
            if space.first_non_finite(grad_u0) is None:
                raise
            raise NonFiniteError(
                "J has no finite slope in the initial state, as under a root at zero, and that "
                "slope reaches p through u0(p). Start away from that state. If the entries in "
                "question are constants, write them so: np.array([p, 0.0]), not p * [1, 0]."
            ) from error
        return totals, grad, grad_u0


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
