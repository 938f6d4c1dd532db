"""The parameters and the initial state of a solve, checked and copied into blocks."""

from typing import Any, Literal

import numpy as np

from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._model import adapters
from tapebraid._model.integers import Counts, notes_on
from tapebraid._model.problem import Problem
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.tree import Tree, items_of


class Inputs:
    """From here on, p has one form: the block `p` of one point, which `parameters` describes.

    Nothing is traced yet, so that a bad argument is refused at once.

    Attributes
    ----------
    p, u0 : block of one point
    p_space, space
        The spaces of p and of the states. Integers that are counts are static parts of these.
    parameters : Parameters
        Which leaves of p have a row for each step.
    initial : Rules or None
        The function ``u0(p)``, if the problem has one.
    notes : list of str
        What was decided here on the user's behalf.
    """

    def __init__(self, problem: Problem, p: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
        self.problem, self.timeline, step = problem, problem._timeline, problem._rules("step")
        self.p_space, self.p = adopt_parameters(p)
        # Rows that do not fit the grid are refused before any function sees them.
        self.parameters = _per_step(problem, self.p_space, p)
        counts = Counts(problem, p)
        u0 = counts.state(counts.initial())
        if (marked := counts.p()) is not p:
            self.p_space, self.p = adopt_parameters(marked)
            self.parameters = _per_step(problem, self.p_space, p)
        self.initial: Rules | None = None
        if callable(problem.u0) or adapters.is_pair(problem.u0):
            self.initial = adapters.initial_rules(problem.u0, step.backend)
        order: Literal["C", "F"] = "F" if step.vectorized else "C"
        self.space, self.u0 = adopt_state(
            u0, "u0(p)" if self.initial else "u0", problem.space, order
        )
        self.notes = notes_on(p=self.p_space, u=self.space)


def _per_step(problem: Problem, space: ArraySpace, p: Tree) -> Parameters:
    keys, steps, root = problem.per_step, problem._timeline.steps, space.structure
    if not keys:
        return Parameters(space)
    if not root.named:
        raise TypeError(
            f"per_step={keys} needs p to be a dict, or a dataclass or named tuple, not a "
            f"{type(p).__name__}."
        )
    items = items_of(p) or {}
    if unknown := [key for key in keys if key not in items]:
        raise ValueError(f"per_step names {unknown}, but the keys of p are {list(items)}.")
    for key in keys:
        child, given = root.children[root.keys.index(key)], items[key]
        listed = isinstance(given, (list, tuple)) and len(given) == steps
        misfit = listed and any(np.shape(x)[:1] != (steps,) for x in child.leaves(given))
        if misfit or child.statics():
            raise ValueError(
                f"p{root.path_to(key)} is per_step, so it must be an array with a row for each "
                f"step, not a {type(given).__name__} of rows. Give np.array(...) of it."
            )
    parameters = Parameters(space, [key for key in items if key in keys])
    for leaf, by_row in zip(space.leaves, parameters.by_row, strict=True):
        if by_row and leaf.shape[:1] != (steps,):
            raise ValueError(
                f"p{leaf.path} is per_step, so it needs one row for each of the {steps} steps "
                f"(one fewer than the times), but has shape {leaf.shape}."
            )
    return parameters
