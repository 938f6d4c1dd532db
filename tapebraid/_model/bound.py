"""A problem bound to one value of p and to one set of ranks: what every solve stands on."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import closing, contextmanager
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.chebyshev import ChebyshevKernel
from tapebraid._engines.python.factory import fastest_kernel, make_kernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times
from tapebraid._errors import NonFiniteError
from tapebraid._model import adapters
from tapebraid._model.coarse import Coarse
from tapebraid._model.inputs import Inputs
from tapebraid._model.problem import Problem
from tapebraid._model.round_off import RoundOff
from tapebraid._model.timeline import Timeline
from tapebraid._model.transfer import Transfer
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.memory import Pool, keep_heap
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data, Space


class Level(NamedTuple):
    """A coarse level of the time grid."""

    number: int
    stride: int
    """How many fine steps one of its steps spans."""
    space: Space
    """Of its states, which are smaller if it is coarsened in space too."""
    coarse: Rules | str | None = None
    """Its step, if that is not the problem's own: another function, or `CHEBYSHEV`."""


class BoundProblem:
    """The inputs of a solve, and a kernel for each function of the problem. Collective.

    Binding calls the step and the objectives once, and traces them.

    Attributes
    ----------
    problem, timeline, p, p_space, parameters, u0, space, notes
        As in `Inputs`.
    budget : int or None
        The option `memory` of the solve.
    step : Kernel
    objective, terminal, initial, postprocess : Kernel or None
        `initial` is ``u0(p)``. It and `postprocess` take a number as their u, and `once` as their
        time.
    kernels : list of Kernel
        All that may have been traced, those of coarse levels included.
    """

    def __init__(
        self, inputs: Inputs, channel: Channel, threads: int = 1, budget: int | None = None
    ) -> None:
        keep_heap()
        self.budget = budget
        problem = self.problem = inputs.problem
        self.timeline, self.periodic, self.notes = inputs.timeline, problem.periodic, inputs.notes
        self.p, self.p_space, self.parameters = inputs.p, inputs.p_space, inputs.parameters
        self.u0, self.space, self.channel, self.threads = inputs.u0, inputs.space, channel, threads
        self.has_objective = problem.objective is not None or problem.terminal is not None
        if isinstance(self.space, OpaqueSpace):
            channel.keep_in_step(self.space.anywhere)
        if channel.size > 1:
            self._require_same_inputs(inputs)

        self.kernels: list[Kernel] = []
        self.step_rules, self.once = problem._rules("step"), self.timeline.first_step
        self.step = self.kernel(self.step_rules, self.space, self.space, self.u0, self.once)
        if isinstance(self.space, ArraySpace) and self.step.is_traced:
            self.space.order = "C"  # A trace takes rows, however the function is written.
            self.space.threads = threads
        self.objective = self._objective("objective", 1)
        self.terminal = self._objective("terminal", self.timeline.steps)
        self.kernels = [kernel.among(self.kernels) for kernel in self.kernels]
        kept = iter(self.kernels)
        self.step = next(kept)
        self.objective, self.terminal = self.objective and next(kept), self.terminal and next(kept)
        if self.objective is not None:
            self.objective.counts_index_zero = not self.periodic
        self.initial: Kernel | None = None
        if inputs.initial is not None:
            self.initial = self._called_once(inputs.initial, self.space)
        self.postprocess: Kernel | None = None
        if problem.postprocess is not None:
            rules = adapters.postprocess_rules(problem.postprocess, self.step_rules.backend)
            self.postprocess = self._called_once(rules, SCALARS)

        self.steps: dict[tuple[Space, Rules | str | None], Kernel] = {(self.space, None): self.step}
        """The kernel of each step, by the `space` and `coarse` of its levels."""
        self.levels: dict[Level, tuple[Kernel, Kernel] | None] = {}
        """The coarse levels used so far, with the restriction to each and the prolongation back."""
        self.on_new_level: Callable[[Level, Data], None] | None = None
        """Is given each coarse level and a state of it, before its first use."""
        self.passes: list[tuple[int, int, int]] = []
        """For each operation of a grid: its level, and its chains and steps on all ranks."""
        self.step_seconds = 0.0
        """The modelled price of a step, once the ranks have agreed on it."""
        self.memory: dict[Hashable, Any] = {}
        """What an operation of a grid keeps from one iteration to the next, to save work."""
        self._coarse_rules: dict[int, Rules] = {}
        """By the id of the function, which they keep alive."""
        self._transfers: dict[tuple[Transfer, int], tuple[Kernel, Kernel, Data]] = {}

    def _require_same_inputs(self, inputs: Inputs) -> None:
        problem = self.problem
        # u0(p) may differ by round-off between machines, and only rank 0's is used.
        given_u0 = [] if inputs.initial or problem.space else [self.u0]
        self.channel.require_same(
            p=[self.p_space, self.p],
            t=[self.timeline.digest],
            u0=[None if problem.space else self.space, *given_u0],
            problem=[self.has_objective, problem.periodic, problem.per_step],
        )

    def at(self, p: Data, timeline: Timeline | None = None) -> "BoundProblem":
        """The same kernels and traces at another `p`, and perhaps on another `timeline`.

        A problem with per-step parameters must keep its number of steps.
        """
        moved = copy(self)
        moved.p, moved.timeline = p, timeline or self.timeline
        moved.memory, moved.passes = {}, []
        if self.initial is not None and p is not self.p:
            moved.u0 = self.space.empty(1)
            self.initial.apply(SCALARS.zeros(1), self.once, p, moved.u0)
        return moved

    def trace_initial(self, rules: Rules) -> None:
        """Run ``u0(p)`` from a trace of its `rules`, which pays if it is differentiated often."""
        # With the times of a step, it might be compiled to machine code, which would not pay.
        self.once = self.timeline.for_objective_at(0)
        self.initial = self.kernel(rules, SCALARS, self.space, SCALARS.zeros(1), self.once)

    def reconnect(self, channel: Channel) -> None:
        """Go on with the same ranks, after the call that bound the problem has returned."""
        self.channel = channel
        for kernel in filter(None, (*self.kernels, self.initial, self.postprocess)):
            kernel.channel = kernel.direct.channel = channel
        if isinstance(self.space, OpaqueSpace):
            channel.keep_in_step(self.space.anywhere)

    # Kernels

    def kernel(
        self, rules: Rules, space: Space, target: Space, example: Data, times: Times
    ) -> Kernel:
        """A kernel whose first call may be at `times`, near the state `example`."""
        rows = self.parameters if times.grid is not None else Parameters(self.p_space)
        direct = make_kernel(rules, space, target, rows, self.channel)
        self.kernels.append(fastest_kernel(direct, example, times, self.p, self.threads))
        self.kernels[-1].budget = self.budget
        return self.kernels[-1]

    def _objective(self, role: str, index: int) -> Kernel | None:
        if (given := getattr(self.problem, role)) is None:
            return None
        if check_grid := getattr(given, "_check_grid", None):
            check_grid(self.timeline.t, np.arange(self.timeline.steps + 1))
        times = self.timeline.for_objective_at(index)
        return self.kernel(self.problem._rules(role), self.space, SCALARS, self.u0, times)

    def _called_once(self, rules: Rules, target: Space) -> Kernel:
        return make_kernel(rules, SCALARS, target, Parameters(self.p_space), self.channel)

    def level(self, number: int, stride: int, space: Space, coarse: Coarse) -> Level:
        """The level whose step is what a method calls `coarse`."""
        if not callable(coarse):
            return Level(number, stride, space, coarse)
        if id(coarse) not in self._coarse_rules:
            self._coarse_rules[id(coarse)] = self.problem._rules_of(coarse, "coarse step")
        return Level(number, stride, space, self._coarse_rules[id(coarse)])

    def step_of(self, level: Level, example: Data) -> Kernel:
        """The kernel for the steps of `level`, of which `example` is a state."""
        if (key := (level.space, level.coarse)) not in self.steps:
            if isinstance(level.coarse, str):
                self.steps[key] = ChebyshevKernel(self.step, self.timeline.first_step)
            else:
                stride, space = min(level.stride, self.timeline.steps), level.space
                times = self.timeline.for_steps(range(1), stride, level.number)
                rules = level.coarse or self.step_rules
                self.steps[key] = self.kernel(rules, space, space, example, times)
        return self.steps[key]

    def add_level(
        self, level: Level, transfers: tuple[Kernel, Kernel] | None, example: Data
    ) -> Kernel:
        """`step_of` a level that a method is about to use."""
        kernel = self.step_of(level, example)
        # A recurrence calls only the fine step, which has checks of its own.
        if level not in self.levels and not isinstance(level.coarse, str):
            self.levels[level] = transfers
            if self.on_new_level is not None:
                self.on_new_level(level, example)
        return kernel

    def transfer(
        self, transfer: Transfer, level: int, space: Space, example: Data
    ) -> tuple[Kernel, Kernel, Data]:
        """Restriction from `level`, prolongation to it, and the restricted `example`."""
        if (transfer, level) not in self._transfers:
            down = adapters.transfer_rules(transfer.restrict, "restrict", self.step_rules)
            up = adapters.transfer_rules(transfer.prolong, "prolong", self.step_rules)
            times = Times(self.timeline.t[:1], 0.0, range(1), level, range(1))
            small = down.plain(space.cursor(example).get(0), None, next(times.points()))
            coarse = space.like(small)
            restricted = coarse.block([small])
            self._transfers[transfer, level] = (
                self.kernel(down, space, coarse, example, times),
                self.kernel(up, coarse, space, restricted, times),
                restricted,
            )
        return self._transfers[transfer, level]

    # The two ends of the chain rule: p -> u0, and (total, p) -> J

    def postprocessed(self, total: float) -> float:
        """J, from the sum over time."""
        if self.postprocess is None:
            return total
        out = SCALARS.empty(1)
        self.postprocess.apply(SCALARS.block([total]), self.once, self.p, out)
        return float(out[0, 0])

    def postprocess_vjp(self, total: float, seed: float, p_bar: Data) -> float:
        """Return seed · ∂J/∂total, and add seed · ∂J/∂p to `p_bar`."""
        if self.postprocess is None or not seed:
            return seed
        at, bar, total_bar = SCALARS.block([total]), SCALARS.block([seed]), SCALARS.zeros(1)
        self.postprocess.vjp(at, self.once, self.p, bar, total_bar, p_bar)
        return float(total_bar[0, 0])

    def initial_vjp(self, u0_bar: Data, p_bar: Data) -> None:
        """Add (∂u0/∂p)ᵀ `u0_bar` to `p_bar`."""
        if self.initial is None or self.periodic:
            return
        try:
            self.initial.vjp(SCALARS.zeros(1), self.once, self.p, u0_bar, SCALARS.zeros(1), p_bar)
        except NonFiniteError as error:
            if self.space.first_non_finite(u0_bar) is None:
                raise
            raise NonFiniteError(
                "J has no finite slope in the initial state, as under a root at zero, and that "
                "slope reaches p through u0(p). Start away from that state. If the entries in "
                "question are constants, write them so: np.array([p, 0.0]), not p * [1, 0]."
            ) from error

    # Facts

    @property
    def compile_seconds(self) -> float:
        return sum(kernel.compile_seconds for kernel in self.kernels)

    @property
    def round_off(self) -> RoundOff:
        return RoundOff(self.space.eps, self.timeline.steps)

    @contextmanager
    def reusing_memory(self) -> Iterator[None]:
        """Let each iteration build its tape in the memory of the last."""
        with closing(Pool()) as pool:
            if isinstance(self.space, ArraySpace):
                self.space.pool = pool
            yield


def bind(problem: Problem, p: Any, channel: Channel) -> BoundProblem:
    """`problem` at `p`, on one thread. Collective."""
    return BoundProblem(Inputs(problem, p), channel)
