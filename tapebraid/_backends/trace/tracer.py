"""The traces of one function in one solve: made, held to the function itself, and kept."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.places import origin, shown
from tapebraid._backends.times import Times
from tapebraid._backends.trace.calls import DIFFERS, reason_of
from tapebraid._backends.trace.graph import Untraceable
from tapebraid._backends.trace.program import Program
from tapebraid._backends.trace.sweeps import Report
from tapebraid._backends.trace.tracing import Signature, Trace, agree, trace
from tapebraid._errors import AdjointError
from tapebraid._vectors.space import Data

Key = tuple[int | None, float | None]
"""The level and the dt for which a trace holds; None is any."""

_MOST_KEPT, _KEPT_BYTES = 32, 2**26
_need_dt: WeakSet[Any] = WeakSet()
"""Functions that have needed dt as a number, and are spared another attempt without."""


class _Call(NamedTuple):
    state: Data
    times: Times
    p: Data


class _Kept(NamedTuple):
    """A trace, with the call of the function itself that it was held to."""

    key: Key
    made: Trace
    call: _Call
    result: bytes

    @property
    def nbytes(self) -> int:
        arrays = (*self.made.constants, self.call.p)
        return self.made.premises.nbytes + sum(x.nbytes for x in arrays)


class Tracer:
    """`direct` calls the function. It is tried near the state `example`."""

    def __init__(self, direct: Kernel, example: Data, report: Report) -> None:
        self._direct, self._example, self._report = direct, example, report
        self._space, self._target = direct._arrays()
        self.traces: dict[Key, Trace | None] = {}

    def trace(self, times: Times, p: Data) -> Trace | None:
        """The trace that holds at `times`. It keeps dt a symbol, unless the function needs it."""
        level, dt = times.level, times.dt if isinstance(times.dt, float) else None
        for key in ((None, None), (None, dt), (level, None), (level, dt)):
            if key in self.traces:
                return self.traces[key]
        with self._report.timing(), np.errstate(all="ignore"):
            holds, made = self._recalled(times, p, dt)
        self.traces[holds] = made
        return made

    def _recalled(self, times: Times, p: Data, dt: float | None) -> tuple[Key, Trace | None]:
        """That of an earlier solve, if nothing that the function reads has changed."""
        parameters, kept = self._direct.parameters, self._direct.rules.traces
        slot = self._space, self._target, parameters.space, *parameters.by_row, times.level, dt
        if (old := kept.get(slot)) is not None:
            again = self._called(old.call)
            if again is not None and again.tobytes() == old.result and old.made.premises.hold():
                return old.key, old.made
            kept.pop(slot, None)
        # The function is called first, so that it has filled its caches when it is traced.
        expected = self._called(call := _Call(self.near(), times.first(), p))
        key, made = self._traced(call, expected, dt)
        if made is not None and expected is not None and made.premises.complete:
            if len(kept) >= _MOST_KEPT or sum(x.nbytes for x in [*kept.values()]) > _KEPT_BYTES:
                kept.clear()
            kept[slot] = _Kept(key, made, call, expected.tobytes())
        return key, made

    def _traced(
        self, call: _Call, expected: Data | None, dt: float | None
    ) -> tuple[Key, Trace | None]:
        rules, parameters, level = self._direct.rules, self._direct.parameters, call.times.level
        signature = Signature(rules, self._space, self._target, parameters, level, dt is not None)
        function = rules.source or rules.call
        for fixed in (dt,) if dt is None or function in _need_dt else (None, dt):
            try:
                made = trace(signature, fixed)
                if expected is not None and not self._agrees(made, call, expected):
                    raise Untraceable(DIFFERS)
                if fixed is not None:
                    with suppress(TypeError):  # not every callable has weak references
                        _need_dt.add(function)
                return (None if made.any_level else level, fixed), made
            except Exception as error:
                place = origin(error, function)
                reason = reason_of(error) + shown(place)
                cause = error
        if rules.compile and expected is not None:
            raise AdjointError(
                f"Cannot trace {rules.name}, as compile=True asks: {reason}"
            ) from cause
        self._report.refusals.setdefault(reason, level)
        return (level, dt), None

    def near(self) -> Data:
        """A state beside the example, at which no term vanishes by chance."""
        moved = self._space.jitter(self._example, np.zeros(1), 0.01)
        moved += (moved == 0) * 1e-3 * (2 + np.cos(np.arange(moved.size)))
        return moved

    def _called(self, call: _Call) -> Data | None:
        out = self._target.zeros(1)
        with suppress(Exception):
            self._direct._apply(call.state.astype(self._space.dtype), call.times, call.p, out)
            return out
        return None

    def _agrees(self, made: Trace, call: _Call, expected: Data) -> bool:
        known = _verified(made.program)
        if known and all(map(np.array_equal, known[0], made.constants)):
            return True
        space, target, parameters, times = (
            self._space,
            self._target,
            self._direct.parameters,
            call.times,
        )
        pairs = zip(space.leaves, space.views(call.state), strict=True)
        u = [x[0].astype(leaf.dtype) for leaf, x in pairs]
        p = parameters.space.structure.leaves(next(parameters.points(call.p, times.rows)))
        clock = times.t[0], np.ravel(times.dt)[0], times.index[0], times.t_next[0]
        *found, fault = made.program.run(
            [np.asarray(x)[..., None] for x in (*u, *p, *clock, *made.constants)]
        )
        if fault.any():
            return True
        leaves = target.structure.leaves(target.export(expected), zeros=True)
        if not agree(found, leaves, [*u, *p], space is target):
            return False
        known[:] = [made.constants] if sum(x.nbytes for x in made.constants) < 2**20 else []
        return True


@lru_cache(maxsize=64)
def _verified(program: Program) -> list[Sequence[Any]]:
    """The constants with which `program` last gave the function's own result."""
    return []
