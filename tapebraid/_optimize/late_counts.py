"""Integers in p that prove to be counts only in the middle of a solve.

`solve` finds these by itself. But an optimiser or a Hessian product hands its solves floats, and
has to start again with one variable fewer.
"""

from dataclasses import replace
from typing import Any

from tapebraid._comm.failure import failed_level
from tapebraid._driver.options import Request
from tapebraid._driver.solve import solve_for
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model.integers import marked, whole_leaves
from tapebraid._model.problem import Problem
from tapebraid._vectors.static import is_whole, static_in_p
from tapebraid._vectors.tree import Tree, flatten

COUNT_ERRORS = (TypeError, IndexError, NonFiniteError, AdjointError)
"""What a function may raise when it gets a float in place of a count."""


def hold_counts(
    error: Exception, problem: Problem, p: Tree, failed_at: Tree, options: dict[str, Any]
) -> Tree:
    """`p`, with those integers held fixed that have caused `error`; or raise it. Collective.

    One plain solve finds them, at the parameters `failed_at` with the integers of `p` put back.
    """
    names = whole_leaves(p, "p")
    if not names or (failed_level(error) is None and not isinstance(error, AdjointError)):
        raise error
    leaves, structure = flatten(p, static_in_p)
    pairs = zip(leaves, structure.leaves(failed_at, zeros=True), strict=True)
    trial = structure.marked().build(x if is_whole(x) else moved for x, moved in pairs)
    result = solve_for(problem, trial, replace(Request(**options), on_state=None))
    held = result._snapshot.p_space.structure.statics()
    if not (counts := [name for name in names if name.removeprefix("p") in held]):
        raise error
    return marked(p, "p", counts)
