"""The stages of a Chebyshev recurrence, as one call of the step after another.

They are written over the operations of a space, and so serve hand-written adjoints and opaque
states too.
"""

from collections.abc import Callable
from itertools import repeat

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.recurrence import Recurrence
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times, shifted
from tapebraid._vectors.space import Data

_RING = 3
"""A stage reads two states and writes a third. So a block with three places serves for all, if
state j is put in the place j modulo 3."""


class Stages:
    """All stages from the states `u`, which the constructor takes. Each is one batch.

    Derivatives need `keep`, which stores the state of every stage.
    """

    def __init__(
        self, fine: Kernel, stages: Recurrence, times: Times, u: Data, p: Data, keep: bool
    ) -> None:
        self._fine, self._times, self._p, self._count = fine, times, p, len(u)
        self._weights, self._offsets = stages.weights.tolist(), stages.offsets.tolist()
        path = self._path = fine.space.empty((len(stages) + 1 if keep else _RING) * len(u))
        path[: len(u)] = u
        step = self._stepper()
        for j in fine.channel.watch(range(len(stages))):
            step(j)
            self._mix(path, j)
        self.end = self._at(path, len(stages))

    def _at(self, path: Data, j: int) -> Data:
        first = j * self._count % len(path)
        return path[first : first + self._count]

    def _times_of(self, j: int) -> Times:
        return self._times.moved_to(shifted(self._times.index, self._offsets[j]))

    def _mix(self, path: Data, j: int) -> None:
        """Turn Φ(y_j), which is in the place of y_{j+1}, into y_{j+1}."""
        if (weight := self._weights[j]) != 1:
            space, y = self._fine.space, self._at(path, j + 1)
            space.assign(y, weight, y)
            space.accumulate(y, 1 - weight, self._at(path, j - 1))

    def _stepper(self) -> Callable[[int], None]:
        """A function of j that puts Φ(y_j) in the place of y_{j+1}."""
        fine, at, path = self._fine, self._at, self._path
        return lambda j: fine.apply(at(path, j), self._times_of(j), self._p, at(path, j + 1))

    def _reverser(self, bars: Data, p_bar: Data) -> Callable[[int], None]:
        """A function of j that adds (∂Φ/∂y_j)ᵀ ȳ_{j+1} to ȳ_j in `bars`, and so to `p_bar`."""
        fine, at, path = self._fine, self._at, self._path
        return lambda j: fine.vjp(
            at(path, j), self._times_of(j), self._p, at(bars, j + 1), at(bars, j), p_bar
        )

    def vjp(self, bar: Data, p_bar: Data) -> Data:
        """The cotangent of `u`, given that of `end`."""
        space, count = self._fine.space, len(self._weights)
        bars = space.zeros(_RING * self._count)
        self._at(bars, count)[...] = bar
        reverse = self._reverser(bars, p_bar)
        for j in self._fine.channel.watch(reversed(range(count))):
            if (weight := self._weights[j]) != 1:
                y_bar = self._at(bars, j + 1)
                space.assign(self._at(bars, j - 1), 1 - weight, y_bar)
                space.assign(y_bar, weight, y_bar)
            else:
                self._at(bars, j - 1)[...] = space.zeros(self._count)
            reverse(j)
        return self._at(bars, 0)

    def jvp(self, du: Data, dp: Data) -> Data:
        """The tangent of `end`."""
        fine, at, dots = self._fine, self._at, self._fine.space.zeros(len(self._path))
        dots[: len(du)] = du
        for j in range(len(self._weights)):
            fine.jvp(
                at(self._path, j), self._times_of(j), self._p, at(dots, j), dp, at(dots, j + 1)
            )
            self._mix(dots, j)
        return at(dots, len(self._weights))


class StagesOfOne(Stages):
    """For one state and a function of single points, which is called with as little ado as a
    sequential sweep calls it.
    """

    _fine: PythonKernel

    def _stepper(self) -> Callable[[int], None]:
        fine, first, offsets = self._fine, self._times.index[0], self._offsets
        times, parameters = self._times.along(offsets[-1] + 1), fine.parameters
        self._indices = [first + offset for offset in offsets]
        dts = repeat(times.dt) if isinstance(times.dt, float) else times.dt[offsets].tolist()
        fields = times.t[offsets].tolist(), dts, self._indices, times.t_next[offsets].tolist()
        self._ats = [
            TimePoint(t, dt, i, t_next=end) for t, dt, i, end in zip(*fields, strict=False)
        ]
        self._qs = [parameters.whole(self._p)] * len(offsets)
        if any(parameters.by_row):
            self._qs = [next(parameters.points(self._p, range(i, i + 1))) for i in self._indices]
        self._get, put, _ = fine.space.cursor(self._path)
        call, get, qs, ats = fine.rules.call, self._get, self._qs, self._ats
        places = len(self._path)
        return lambda j: put((j + 1) % places, call(get(j % places), qs[j], ats[j]))

    def _reverser(self, bars: Data, p_bar: Data) -> Callable[[int], None]:
        fine, (get_bar, _, add) = self._fine, self._fine.space.cursor(bars)
        add_p = fine.parameters.adder(p_bar)

        def reverse(j: int) -> None:
            y_bar, q_bar = fine.point_adjoint(
                self._get(j), self._qs[j], self._ats[j], get_bar((j + 1) % _RING)
            )
            add(j % _RING, y_bar)
            if q_bar is not None:
                add_p(self._indices[j], q_bar)

        return reverse
