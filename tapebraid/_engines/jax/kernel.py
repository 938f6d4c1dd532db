"""A JAX function run on blocks: batches through vmap, and sweeps as one compiled loop."""

import math
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._engines.jax import loops
from tapebraid._engines.jax.cache import Program, programs_of
from tapebraid._engines.jax.point import Arguments, PointFunction
from tapebraid._engines.jax.precision import compiling, warn_of_rounded
from tapebraid._engines.jax.refusals import explained
from tapebraid._engines.jax.staging import Stage, cut
from tapebraid._engines.kernel import BATCH_BYTES, BATCH_POINTS, Kernel, Prices
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import OneTime, Times, as_slice
from tapebraid._errors import NoTangentError
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space

WORKSPACE_BYTES = 2**24
"""The most that a batch may need for any one intermediate array, such as a Jacobian."""
PATIENCE = 0.25
"""Seconds that a sweep should run at most, before Python looks for interrupts and failures."""
_DERIVATIVES = (loops.adjoints, loops.sweep_adjoint, loops.tangents)


class JaxKernel(PythonKernel):
    """Traces the function once for each level, and finds or compiles the programs for that trace.

    What comes with a hand-written derivative need not be written in JAX. If it cannot be traced,
    it is called point by point on NumPy arrays, as in the base class.
    """

    pays_per_batch = True

    def __init__(
        self, rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
    ) -> None:
        super().__init__(rules, space, target, parameters, channel)
        pairs = zip(parameters.space.leaves, parameters.by_row, strict=True)
        row_bytes = sum(8 * math.prod(leaf.shape[1:]) for leaf, by_row in pairs if by_row)
        point_bytes = max(space.nbytes, target.nbytes, row_bytes, 1)
        size = min(max(BATCH_BYTES // point_bytes, 1), BATCH_POINTS)
        self.batch_points = (
            size - size % 16 if size > 64 else size
        )  # so that each batch starts aligned
        self._programs = programs_of(rules.call if rules.source is None else rules.source)
        self._points_by_time: dict[Hashable, tuple[Times, PointFunction | None]] = {}
        self._ready: dict[Hashable, Program] = {}
        self._most: dict[PointFunction, int] = {}
        self._pace: dict[Hashable, int] = {}
        self._stage = Stage()

    @property
    def stateless(self) -> bool:
        return True

    @property
    def engine(self) -> str:
        return "jax"

    def prices(self, times: Times, p: Data, objective: Kernel | None) -> Prices:
        entries = 5e-10 * self.space.nbytes
        return Prices(
            (3e-7 + entries, 7e-7 + 2 * entries), (3e-8 + entries, 9e-8 + 3 * entries), 2e-4
        )

    # One batch

    def apply_batch(self, u: Data, times: Times, p: Data, out: Data) -> None:
        point = self._point("call", times)
        if point is None:
            return super().apply_batch(u, times, p, out)
        for part, size in self._padded(point, len(u)):
            x = self._arguments(point, size, u[part], times[part], p)
            out[part] = _rows(self._run(loops.values, point, part, x), part)

    def _vjp_batch(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        point = self._point("adjoint" if self.rules.hand_adjoint else "call", times)
        if point is None:
            return super()._vjp_batch(u, times, p, bar, u_bar, p_bar, add)
        for part, size in self._padded(point, len(u)):
            x = self._arguments(point, size, u[part], times[part], p)
            x = x._replace(dot=self._stage.put("bar", bar[part], size, bar.dtype, 0))
            x_bar, shares = self._run(loops.adjoints, point, part, x)
            shares = [
                (i, _rows(share, part) if self.parameters.by_row[i] else np.asarray(share))
                for i, share in enumerate(shares)
                if share is not None
            ]
            padded = part.stop - part.start < size
            if padded and not all(np.isfinite(share).all() for _, share in shares):
                # A custom rule may fail on the padding's bar of zero. Single points have none.
                for one in (slice(i, i + 1) for i in range(part.start, part.stop)):
                    self._vjp_batch(u[one], times[one], p, bar[one], u_bar[one], p_bar, add)
                continue
            store = self.space.accumulate if add else self.space.assign
            store(u_bar[part], 1, _rows(x_bar, part))
            views = self._leaves(p_bar, times[part]) if shares else []
            for i, share in shares:
                views[i] += share

    def _jvp_batch(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        rules, point, loop = self.rules, None, loops.values
        if rules.hand_tangent:
            point = self._point("tangent", times)
        elif not rules.hand_adjoint:
            point, loop = self._point("call", times), loops.tangents
        if point is None:
            return super()._jvp_batch(u, times, p, du, dp, out)
        for part, size in self._padded(point, len(u)):
            x = self._arguments(point, size, u[part], times[part], p)
            used = point.used.dp if rules.hand_tangent else point.used.p
            x = x._replace(
                dot=self._stage.put("du", du[part], size, du.dtype, 0),
                dp=self._parameters("dp", used, size, dp, times[part]),
            )
            try:
                out[part] += _rows(self._run(loop, point, part, x), part)
            except NoTangentError:
                super()._jvp_batch(u[part], times[part], p, du[part], dp, out[part])

    def _scan(self, u: Data, times: Times, p: Data) -> None:
        point = self._point("call", times)
        if point is None:
            return super()._scan(u, times, p)
        size = (
            self.batch_points
        )  # a sweep stops at the last point, so its padding costs only a copy
        for part in self._paced((point, "forwards"), len(times)):
            later = u[part.start + 1 : part.stop + 1]
            x = self._arguments(point, size, later, times[part], p, pad=False)
            later[...] = _rows(self._run(loops.sweep, point, part, x, u[part.start]), part)

    def _scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        point = self._point("adjoint" if self.rules.hand_adjoint else "call", times)
        if point is None:
            return super()._scan_vjp(u, times, p, u_bar, p_bar)
        count, size, by_row = len(times), self.batch_points, self.parameters.by_row
        wanted = point.used.p
        if self.rules.hand_adjoint:
            wanted = [i in point.bar_leaves for i in range(len(by_row))]
        for done in self._paced((point, "backwards"), count):
            part = slice(count - done.stop, count - done.start)
            x = self._arguments(point, size, u[part], times[part], p, pad=False)
            x = x._replace(dot=self._stage.put("bar", u_bar[part], size, u_bar.dtype))
            views = self._leaves(p_bar, times[part])
            sums: list[Any] = [
                self._stage.put(("p_bar", i), view, size, view.dtype) if by_row[i] else view
                for i, view in enumerate(views)
            ]
            sums = [total if want else None for total, want in zip(sums, wanted, strict=True)]
            x_bar, sums = self._run(loops.sweep_adjoint, point, part, x, u_bar[part.stop], sums)
            u_bar[part] = _rows(x_bar, part)
            for view, total, has_rows in zip(views, sums, by_row, strict=True):
                if total is not None:
                    view[...] = _rows(total, part) if has_rows else total

    # Traces and programs

    def _point(self, kind: str, times: Times) -> PointFunction | None:
        """The trace that holds for `times`; None if the function is to be called plainly."""
        # On a user's tape, each call is traced: data may have changed since the last.
        dt = times.dt if isinstance(times.dt, float) else None
        key = (kind, id(times)) if isinstance(times, OneTime) else (kind, times.level, dt)
        if key not in self._points_by_time:
            self._points_by_time[key] = times, self._trace(kind, times)
        return self._points_by_time[key][1]

    def _trace(self, kind: str, times: Times) -> PointFunction | None:
        rules, space, target = self.rules, self.space, self.target
        if not (isinstance(space, ArraySpace) and isinstance(target, ArraySpace)):
            return None
        function = rules.call if kind == "call" else getattr(rules, f"hand_{kind}")
        earlier = next(reversed(self._most), None)
        try:
            with explained(rules.name):
                point = PointFunction(
                    function, kind, space, target, self.parameters, times, earlier
                )
        except Exception:
            if kind == "call" and rules.hand_adjoint is None:
                raise
            return None  # if the fault is not the tracing, the plain call shows it
        if max(space.eps, target.eps, self.parameters.space.eps) < 1e-10:
            warn_of_rounded(point.trace.captured, rules.name)
        self._most[point] = max(
            min(self.batch_points, WORKSPACE_BYTES // max(point.widest(), 1)), 1
        )
        return point

    def _run(
        self, loop: Callable[..., Any], point: PointFunction, part: slice, x: Arguments, *more: Any
    ) -> Any:
        arguments = (point.trace.constants, np.int64(part.stop - part.start), x, *more)
        program = self._ready.get((loop, point, len(x.u)))
        if program is None:
            function, rules_key = partial(loop, point), None
            with explained(self.rules.name):
                if loop in _DERIVATIVES and point.varies.dot is None:
                    rules_key = point.trace.rules_key(function, *arguments[1:])
                key = (loop, len(x.u), point.key, rules_key)
                program = self._programs.get(key, function, arguments)
            self._ready[loop, point, len(x.u)] = program
        return program(*arguments)

    # Cutting and staging

    def batches(self, count: int, *, backwards: bool = False) -> Iterable[slice]:
        """Full batches and a rest, so that little is padded."""
        starts = range(0, count, self.batch_points)[:: -1 if backwards else 1]
        return (slice(i, min(i + self.batch_points, count)) for i in starts)

    def _padded(self, point: PointFunction, count: int) -> Iterable[tuple[slice, int]]:
        return self.channel.watch(cut(count, self._most[point]))

    def _paced(self, key: Hashable, count: int) -> Iterator[slice]:
        """Cut a sweep into runs that take about `PATIENCE` at most."""
        start = 0
        for _ in self.channel.watch(range(count)):
            pace = self._pace.get(key, 4)
            stop, began = min(start + pace, count), time.perf_counter()
            yield slice(start, stop)
            fits = (stop - start) * PATIENCE / (time.perf_counter() - began + 1e-9)
            self._pace[key] = int(max(min(fits, 64 * pace, self.batch_points), 1))
            if (start := stop) == count:
                return

    def _arguments(
        self, point: PointFunction, size: int, u: Data, times: Times, p: Data, *, pad: bool = True
    ) -> Arguments:
        """Padding repeats the last point, so it is as harmless to the function as that is."""
        put, (uses_t, uses_dt, uses_index, uses_next) = self._stage.put, point.used.clock
        clock: list[Any] = [None] * 4
        if uses_t:
            clock[0] = put("t", times.t, size, float, times.t[-1])
        if uses_dt:
            clock[1] = put("dt", times.dt, size, float, times.dt[-1])
        if uses_index:
            index = np.arange(times.index.start, times.index.stop, times.index.step)
            clock[2] = put("index", index, size, np.int64, index[-1])
        if uses_next:
            clock[3] = put("t_next", times.t_next, size, float, times.t_next[-1])
        states = put("u", u, size, u.dtype, u[-1] if pad else None)
        return Arguments(states, clock, self._parameters("p", point.used.p, size, p, times))

    def _parameters(self, name: str, used: Any, size: int, p: Data, times: Times) -> list[Any]:
        if not any(used):
            return [None] * len(used)
        arrays: list[Any] = []
        for i, view in enumerate(self._leaves(p, times)):
            dtype = self.parameters.space.leaves[i].dtype
            if not used[i]:
                arrays.append(None)
            elif self.parameters.by_row[i]:
                arrays.append(self._stage.put((name, i), view, size, dtype, view[-1]))
            else:
                arrays.append(view.astype(dtype, copy=False))
        return arrays

    def _leaves(self, p: Data, times: Times) -> list[Data]:
        """Views of the shared leaves of p, and of these points' rows of the per-step ones."""
        pairs = zip(self.parameters.space.views(p), self.parameters.by_row, strict=True)
        return [v[0, as_slice(times.rows)] if by_row else v[0, ...] for v, by_row in pairs]

    @contextmanager
    def running(self, operation: str, u: Data, times: Times, steps: int = 1) -> Iterator[None]:
        with compiling(), super().running(operation, u, times, steps):
            yield


def _rows(array: Any, part: slice) -> Data:
    """The rows of a result that are not padding. This waits for the program."""
    return np.asarray(array)[: part.stop - part.start]
