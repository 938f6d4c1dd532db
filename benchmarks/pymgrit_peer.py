"""The wake problem's states by PyMGRIT, with tapebraid's own step, less its decorator."""

import inspect
import logging
from typing import Any

import numpy as np
import pymgrit  # type: ignore[import-untyped]

from tapebraid import TimePoint

from .problems import build
from .sample import Sample, answer, timed


class State(pymgrit.Vector):  # type: ignore[misc]
    """An array behind PyMGRIT's vector interface."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __add__(self, other: "State") -> "State":
        return State(self.values + other.values)

    def __sub__(self, other: "State") -> "State":
        return State(self.values - other.values)

    def __mul__(self, factor: float) -> "State":
        return State(self.values * factor)

    def norm(self) -> float:
        return float(np.linalg.norm(self.values))

    def clone(self) -> "State":
        return State(self.values.copy())

    def clone_zero(self) -> "State":
        return State(np.zeros_like(self.values))

    def clone_rand(self) -> "State":
        return State(np.random.default_rng().random(self.values.shape))

    def get_values(self) -> Any:
        return self.values

    def set_values(self, values: Any) -> None:
        self.values = values

    pack, unpack = get_values, set_values


class Level(pymgrit.Application):  # type: ignore[misc]
    """Every ``stride``-th point of an autonomous problem's uniform grid."""

    def __init__(self, problem: Any, p: float, stride: int) -> None:
        t = np.asarray(problem.t)[::stride]
        super().__init__(t_interval=t)
        self.vector_template = State(np.array(problem.u0, dtype=float))
        self.vector_t_start = self.vector_template.clone()
        # One dt for the level: differences of times would defeat the step's cached propagator.
        self.at = TimePoint(0.0, float(t[-1] - t[0]) / (t.size - 1))
        self.function, self.p = inspect.unwrap(problem.step), p

    def step(self, u_start: State, t_start: float, t_stop: float) -> State:
        return State(self.function(u_start.values, self.p, self.at))


def states(steps: int, levels: int, coarsening: int, atol: float) -> Sample:
    """V-cycles with FCF-relaxation from a guess of all ones.

    Two things favour PyMGRIT. Its set-up, which takes ``steps**2`` bytes, is not timed, nor is J.
    And it takes the residual after the coarse-grid correction, so it may stop an iteration sooner.
    """
    vars(np).setdefault("in1d", np.isin)  # PyMGRIT 1.0.6 calls it, and NumPy 2.4 has dropped it
    problem, p = build("wake", steps, "manual")
    grids = [Level(problem, p, coarsening**level) for level in range(levels)]
    solver = pymgrit.Mgrit(grids, tol=atol, nested_iteration=False, logging_lvl=logging.WARNING)
    for state in solver.u[0][1:]:
        state.set_values(np.ones_like(state.values))
    info, figures = timed(solver.solve)
    final = solver.u[0][-1].values
    return Sample(answer(final=final), figures | {"iterations": len(info["conv"])})
