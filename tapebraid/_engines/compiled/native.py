"""The lowering to machine code: when it is possible, and how it is called."""

import ctypes
import math
import struct
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.llvm import jit
from tapebraid._compiler.llvm.emit import FAILED
from tapebraid._compiler.llvm.expand import expand
from tapebraid._compiler.llvm.integers import to_carriers
from tapebraid._compiler.llvm.loops import TAPE_FULL
from tapebraid._compiler.primitives.callback import NumpyCallback
from tapebraid._compiler.runtime.frames import frame_bytes, with_room
from tapebraid._compiler.runtime.interrupts import Poll
from tapebraid._compiler.schedule.cost import (
    CycleCounts,
    is_too_large,
    pace,
    unrolled,
    unrolling_limit,
)
from tapebraid._engines.budget import longer_tape, tape_bytes
from tapebraid._engines.compiled.bodies import Body
from tapebraid._engines.compiled.emitter import POINTERS, SUM_NOT_FINITE, SweepEmitter
from tapebraid._engines.compiled.jobs import NUMERICAL, Done, Job
from tapebraid._vectors.memory import address, aligned_bytes

_APART = 128
"""Bytes between the scratch arrays of different threads."""
_FIRST_TAPE_BYTES, _MOST_KEPT_TAPE = 2**20, 2**26
"""The tape for a step's loops starts with the first size. Beyond the second, each run frees it."""

_BEST_UNROLLED = 1500
_MOST_OPTIMISED = 6000
_MOST_UNROLLED = 40_000
"""Counts of instructions: up to which small arrays are unrolled, up to which LLVM optimises
thoroughly, and up to which a body is compiled at all."""
_TOO_LARGE = "its arrays are too large to compile in a few seconds"
_MOST_IN_LANES = 2048
"""Beyond this size, the lanes of a state no longer fit in the cache."""


class NativePlan:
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
        # The body is looked at first, for even its expansion takes time in proportion to its size.
        if is_too_large(self.body.program):
            return _TOO_LARGE
        if len(self.body.program.body) > _MOST_UNROLLED or self.instructions > _MOST_UNROLLED:
            return "it has too many operations to compile in a few seconds"
        if is_too_large(self.program):
            return _TOO_LARGE
        return None

    @cached_property
    def instructions(self) -> int:
        return unrolled(self.program, self.limit)

    @cached_property
    def pace(self) -> CycleCounts:
        return pace(self.program, self.limit)

    @cached_property
    def calls_back(self) -> bool:
        return any(isinstance(line.op, NumpyCallback) for line in self.program.all_instructions())

    @cached_property
    def lanes(self) -> int:
        """How many chains to step at once: several SIMD registers' worth, to hide their latency."""
        sizes = [math.prod(shape) for shape, _ in self.program.results]
        if max(sizes) > _MOST_IN_LANES:
            return 1
        return min(jit.register_width() * (4 if self.pace.operations < 400 else 2), 16)


class _Caller(threading.local):
    """What a call back needs to know of the run that this thread is in."""

    serve: Any


_caller = _Caller()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)(lambda number: _caller.serve(number))


def _doubles(count: int) -> Any:
    """An array with cache lines of its own, so that threads do not stall on false sharing."""
    return aligned_bytes(8 * count + 2 * _APART)[_APART:-_APART].view(float)


class _Workspace:
    """The scratch memory of one run. It is reused, since a run can be as short as microseconds."""

    def __init__(self, sizes: tuple[int, int], sums: int, fields: int) -> None:
        self.memory = {"%arena": _doubles(sizes[0]), "%uniform": _doubles(sizes[1])}
        for arena in self.memory.values():
            arena.fill(0)
        self.sums, self.seed, self.frame = _doubles(sums), np.zeros(1), np.zeros(fields, np.int64)
        self.sums_at, self.seed_at = self.sums.ctypes.data, self.seed.ctypes.data
        self.pointers = [x.ctypes.data for x in (self.frame, *self.memory.values())]
        self.tape = np.empty(0)

    @cached_property
    def poll(self) -> Poll:
        return Poll()


class _Bound(NamedTuple):
    """The results of a prelude, in the form that machine code takes."""

    parts: list[Any]
    """The real arrays."""
    carriers: list[Any]
    """The doubles in which machine code holds them."""
    addresses: list[int]
    memory: int | None
    """The solve's budget."""


class _TapeFull(Exception):
    """The run has to be repeated with a longer tape."""


class Compiled:
    name = "llvm"

    def __init__(self, plan: NativePlan, lanes: int) -> None:
        body = self._body = plan.body
        self.lanes = lanes
        sweep = SweepEmitter(body, plan.program, lanes, 2 * jit.register_width(), plan.limit)
        thorough = plan.instructions <= _MOST_OPTIMISED
        self._code = jit.MachineCode(sweep.text, thorough=thorough)
        self._sweep = self._code.function("sweep", len(POINTERS))
        self._frame_bytes = frame_bytes(sweep.text)
        self._pools = sweep.pools.joined("%runs", np.int32), sweep.pools.joined("%constants", float)
        self._fixed = [
            *(x.ctypes.data for x in self._pools),
            ctypes.cast(_CALLBACK, ctypes.c_void_p),
        ]
        self._calls, self._sum_size = sweep.calls, sweep.sum_size
        self._has_tape, self._polls = sweep.runtime.has_tape, sweep.runtime.polls
        self._tape_bytes = _FIRST_TAPE_BYTES * self._has_tape
        """What the tape has needed so far."""
        self._pack = struct.Struct(f"{sweep.fields}q").pack_into
        self._workspace = partial(_Workspace, sweep.sizes, sweep.sums_room, sweep.fields)
        self._idle: list[_Workspace] = []
        self._sums = body.program.results[1 + body.saved :][: body.sums]
        self._are_numbers = all(not shape and dtype.char == "d" for shape, dtype in self._sums)

    def bind(self, invariants: Sequence[Any], memory: int | None) -> "_Bound":
        parts = [y for x in invariants for y in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
        numbers = [x if x.dtype.hasobject else to_carriers(x) for x in parts]
        return _Bound(parts, numbers, list(map(address, numbers)), memory)

    def run(self, bound: Any, job: Job, seed: float, stack: Any) -> Done | None:
        while True:
            allowed = tape_bytes(self._tape_bytes, bound.memory) if self._has_tape else 0
            with suppress(_TapeFull):
                return with_room(self._frame_bytes, self._run, bound, job, seed, stack, allowed)
            self._tape_bytes = longer_tape(allowed, bound.memory)

    def _run(self, bound: "_Bound", job: Job, seed: float, stack: Any, tape: int) -> Done | None:
        body, indices, lanes = self._body, job.indices, self.lanes
        if not body.backwards:
            size = -(-len(indices) // lanes) * lanes * job.steps * body.saved_size
            stack = np.empty(size + _APART // 8) if stack else None
        try:
            space = self._idle.pop()
        except IndexError:
            space = self._workspace()
        space.seed[0], tables = seed, [np.zeros(size) for size in body.tables]
        numbers = [0, len(indices), job.steps, indices.start, indices.step, job.stride]
        numbers += 0 if stack is None else (address(stack) + 64) & -64, space.sums_at
        kept = job.kept_steps[:: -1 if body.backwards else 1]
        numbers += kept[0] if kept else -1, kept.step
        if space.tape.nbytes < tape:
            space.tape = np.empty(tape // 8 + 1)
        start = address(space.tape) if tape else 0
        numbers += start, start + tape, space.poll.address if self._polls else 0
        for x in (job.start, job.end, job.add, job.keep):
            numbers += (
                (0, 0, 0) if x is None else (address(x), x.strides[0] // 8, x.strides[-2] // 8)
            )
        numbers += map(address, tables)
        self._pack(space.frame.data, 0, *numbers, space.seed_at, *bound.addresses)
        errors: list[BaseException] = []
        if self._calls:
            status = self._serving(space, bound.parts, errors)
        else:
            status = self._sweep(*space.pointers, *self._fixed)
        if status == FAILED:
            errors += space.poll.errors if self._polls else []
            # A library's numerical error is like a sum that is not finite.
            if errors and isinstance(errors[0], NUMERICAL):
                return None
            # An interrupt may strike before a call back can catch it.
            raise errors[0] if errors else KeyboardInterrupt
        sums = self._unpacked(space.sums[: self._sum_size])
        if space.tape.nbytes > _MOST_KEPT_TAPE:
            space.tape = np.empty(0)
        self._idle.append(space)
        if status == TAPE_FULL:
            raise _TapeFull
        if status & SUM_NOT_FINITE or (tables and not all(np.isfinite(x).all() for x in tables)):
            return None
        return Done(not status, sums + tables, stack)

    def _unpacked(self, flat: Any) -> list[Any]:
        if self._are_numbers:
            return list(flat.tolist())
        found = []
        for shape, dtype in self._sums:
            size, count = math.prod(shape), 1 + (dtype.kind == "c")
            parts, flat = flat[: count * size].reshape(count, *shape), flat[count * size :]
            found.append(parts[0].copy() if count == 1 else parts[0] + 1j * parts[1])
        return found

    def _serving(self, space: _Workspace, invariants: list[Any], errors: Any) -> int:
        """A run that calls back. What the callbacks raise is added to `errors`."""
        given = [space.seed, *invariants]
        _caller.serve = lambda n: self._serve(n, space.memory, given, space.frame, errors)
        with np.errstate(all="ignore"):
            status: int = self._sweep(*space.pointers, *self._fixed)
        _caller.serve = None
        return status

    def _serve(self, number: int, memory: Any, invariants: Any, frame: Any, errors: Any) -> None:
        def view(buffer: Any, shape: Any, width: int, dtype: Any) -> Any:
            if buffer.origin is not None:
                return invariants[buffer.origin].reshape((*shape, 1))
            first = buffer.offset * width
            flat = memory[buffer.base][first : first + math.prod(shape) * width]
            return (flat.view(np.int64) if dtype.kind in "iu" else flat).reshape((*shape, width))

        try:
            op, args, results = self._calls[number]
            for place, x in zip(results, op.evaluate(*[view(*arg) for arg in args]), strict=True):
                view(*place)[...] = x
            frame[0] = 1
        except BaseException as error:
            errors.append(error)
