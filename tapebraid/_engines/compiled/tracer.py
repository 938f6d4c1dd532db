"""The traces of one function in one solve.

Each new trace is compared with a plain call, and is kept for later solves.
"""

from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from tapebraid._compiler.frontend.divergence import agree
from tapebraid._compiler.frontend.refusals import DIFFERS, advice_on, reason_of, remembers
from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.locations import origin, shown
from tapebraid._compiler.ir.recording import TooLong, Untraceable
from tapebraid._compiler.schedule.cost import operations_run
from tapebraid._compiler.transforms.loops import UserLoop
from tapebraid._engines.compiled.python_numbers import beside
from tapebraid._engines.compiled.sweeps import CompileReport
from tapebraid._engines.compiled.tracing import Signature, Trace, trace
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.times import Times
from tapebraid._errors import AdjointError
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.space import Data

Key = tuple[int | None, float | None, int | None]
"""The level, the dt and the stride for which a trace holds; None is any."""

_MOST_KEPT, _KEPT_BYTES = 32, 2**26
_MOST_ON_NUMPY = 50_000
_need_dt: WeakSet[Any] = WeakSet()
"""Functions that have needed dt as a number, and are spared another attempt without."""


class _TrialCall(NamedTuple):
    state: Data
    times: Times
    p: Data


class Tracer:
    """`direct` is the kernel that calls the function. It is tried near the state `example`."""

    def __init__(self, direct: PythonKernel, example: Data, report: CompileReport) -> None:
        self._direct, self._example, self._report = direct, example, report
        self._space, self._target = direct.array_spaces()
        self.traces: dict[Key, Trace | None] = {}
        self._has_recalled = False
        self.has_differed = False
        """Whether a trace was refused for giving another result than the function."""
        self._raising = tuple(
            kind for kind, x in np.geterr().items() if x not in ("ignore", "warn")
        )

    def trace(self, times: Times, p: Data) -> Trace | None:
        """The trace that holds at `times`. It keeps dt a symbol, unless the function needs it."""
        level, dt = times.level, times.dt if isinstance(times.dt, float) else None
        for key in product((None, level), (None, dt), (None, times.stride)):
            if key in self.traces and ((made := self.traces[key]) is None or made.covers(times)):
                return made
        with self._report.timing(), np.errstate(all="ignore"):
            holds, made = self._recalled(times, p, dt)
        self.traces[holds] = made
        return made

    @property
    def takes_any_dt(self) -> bool:
        """Whether the traces so far keep dt as a symbol."""
        return all(dt is None for _, dt, _ in self.traces)

    def _recalled(self, times: Times, p: Data, dt: float | None) -> tuple[Key, Trace | None]:
        """The trace of an earlier solve if nothing that it read has changed, or else a new one."""
        parameters, kept = self._direct.parameters, self._direct.rules.traces
        types = self._space, self._target, parameters.space, *parameters.by_row
        slot = *types, getattr(self._direct.rules.call, "masks", ()), self._raising, times.level, dt
        if (old := kept.get(slot)) is not None:
            if old[1].covers(times) and old[1].premises.hold():
                self._has_recalled = True
                return old[0], old[1]
            kept.pop(slot, None)
        # The function is called first, so that it has filled its caches when it is traced.
        expected = self._called(call := _TrialCall(self.near(), times[:1], p))
        key, made = self._traced(call, expected, dt)
        if made is not None and expected is not None and made.premises.complete:
            size = sum(trace.nbytes for _, trace in [*kept.values()])
            if len(kept) >= _MOST_KEPT or size > _KEPT_BYTES:
                kept.clear()
            kept[slot] = key, made
        return key, made

    def _traced(
        self, call: _TrialCall, expected: Data | None, dt: float | None
    ) -> tuple[Key, Trace | None]:
        rules, parameters, level = self._direct.rules, self._direct.parameters, call.times.level
        spaces = self._space, self._target, parameters
        signature = Signature(rules, *spaces, call.times, self._raising)
        function = rules.source or rules.call
        for fixed in (dt,) if dt is None or function in _need_dt else (None, dt):
            try:
                made = trace(signature, fixed)
                fault = rules.audits.get(_identity(made))
                is_new = fault is None and expected is not None  # An audited trace needs no test.
                if fault or (is_new and not self._agrees(made, call, expected)):
                    if made.suspect is not None:
                        raise remembers(made.suspect)
                    self.has_differed = True
                    raise Untraceable((fault or DIFFERS) + advice_on(made.lookalikes))
                if fixed is not None:
                    with suppress(TypeError):  # not every callable has weak references
                        _need_dt.add(function)
                stride = None if made.points is None else made.points.stride
                return (None if made.any_level else level, fixed, stride), made
            except Exception as error:
                place = origin(error, function)
                reason = reason_of(error) + shown(place)
                cause = error
                if isinstance(error, TooLong):  # It would take as long again, and be no shorter.
                    break
        self.refuse(reason, level, cause if expected is not None else None)
        return (level, dt, None), None

    def refuse(self, reason: str, level: int, cause: Exception | None) -> None:
        """Note why there is no trace. With compile=True, raise an error from the `cause`.

        Without a `cause`, the function itself fails, and is left to raise its own error.
        """
        if (rules := self._direct.rules).compile and cause is not None:
            raise AdjointError(
                f"Cannot trace {rules.name}, as compile=True asks: {reason}"
            ) from cause
        self._report.refusals.setdefault(reason, level)

    def near(self) -> Data:
        """The state at which the function is tried."""
        return beside(self._space, self._example)

    def is_audited(self, made: Trace) -> bool:
        return _identity(made) in self._direct.rules.audits

    def note_audit(self, made: Trace, fault: str) -> None:
        """Keep the verdict with the function: another one with the same trace may be right.

        A trace of an earlier solve may only be out of date, and is made anew without a verdict.
        """
        rules = self._direct.rules
        if len(rules.audits) >= _MOST_KEPT:
            rules.audits.clear()
        rules.audits[_identity(made)] = fault
        if fault and self._has_recalled:
            del rules.audits[_identity(made)]
        if fault:
            rules.traces.clear()

    def _called(self, call: _TrialCall) -> Data | None:
        out = self._target.zeros(1)
        with suppress(Exception):
            self._direct.apply_batch(call.state, call.times, call.p, out)
            return out
        return None

    def _agrees(self, made: Trace, call: _TrialCall, expected: Any) -> bool:
        if _has_long_loops(made.program):  # It is left to the audit, which runs machine code.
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
            return made.suspect is None
        leaves = target.structure.leaves(target.export(expected), zeros=True)
        return agree(found, leaves, [*u, *p], space is target)


def _has_long_loops(program: Program) -> bool:
    """Whether NumPy might take far longer to run `program` than the function itself takes."""
    loops = [x.op for x in program.all_instructions() if isinstance(x.op, UserLoop)]
    return bool(loops) and (
        operations_run(program) > _MOST_ON_NUMPY or not all(x.is_bounded for x in loops)
    )


def _identity(made: Trace) -> tuple[Program, tuple[Unusual, ...]]:
    return made.program, made.lookalikes
