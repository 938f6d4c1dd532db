"""The lowering to machine code: when it is possible, and how it is called."""

import ctypes
import math
import struct
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._backends.trace.bodies import Body
from tapebraid._backends.trace.jobs import Done, Job
from tapebraid._backends.trace.llvm import jit
from tapebraid._backends.trace.llvm.emit import FAILED
from tapebraid._backends.trace.llvm.expand import Call, expand
from tapebraid._backends.trace.llvm.fusion import unrolled, unrolling_limit
from tapebraid._backends.trace.llvm.pace import Pace, pace
from tapebraid._backends.trace.llvm.sweep import POINTERS, Sweep
from tapebraid._backends.trace.program import Literal, Program
from tapebraid._vectors.memory import aligned_bytes

_APART = 128
_BEST_UNROLLED = 1500
_MOST_OPTIMISED = 6000
_MOST_UNROLLED = 40_000
_MOST_ENTRIES = 4 * 10**7
"""Summed over all operations: finding the runs of the loops takes time in proportion."""
_MOST_IN_LANES = 2048
"""Beyond this size, the lanes of a state no longer fit in the cache."""


class Plan:
    """What a body would become, which is known before it is compiled."""

    def __init__(self, body: Body) -> None:
        self.body = body

    @cached_property
    def program(self) -> Program:
        return expand(self.body.program)

    @cached_property
    def limit(self) -> int:
        return unrolling_limit(self.program, _BEST_UNROLLED)

    @cached_property
    def obstacle(self) -> str | None:
        """Why it is not compiled."""
        if len(self.body.program.body) > _MOST_UNROLLED or self.instructions > _MOST_UNROLLED:
            return "it has too many operations to compile in a few seconds"
        lines = _all_lines(self.program)
        if sum(math.prod(line.shape) for line in lines) > _MOST_ENTRIES:
            return "its arrays are too large to compile in a few seconds"
        literals = (line.op.value.array for line in lines if isinstance(line.op, Literal))
        if not all(map(_is_exact, literals)):
            return "it has integers beyond 2**53"
        return None

    @cached_property
    def instructions(self) -> int:
        return unrolled(self.program, self.limit)

    @cached_property
    def pace(self) -> Pace:
        return pace(self.program, self.limit)

    @cached_property
    def calls_back(self) -> bool:
        return any(isinstance(line.op, Call) for line in _all_lines(self.program))

    @cached_property
    def lanes(self) -> int:
        """Several registers' worth, to hide their latency; 1 if a state is too large for that."""
        sizes = [math.prod(shape) for shape, _ in self.program.results]
        if max(sizes) > _MOST_IN_LANES:
            return 1
        return min(jit.register_width() * (4 if self.pace.operations < 400 else 2), 16)


def _all_lines(program: Program) -> list[Any]:
    inner = [getattr(line.op, "body", None) for line in program.body]
    return [*program.body, *(line for p in inner if p is not None for line in _all_lines(p))]


def _is_exact(x: Any) -> bool:
    return x.dtype.kind not in "iu" or not x.size or max(-int(x.min()), int(x.max())) < 2**53


class _Caller(threading.local):
    """What a call back needs to know of the run that this thread is in."""

    serve: Any


_caller = _Caller()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)(lambda number: _caller.serve(number))


def _doubles(count: int) -> Any:
    """On cache lines of their own, or threads that write to their neighbours would stall."""
    return aligned_bytes(8 * count + 2 * _APART)[_APART:-_APART].view(float)


class Compiled:
    name = "llvm"

    def __init__(self, plan: Plan, lanes: int) -> None:
        self._body, self.lanes = plan.body, lanes
        sweep = Sweep(plan.body, plan.program, lanes, 2 * jit.register_width(), plan.limit)
        thorough = plan.instructions <= _MOST_OPTIMISED
        self._code = jit.Code(sweep.text, "sweep", len(POINTERS), thorough=thorough)
        self._pools = sweep.pools.joined("%runs", np.int32), sweep.pools.joined("%constants", float)
        self._fixed = [
            *(x.ctypes.data for x in self._pools),
            ctypes.cast(_CALLBACK, ctypes.c_void_p),
        ]
        self._sizes, self._calls, self._sum_size = sweep.sizes, sweep.calls, sweep.sum_size
        self._arenas: list[Any] = []
        """Those that no thread is using."""

    def bind(self, invariants: Sequence[Any]) -> Any:
        parts = [y for x in invariants for y in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
        numbers = [x if x.dtype.hasobject else np.ascontiguousarray(x, float) for x in parts]
        for x, number in zip(parts, numbers, strict=True):
            if not _is_exact(x):
                number[abs(number) >= 2**53] = np.nan  # which leaves the step to NumPy
        return parts, numbers, [x.ctypes.data for x in numbers]

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done:
        body, k, lanes = self._body, len(job.indices), self.lanes
        if not body.backwards:
            stack = (
                _doubles(-(-k // lanes) * lanes * job.steps * body.saved_size) if stack else None
            )
        sums = _doubles(2 * self._sum_size * lanes).reshape(2, self._sum_size, lanes)
        sums.fill(0)
        tables = list(map(np.zeros, body.tables))
        seeds = np.array([seed])
        numbers = [0, k, job.steps, job.indices.start, job.indices.step, job.stride]
        numbers += [0 if stack is None else stack.ctypes.data, sums.ctypes.data]
        for x in job[3:]:
            numbers += (
                (0, 0, 0) if x is None else (x.ctypes.data, x.strides[0] // 8, x.strides[-2] // 8)
            )
        numbers += [*(x.ctypes.data for x in (*tables, seeds)), *bound[2]]
        frame = ctypes.create_string_buffer(struct.pack(f"{len(numbers)}q", *numbers))
        try:
            memory = self._arenas.pop()
        except IndexError:
            memory = {"%arena": _doubles(self._sizes[0]), "%uniform": _doubles(self._sizes[1])}
            for arena in memory.values():
                arena.fill(0)
        errors: list[BaseException] = []
        if self._calls:
            _caller.serve = lambda n: self._serve(n, memory, [seeds, *bound[0]], frame, errors)
        status = self._code.call(frame, *(x.ctypes.data for x in memory.values()), *self._fixed)
        _caller.serve = None
        self._arenas.append(memory)
        if status == FAILED:  # an interrupt may strike before a call back can catch it
            raise errors[0] if errors else KeyboardInterrupt
        flat = sums[0].sum(-1) + sums[1, :, : k % lanes].sum(-1)
        return Done(not status, self._unpacked(flat) + tables, stack)

    def _unpacked(self, flat: Any) -> list[Any]:
        body, found = self._body, []
        for shape, dtype in body.program.results[1 + body.saved :][: body.sums]:
            size, count = math.prod(shape), 1 + (dtype.kind == "c")
            parts, flat = flat[: count * size].reshape(count, *shape), flat[count * size :]
            found.append(parts[0] if count == 1 else parts[0] + 1j * parts[1])
        return found

    def _serve(self, number: int, memory: Any, invariants: Any, frame: Any, errors: Any) -> None:
        def view(buffer: Any, shape: Any, width: int) -> Any:
            if buffer.origin is not None:
                return invariants[buffer.origin].reshape((*shape, 1))
            first = buffer.offset * width
            return memory[buffer.base][first : first + math.prod(shape) * width].reshape(
                (*shape, width)
            )

        try:
            op, args, results = self._calls[number]
            for place, x in zip(results, op.evaluate(*[view(*arg) for arg in args]), strict=True):
                view(*place)[...] = x
            frame[0] = 1
        except BaseException as error:
            errors.append(error)
