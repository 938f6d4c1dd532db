"""A problem bound to one value of p and to one set of ranks."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Literal

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.kernels import make_kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._model import adapters
from tapebraid._model.integers import Integers, notes_on
from tapebraid._model.model import Model
from tapebraid._model.problem import Problem
from tapebraid._model.round_off import RoundOff
from tapebraid._planning.pilot import Pilot
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.memory import Pool
from tapebraid._vectors.opaque import OpaqueSpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import items_of


class Setup:
    """The spaces, kernels and inputs of one solve. Collective."""

    def __init__(
        self, problem: Problem, p: Any, channel: Channel, threads: int = 1, *, kernels: bool = True
    ) -> None:
        """Without `kernels`, call `add_kernels` once the other arguments have been checked."""
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
        self.problem, self.channel, self.timeline = problem, channel, problem._timeline
        self.p_space, self.p = adopt_parameters(p)
        self.serial_seconds = 0.0
        """Time spent on setting up and on checks, which more ranks would not shorten."""
        self.total = 0.0
        """The latest sum over time."""
        self.once = self.timeline.for_steps(range(1), 1, 0)
        """The time given to the functions that ignore it."""
        step = problem._rules("step")
        self._parameters(p)  # refuse rows that do not fit before any function sees them

        integers = Integers(problem, p)
        u0, initial = problem.u0, None
        if callable(u0) or adapters.is_pair(u0):
            initial = adapters.initial_rules(u0, step.backend)
        u0 = integers.state(integers.initial())
        if (marked := integers.p()) is not p:
            self.p_space, self.p = adopt_parameters(marked)
        whole = Parameters(self.p_space)
        order: Literal["C", "F"] = "F" if step.vectorized else "C"
        self.space, self.u0 = adopt_state(u0, "u0(p)" if initial else "u0", problem.space, order)
        self.notes = notes_on(p=self.p_space, u=self.space)
        """What was decided here on the user's behalf."""
        if isinstance(self.space, OpaqueSpace):
            channel.keep_in_step(self.space.anywhere)
        self.initial: Kernel | None = None
        if initial is not None:
            self.initial = make_kernel(initial, SCALARS, self.space, whole, channel)
        self.postprocess: Kernel | None = None
        if problem.postprocess is not None:
            rules = adapters.postprocess_rules(problem.postprocess, step.backend)
            self.postprocess = make_kernel(rules, SCALARS, SCALARS, whole, channel)

        self.model = Model(self.timeline, step, self._parameters(p), self.p, channel, threads)
        self.model.periodic = problem.periodic
        self.has_objective = problem.objective is not None or problem.terminal is not None

        # u0(p) may differ by round-off between machines, and only rank 0's is used.
        given_u0 = [] if initial or problem.space else [self.u0]
        channel.require_same(
            p=[self.p_space, self.p],
            t=[channel.size > 1 and self.timeline.digest],
            u0=[None if problem.space else self.space, *given_u0],
            problem=[self.has_objective, problem.periodic, problem.per_step],
        )
        if kernels:
            self.add_kernels()

    def add_kernels(self) -> None:
        """Those of the step and the objectives. Tracing calls these functions, and takes time."""
        model, timeline = self.model, self.timeline
        model.add_step(self.space, self.u0)
        if isinstance(self.space, ArraySpace) and model.step(self.space).is_traced:
            self.space.order = "C"  # a trace takes rows, however the function is written
            self.space.threads = model.threads
        for role, index in (("objective", 1), ("terminal", timeline.steps)):
            if (given := getattr(self.problem, role)) is not None:
                if check_grid := getattr(given, "_check_grid", None):
                    check_grid(timeline.t, np.arange(timeline.steps + 1))
                rules = self.problem._rules(role)
                [(_, times)] = timeline.for_objective(range(index, index + 1))
                setattr(model, role, model.kernel(rules, self.space, SCALARS, self.u0, times))

    @property
    def round_off(self) -> RoundOff:
        return RoundOff(self.space.eps, self.timeline.steps)

    @property
    def pilot(self) -> Pilot:
        return Pilot(self.model, self.space, self.u0, self.p)

    def _parameters(self, p: Any) -> Parameters:
        keys, steps = self.problem.per_step, self.timeline.steps
        root = self.p_space.structure
        if keys and not root.named:
            raise TypeError(
                f"per_step={keys} needs p to be a dict, or a dataclass or named tuple, not a "
                f"{type(p).__name__}."
            )
        p = items_of(p) or {}
        if unknown := [key for key in keys if key not in p]:
            raise ValueError(f"per_step names {unknown}, but the keys of p are {list(p)}.")
        for key in keys:
            child, given = root.children[root.keys.index(key)], p[key]
            listed = isinstance(given, (list, tuple)) and len(given) == steps
            misfit = listed and any(np.shape(x)[:1] != (steps,) for x in child.leaves(given))
            if misfit or child.statics():
                raise ValueError(
                    f"p{root.path_to(key)} is per_step, so it must be an array with a row for each "
                    f"step, not a {type(given).__name__} of rows. Give np.array(...) of it."
                )
        parameters = Parameters(self.p_space, [key for key in p if key in keys])
        for leaf, by_row in zip(self.p_space.leaves, parameters.by_row, strict=True):
            if by_row and leaf.shape[:1] != (steps,):
                raise ValueError(
                    f"p{leaf.path} is per_step, so it needs one row for each of the {steps} steps "
                    f"(one fewer than the times), but has shape {leaf.shape}."
                )
        return parameters

    @contextmanager
    def reusing_memory(self) -> Iterator[None]:
        """Let each iteration build its tape in the memory of the last."""
        with closing(Pool()) as pool:
            if isinstance(self.space, ArraySpace):
                self.space.pool = pool
            yield

    def objective(self, total: float) -> float:
        """J, from the sum over time."""
        self.total = total
        if self.postprocess is None:
            return total
        out = SCALARS.empty(1)
        self.postprocess.apply(SCALARS.block([total]), self.once, self.p, out)
        return float(out[0, 0])

    def objective_bars(self, total: float) -> tuple[Data, Data]:
        """∂J/∂total and ∂J/∂p"""
        total_bar, p_bar = SCALARS.block([1.0]), self.p_space.zeros(1)
        if self.postprocess is not None:
            one, total_bar = total_bar, SCALARS.zeros(1)
            at = SCALARS.block([total])
            self.postprocess.adjoint(at, self.once, self.p, one, total_bar, p_bar)
        return total_bar, p_bar

    def add_initial_bar(self, u0_bar: Data, p_bar: Data) -> None:
        """The path from p to J through u0(p)."""
        if self.initial is not None and not self.problem.periodic:
            unused = SCALARS.zeros(1)
            self.initial.adjoint(unused, self.once, self.p, u0_bar, SCALARS.zeros(1), p_bar)
