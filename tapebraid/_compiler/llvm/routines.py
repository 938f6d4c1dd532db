"""Compiles the nests of a routine, and runs it many times over on several threads."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.passes import report_pass
from tapebraid._compiler.ir.types import DType, NDArray
from tapebraid._compiler.llvm import jit
from tapebraid._compiler.llvm.kernels import KernelWriter
from tapebraid._compiler.llvm.team import CLAIMS, STATUS, team
from tapebraid._compiler.nests.buffers import Assignment, Routine, Task, read, written
from tapebraid._compiler.nests.fields import Dense, LibraryCall
from tapebraid._compiler.nests.frames import LINE, GridFrame
from tapebraid._compiler.nests.nest import Memory, Nest
from tapebraid._compiler.nests.regions import Variant, cells
from tapebraid._compiler.nests.skewing import Phase, phases
from tapebraid._compiler.runtime.buffers import BufferPool
from tapebraid._vectors.memory import address, aligned_bytes
from tapebraid._vectors.threads import together


def carrier(dtype: DType) -> Any:
    """The dtype in which machine code holds the entries of a dense array."""
    return {"c": complex, "i": np.int64, "u": np.int64, "O": object}.get(dtype.kind, float)


class RoutineResult(NamedTuple):
    finite: bool
    """Whether all watched fields were finite in every run."""
    state: list[NDArray]
    kept: list[list[NDArray]]


class CompiledRoutine:
    def __init__(self, routine: Routine) -> None:
        self.routine, width = routine, max(jit.register_width(), 4)
        nests = [action for action in routine.actions if isinstance(action, Nest)]
        self._cells = {nest: cells(nest, width) for nest in nests}
        variants = dict.fromkeys((nest, v) for nest in nests for v, _ in self._cells[nest])
        needs: dict[str, str] = {}
        # Nests that differ only in their buffers, as the stages of a scheme may, share their code.
        texts = {key: KernelWriter(*key, width, routine, needs).text("kernel") for key in variants}
        names = {text: f"kernel{n}" for n, text in enumerate(texts.values())}
        functions = [text.replace("@kernel", f"@{name}", 1) for text, name in names.items()]
        module = "\n".join([*functions, *needs.values()])
        report_pass("llvm", module)
        self._code = jit.MachineCode(module, thorough=True)
        self._kernels = {key: self._code.address(names[text]) for key, text in texts.items()}
        self._itinerary = lru_cache(maxsize=64)(self._new_itinerary)
        team()

    def _new_itinerary(self, count: int, threads: int, keeps: bool, consumes: bool) -> "_Itinerary":
        assignment = Assignment(self.routine, count, keeps=keeps, consumes=consumes)
        return _Itinerary(assignment, threads, self._cells, self._kernels)

    def run(
        self,
        fixed: Mapping[Memory, NDArray],
        state: Sequence[NDArray],
        given: NDArray,
        pool: BufferPool,
        *,
        threads: int,
        keeps: bool,
        consumes: bool,
    ) -> RoutineResult:
        """Run it once for each row of `given`, which has the addresses of that run's own inputs.

        `keeps` and `consumes` are as for an `Assignment`.
        """
        itinerary = self._itinerary(len(given), threads, keeps, consumes)
        return itinerary.run([*(fixed[x] for x in self.routine.fixed), *state], given, pool)


class _Tables:
    """Phases of kernel calls, in the form that `team` takes."""

    def __init__(
        self, ordered: Sequence[Phase], cells_of: Mapping[Nest, Any], kernels: Mapping[Any, int]
    ) -> None:
        rows, shares, calls = [[0, len(ordered)]], list[list[int]](), list[list[int]]()
        numbers: list[int] = []
        known: dict[tuple[int, ...], int] = {}

        def place(values: Sequence[int]) -> int:
            if (key := tuple(values)) not in known:
                known[key] = len(numbers)
                numbers.extend(key)
            return known[key]

        for phase in ordered:
            rows.append([len(shares), len(phase)])
            for stretches, fronts in phase:
                first = len(calls)
                for (nest, slots, _), start, stop, lag, is_whole in stretches:
                    assert isinstance(nest, Nest)
                    own = place([slots[x] for x in nest.memories])
                    for variant, box in cells_of[nest]:
                        due = (
                            (start, stop)
                            if is_whole
                            else (max(start, box[0][0]), min(stop, box[0][1]))
                        )
                        if due[0] < due[1]:
                            bounds = place([i for pair in box for i in pair])
                            calls.append([kernels[nest, variant], own, bounds, *due, lag, is_whole])
                shares.append([first, len(calls) - first, fronts.start, len(fronts), fronts.step])
        self._arrays = [np.array(x, np.int64) for x in (rows, shares, calls, numbers)]
        self._threads, self._shares = max(map(len, ordered)), len(shares)

    def run(self, addresses: NDArray) -> bool:
        """Returns whether all that was watched is finite."""
        shared = np.zeros(CLAIMS + self._shares, np.int64)
        arrays = *self._arrays, addresses, shared
        together(lambda who: team()(*map(address, arrays), who), self._threads)
        return not shared[STATUS]


class _Leg(NamedTuple):
    """Nests that follow one another, or one call of a library."""

    work: _Tables | Task
    made: list[tuple[int, Dense]]
    """The dense arrays that it is the first to fill, with their slots."""
    dropped: list[int]
    """The slots of those that nothing reads after it."""


class _Itinerary:
    """All that is the same whenever a routine is run so many times, in the same way."""

    def __init__(
        self,
        assignment: Assignment,
        threads: int,
        cells_of: Mapping[Nest, Any],
        kernels: Mapping[tuple[Nest, Variant], int],
    ) -> None:
        self._size, self._final, self._kept = assignment.size, assignment.final, assignment.kept
        leaving = {*self._final, *(slot for slots in self._kept for slot in slots)}
        frames = {s: x for s, x in assignment.fresh.items() if isinstance(x, GridFrame)}
        small = {s: x.size for s, x in frames.items() if x.is_small and s not in leaving}
        self._buffers = [(slot, x.size) for slot, x in frames.items() if slot not in small]
        # Small fields that do not outlast the runs share one piece of scratch memory.
        self._small = np.array(list(small), int)
        self._starts = np.cumsum([0, *(8 * LINE * math.ceil(n / LINE) for n in small.values())])
        self._legs: list[_Leg] = []
        first, last = dict[int, int](), dict[int, int]()
        for _, group in groupby(assignment.tasks, lambda x: isinstance(x.action, Nest) or id(x)):
            tasks = list(group)
            is_call = isinstance(tasks[0].action, LibraryCall)
            work = tasks[0] if is_call else _Tables(phases(tasks, threads), cells_of, kernels)
            self._legs.append(leg := _Leg(work, [], []))
            for action, slots, _ in tasks:
                for x in (*written(action), *read(action)):
                    if isinstance(x, Dense) and slots[x] in assignment.fresh:
                        last[slots[x]] = len(self._legs) - 1
                        if slots[x] not in first and not is_call:
                            leg.made.append((slots[x], x))
                        first.setdefault(slots[x], last[slots[x]])
        for slot, n in last.items():
            self._legs[n].dropped.append(slot)

    def run(self, inputs: Sequence[NDArray], given: NDArray, pool: BufferPool) -> RoutineResult:
        arrays = dict(enumerate(inputs))
        arrays.update((slot, pool.take(size)) for slot, size in self._buffers)
        addresses, scratch = np.zeros(self._size, np.int64), aligned_bytes(self._starts[-1])
        addresses[list(arrays)] = list(map(address, arrays.values()))
        addresses[len(inputs) : len(inputs) + given.size] = given.ravel()
        addresses[self._small] = address(scratch) + self._starts[:-1]
        finite = True

        def hold(slot: int, array: NDArray) -> None:
            arrays[slot], addresses[slot] = array, address(array)

        for work, made, dropped in self._legs:
            for slot, (shape, dtype) in ((slot, x.kind) for slot, x in made):
                hold(slot, np.empty(shape, carrier(dtype)))
            if isinstance(work, _Tables):
                finite &= work.run(addresses)
            else:
                call, slots, _ = work
                assert isinstance(call, LibraryCall)
                found = _evaluated(call, [arrays[slots[x]] for x in call.args])
                for x, result in zip(call.results, found, strict=True):
                    hold(slots[x], result)
            for slot in dropped:
                del arrays[slot]
        kept = [[arrays[slot] for slot in slots] for slots in self._kept]
        return RoutineResult(finite, [arrays[slot] for slot in self._final], kept)


def _evaluated(call: LibraryCall, args: Sequence[NDArray]) -> list[NDArray]:
    with np.errstate(all="ignore"):
        pairs = zip(args, call.args, strict=True)
        found = call.op.on_point(*[a.astype(x.kind.dtype, copy=False) for a, x in pairs])
    results = zip(found if call.op.multiple_results else [found], call.results, strict=True)
    return [
        np.asarray(np.broadcast_to(a, x.kind.shape), carrier(x.kind.dtype), "C") for a, x in results
    ]
