"""The interface of a user's function on blocks of points, whichever engine runs it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._comm.failure import mark_level
from tapebraid._compiler.ir.recording import Transform
from tapebraid._engines.budget import SMALL, Costs, room_for
from tapebraid._engines.chains import Chains, Keep
from tapebraid._engines.checkpoints import CheckpointedChain, Course, window_of
from tapebraid._engines.misfit import misfit
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.recurrence import Recurrence
from tapebraid._engines.rules import Rules
from tapebraid._engines.schedules import Timetable, anywhere, within_budget, within_slots
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._errors import TapebraidError
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import StructureError, flatten

BATCH_BYTES = 2**20
"""Smaller batches pay more for calls, and larger ones for memory traffic."""
BATCH_POINTS = 8192
_WINDOW_BYTES, _WIDE_WINDOW_BYTES = 2**18, 2**22
"""The scratch beside the checkpoints: the least, and the most for a budget that is ample."""


class Spent(NamedTuple):
    """The work of one operation of a kernel on one level."""

    calls: int = 0
    points: int = 0
    seconds: float = 0.0


Work = dict[tuple[str, int], Spent]
"""By (operation, level). The operations are "apply", "adjoint" and "tangent" on independent points,
and "scan" and "scan_adjoint" on points in sequence."""


class Prices(NamedTuple):
    """A model of the seconds for a step and for its adjoint. It never comes from a clock."""

    alone: tuple[float, float]
    """For a step in sequential stepping."""
    wide: tuple[float, float]
    """For each of many independent steps."""
    call: float = 0.0
    """The fixed cost of a batch."""
    width: int = 1
    """How many steps are taken at once in SIMD lanes. Fewer cost just as much."""
    threaded: bool = False
    allows_trials: bool = False
    """Whether `Kernel.trial` runs machine code, and never the user's function."""
    retrace: float = 0.0
    """The cost of tracing again for another length of step, if the function needs that."""
    autonomous: bool = False
    """Whether the step and its objective read neither the time nor data that depend on it."""
    tables: int = 0
    """The entries of p that steps look up by index. Each reverse pass sums all their cotangents."""
    again: float = 1.0
    """The share of the adjoint's price that a coarse sweep pays, if it keeps work for later."""


class Kernel(ABC):
    """The map (u, p) -> f(u, p, at) from `space` to `target`, and its derivatives.

    `apply`, `vjp` and `jvp` take independent points. Steps in sequence go through `chains`.
    """

    def __init__(
        self, rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
    ) -> None:
        self.rules, self.space, self.target = rules, space, target
        self.parameters, self.channel = parameters, channel
        self.batched = rules.vectorized
        """Whether one call of the function takes a whole batch."""
        self.bare = False
        """Whether the vectorized function is known to take a point without a time axis too."""
        self.counts_index_zero = False
        """For an objective: whether index 0 is part of the sum. It is not in a periodic problem."""
        self.budget: int | None = None
        """The option `memory` of the solve, which also limits what loops inside a step store."""
        self.work: Work = {}
        point = max(space.planned_bytes, target.planned_bytes, 1)
        self.batch_points = min(max(BATCH_BYTES // point, 1), BATCH_POINTS)
        """The most points in one batch."""

    # Running the function

    @abstractmethod
    def apply(self, u: Data, times: Times, p: Data, out: Data) -> None:
        """out_i = f(u_i)"""

    @abstractmethod
    def vjp(
        self, u: Data, times: Times, p: Data, bar: Data, u_bar: Data, p_bar: Data, add: bool = True
    ) -> None:
        """u_bar_i += (∂f/∂u)ᵀ bar_i, or = without `add`; and p_bar += Σ (∂f/∂p)ᵀ bar_i"""

    @abstractmethod
    def jvp(self, u: Data, times: Times, p: Data, du: Data, dp: Data, out: Data) -> None:
        """out_i += ∂f/∂u du_i + ∂f/∂p dp"""

    @abstractmethod
    def chains(
        self, times: Times, steps: int, p: Data, objective: "Kernel | None" = None
    ) -> Chains:
        """A chain of `steps` steps from each of `times`, which sums `objective` on its way."""

    def bounded_chain(
        self, times: Times, steps: int, p: Data, objective: "Kernel | None", memory: int | None
    ) -> Chains:
        """One chain without forcing, which stores at most `memory` bytes; see `room_for`.

        If it is to keep no derivatives, a long one stores only a few landmarks.
        """
        whole, space = self.chains(times, steps, p, objective), self.space
        if memory is None:
            if not anywhere(space, whole.footprint > SMALL):
                return whole
        elif not anywhere(space, not _holds_all(memory, steps, whole)):
            whole.store_all()
            return whole
        return CheckpointedChain(
            *self._within_budget(times, steps, p, objective, memory, whole.costs)
        )

    def _within_budget(
        self,
        times: Times,
        steps: int,
        p: Data,
        objective: "Kernel | None",
        memory: int | None,
        costs: Costs,
    ) -> tuple[Course, int, Callable[[], Timetable]]:
        """The arguments of the `CheckpointedChain` for a budget."""
        ample = _WIDE_WINDOW_BYTES if memory is None else min(memory // 16, _WIDE_WINDOW_BYTES)
        window = window_of(self.space, max(ample, _WINDOW_BYTES))
        schedule = partial(within_budget, memory, steps, costs, self.space)
        return self._course(times, steps, p, objective), window, schedule

    def checkpointed_chain(
        self, times: Times, steps: int, p: Data, objective: "Kernel | None", slots: int
    ) -> Chains:
        """One chain without forcing, which stores at most `slots` states."""
        window = window_of(self.space, _WINDOW_BYTES)
        schedule = partial(within_slots, slots, window if self.pays_per_batch else 1)
        return CheckpointedChain(self._course(times, steps, p, objective), window, schedule)

    def _course(self, times: Times, steps: int, p: Data, objective: "Kernel | None") -> Course:
        # Machine code that is fused with an objective rounds differently from the step alone. Chaos
        # would turn that into another trajectory, so recompute with the code that ran first.
        is_fused = self.is_traced and objective is not None and objective.is_traced
        first = partial(self.chains, p=p, objective=objective)
        again = first if is_fused else partial(self.chains, p=p)
        return Course(self.space, times.along(steps), first, again, self.uncounted)

    def stages(self, times: Times, stages: Recurrence, p: Data) -> Chains | None:
        """A chain through all `stages` from each of `times`, if the engine can fuse them.

        A row holds y_j and then y_{j-1}. The chains raise `StageFailure` for any failure.
        """
        return None

    # What a rank can do while it waits for its turn in a sweep

    def prepare(
        self,
        times: Times,
        p: Data,
        objective: "Kernel | None",
        backwards: bool,
        stages: Recurrence | None = None,
    ) -> None:
        """Compile and bind what a single chain from `times` will run, and perhaps its reversal."""
        return None

    def holding(self, u: Data, times: Times, p: Data) -> "Kernel":
        """A kernel that holds what it would have to compute again to reverse these steps."""
        return self

    def for_many_reversals(self) -> "Kernel":
        """A kernel that may keep what it finds in `vjp`, and must get the same u and p next time.

        It knows the points by their indices.
        """
        return self

    def value_and_gradient(self, u: Data, times: Times, p: Data) -> tuple[float, Data, Data] | None:
        """For an objective at one point: f, ∂f/∂u and ∂f/∂p, if the engine finds them in one go.

        None leaves the point to `apply` and `vjp`, which also explain whatever is not finite.
        """
        return None

    # What chains that are written over batches take a single chain by.
    # `u` and `u_bar` have one more row than `times`.

    @abstractmethod
    def scan(self, u: Data, times: Times, p: Data) -> None:
        """u_{i+1} += f(u_i), for i = 0, 1, ..."""

    @abstractmethod
    def scan_vjp(self, u: Data, times: Times, p: Data, u_bar: Data, p_bar: Data) -> None:
        """u_bar_i += (∂f/∂u)ᵀ u_bar_{i+1}, for i = ..., 1, 0; and likewise p_bar."""

    # Runs that are not recorded, and whose failure is no error

    def tries(self, u: Data, times: Times, p: Data, out: Data) -> bool:
        """`apply`, or from a single state all steps in turn. False if any fails, for any reason."""
        try:
            if len(u) > 1:
                self.apply(u, times, p, out)
            else:
                self.chains(times[:1], len(times), p).forward(
                    u, None, out[None], None, Keep.NOTHING
                )
        except Exception:
            return False
        return True

    def trial(self, u: Data, times: Times, steps: int, p: Data, every: bool) -> Data | None:
        """Where each state of `u` gets to, or its states after `every` step, for the planner.

        `times` may be one point for all. The result is None if a step fails. Unless `Prices`
        say that it `allows_trials`, the user's function is called, which may count or log that.
        """
        found = self.space.empty(len(u) * (steps if every else 1))
        with suppress(Exception), self.uncounted():
            for i, rows in enumerate(np.split(found, len(u))):
                chain = self.chains(times[i : i + 1] if len(times) > 1 else times, steps, p)
                path, end = (rows[None], None) if every else (None, rows)
                chain.forward(u[i : i + 1], None, path, end, Keep.NOTHING)
            return found.reshape(len(u), steps, -1) if every else found
        return None

    def jvps_in_lanes(
        self, u: Data, times: Times, p: Data, du: Data, dp: Data, wanted: Data, cheap_only: bool
    ) -> Data | None:
        """The result of `sensitivities` with each direction in a SIMD lane, if the engine can.

        Each lane repeats the step itself, so with `cheap_only` a costly step gives None.
        """
        return None

    def jacobians(self, u: Data, times: Times, p: Data) -> Data:
        """For each point, a row for each entry of u and then of p: the tangent along it."""
        n = u.shape[1]
        found = np.zeros((n + p.size, len(u), n), u.dtype)
        for unit, out in zip(np.eye(len(found))[:, None], found, strict=True):
            du = unit[:, :n].repeat(len(u), axis=0).astype(u.dtype)
            self.jvp(u, times, p, du, unit[:, n:], out)
        return found.swapaxes(0, 1)

    # What the planner and the result ask

    @abstractmethod
    def prices(self, times: Times, p: Data, objective: "Kernel | None") -> Prices:
        """Those of a step at `times` together with its `objective`."""

    @property
    def engine(self) -> str:
        """What runs the function, as `result.stats` names it."""
        return self.rules.derivatives.name

    @property
    @abstractmethod
    def notes(self) -> list[str]:
        """What the user should know of how the function ran."""

    @property
    @abstractmethod
    def compile_seconds(self) -> float:
        """The time spent so far on tracing and compiling."""

    @property
    def pays_per_batch(self) -> bool:
        """Whether a batch has a cost of its own, however few its points."""
        return self.batched

    # What the checks ask

    @property
    def direct(self) -> "Kernel":
        """A kernel that calls the user's own function, and not a trace of it."""
        return self

    @property
    def is_traced(self) -> bool:
        """Whether the function was traced, so that its shapes and derivatives need no test."""
        return False

    @property
    def stateless(self) -> bool:
        """Whether a call is known to leave nothing behind."""
        return False

    def among(self, others: Sequence["Kernel"]) -> "Kernel":
        """This kernel, or `direct` if one of the `others` may read a change that it leaves out."""
        return self

    def points_to_audit(self, steps: int, objective: "Kernel | None") -> int:
        """At how many points to `audit` a solve of so many `steps`; 0 if there is no need."""
        return 0

    def audit(
        self, u: Data, times: Times, p: Data, objective: "Kernel | None"
    ) -> "tuple[Kernel, str] | None":
        """Compare what ran in the solve with the user's function, on the states `u`.

        An `objective` that ran along with this step is compared too. Returns the kernel that
        differs, and how.
        """
        return None

    def withdraw(self, reason: str) -> None:
        """After a failed `audit`: see that the next kernel for this function calls it directly."""
        return None

    def transforms(self, u: Data, times: Times, p: Data) -> list[Transform]:
        """The Fourier transforms that a vectorized function takes of the batch `u`, in order.

        `times` is one point, which all states share. The list is empty if they cannot be seen.
        """
        leaves, structure = flatten(self.parameters.batch(p, times.rows), is_fixed)
        pairs = zip(leaves, self.parameters.by_row, strict=True)
        q = structure.build(x.repeat(len(u), -1) if by_row else x for x, by_row in pairs)
        fields: list[Any] = [np.repeat(x, len(u)) if np.ndim(x) else x for x in times.batch()]
        at = TimePoint(*fields, t_next=times.t_next.repeat(len(u)))
        with batch_of(len(u)), np.errstate(all="ignore"):
            args = self.array_spaces()[0].batch(u), q
            return self.rules.derivatives.transforms(self.rules.call, args, (at,))

    # For the engines

    def array_spaces(self) -> tuple[ArraySpace, ArraySpace]:
        """`space` and `target`, where they have to be made of arrays."""
        if isinstance(self.space, ArraySpace) and isinstance(self.target, ArraySpace):
            return self.space, self.target
        raise ValueError(
            f"vectorized=True needs states made of arrays, but {self.rules.name} is given an "
            "opaque one. Remove vectorized=True."
        )

    def batches(self, count: int, *, backwards: bool = False) -> Iterable[slice]:
        """Cut `count` points into batches, whose sizes differ by at most one."""
        n = -(-count // self.batch_points)
        order = reversed(range(n)) if backwards else range(n)
        return (slice(count * j // n, count * (j + 1) // n) for j in order)

    def running(
        self, operation: str, u: Data, times: Times, steps: int = 1
    ) -> AbstractContextManager[None]:
        """A context that counts `steps` steps from each state of `u`, and locates their errors."""
        return _Running(FailureSite(self, operation, u, times), steps)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Keep out of the statistics the steps that are only taken to read a state again."""
        before = dict(self.work)
        try:
            yield
        finally:
            self.work.clear()
            self.work.update(before)


def _holds_all(memory: int, steps: int, chain: Chains) -> bool:
    """Whether both the user's `memory` and the process have room for all steps of the chain."""
    with suppress(MemoryError):  # A run without derivatives may need no room at all.
        return room_for(memory, steps, chain.costs) == steps * chain.costs.step
    return False


class FailureSite(NamedTuple):
    """A call of a kernel, in enough detail to repeat it if it has failed."""

    kernel: Kernel
    operation: str
    u: Data
    times: Times
    leaf: str | None = None
    """The path of the leaf of p by which there is no derivative, if that is known."""

    def mark(self, error: BaseException) -> None:
        """Attach it to `error`, unless a call further inside has been attached."""
        vars(error).setdefault("_tapebraid_site", self)

    @staticmethod
    def of(error: BaseException | None) -> "FailureSite | None":
        """That of `error` or of its cause. Only the rank that raised the error has it."""
        if error is None:
            return None
        return vars(error).get("_tapebraid_site") or FailureSite.of(error.__cause__)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


class _Running:
    __slots__ = ("_site", "_start", "_steps")

    def __init__(self, site: FailureSite, steps: int) -> None:
        self._site, self._steps = site, steps

    def __enter__(self) -> None:
        self._start = time.perf_counter() - self._site.kernel.compile_seconds

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        kernel, operation, _, times, _ = self._site
        seconds = time.perf_counter() - kernel.compile_seconds - self._start
        key, count = (operation, times.level), len(times.index)
        calls, points, before = kernel.work.get(key) or Spent()
        kernel.work[key] = Spent(calls + 1, points + count * self._steps, before + seconds)
        if error is None and not (kernel.bare and count == 1):
            quickest = kernel.rules.quickest
            quickest[operation] = min(seconds, quickest.get(operation, seconds))
        elif isinstance(error, StructureError):
            raise misfit(kernel.rules, operation, error, kernel.target) from None
        elif isinstance(error, Exception):
            self._locate(error)

    def _locate(self, error: Exception) -> None:
        kernel, times = self._site.kernel, self._site.times
        self._site.mark(error)
        mark_level(error, times.level)
        says_where = isinstance(error, TapebraidError) or kernel.is_traced
        if hasattr(error, "add_note") and not says_where:
            first, last = times.index[0], times.index[-1]
            span = f"index {first}" if first == last else f"an index from {first} to {last}"
            error.add_note(f"In {kernel.rules.name}, on level {times.level}, at {span}.")
