"""Finding that an integer in p is a count, when that shows only in the middle of a solve.

The first calls cannot show a count that is used only later, nor that ``u ** n`` will have no
derivative by n once u is negative. So when one of the problem's functions fails, that one call is
repeated with integers held fixed. Only if that cures it does the solve start again.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from tapebraid._comm.channel import connect
from tapebraid._comm.failure import failed_level
from tapebraid._engines.kernel import FailureSite
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.factory import fastest_kernel, make_kernel
from tapebraid._errors import AdjointError, NonFiniteError, TapebraidError
from tapebraid._model.integers import Names, candidates, least, marked, whole_leaves
from tapebraid._model.problem import Problem
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.static import static_in_p
from tapebraid._vectors.tree import Tree, flatten

F = TypeVar("F", bound=Callable[..., Any])


def holding_integers(function: F) -> F:
    """Call ``function(problem, p, ..., comm=...)`` again, whenever holding integers cures it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def holding(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except (TypeError, IndexError, NonFiniteError, AdjointError) as error:
            if failed_level(error) is None and not isinstance(error, AdjointError):
                raise  # It did not come from a function of the problem.
            call = signature.bind(*arguments, **options)
            problem, p, *others = call.args
            if not (names := _cure(error, problem, p, options.get("comm"))):
                _explain_per_step(error, problem, p)
                raise
        return holding(problem, marked(p, "p", names), *others, **call.kwargs)

    return cast(F, holding)


def _cure(error: Exception, problem: Problem, p: Tree, comm: Any) -> Names:
    """The integers to hold, which only the rank that has failed can tell. Collective."""
    if not (names := candidates(problem, p)):
        return frozenset()
    with connect(comm, "a search for counts in p") as channel, channel.together():
        site = FailureSite.of(error)
        found = site and _cure_at(site, error, names, p)
        return channel.allreduce(found or frozenset(), frozenset.union)


def _cure_at(site: FailureSite, error: Exception, names: list[str], p: Tree) -> Names | None:
    # The solve may have held some integers already, and those stay held.
    statics = site.kernel.parameters.space.structure.statics()
    before = frozenset(name for name in names if name.removeprefix("p") in statics)
    rest = [name for name in names if name not in before]
    if not rest or adopt_parameters(marked(p, "p", before))[0] != site.kernel.parameters.space:
        return None

    # If a derivative is missing and nothing else is left to differentiate by, it is the very one
    # that the user has asked for. That must stay an error.
    lacks_derivative = site.operation.endswith("adjoint") and isinstance(error, TapebraidError)
    most = len(flatten(p, static_in_p)[0]) - len(before) - lacks_derivative
    if site.leaf is not None:
        return frozenset({f"p{site.leaf}"}.intersection(rest)) if most else None

    rows = (slice(i, i + 1) for i in range(len(site.u)))
    points = (site._replace(u=site.u[row], times=site.times[row]) for row in rows)
    fails = _repeat(site, marked(p, "p", before))
    if (point := next(filter(fails, points), None)) is None:
        return None

    def works(held: Names) -> bool:
        return len(held) <= most and not _repeat(site, marked(p, "p", before | held))(point)

    return least(rest, works)


def _repeat(site: FailureSite, p: Tree) -> Callable[[FailureSite], bool]:
    """A test of whether the call of `site` fails at one of its points, with these parameters."""
    old, (p_space, row) = site.kernel, adopt_parameters(p)
    rules = old.rules.for_one_solve(call=old.rules.unwrapped or old.rules.call)
    parameters = Parameters(p_space, old.parameters.per_step)

    def fails(point: FailureSite) -> bool:
        operation, u, times = point.operation, point.u, point.times
        with connect(None) as alone, np.errstate(all="ignore"):
            kernel = make_kernel(rules, old.space, old.target, parameters, alone)
            try:
                if operation == "trace":
                    fastest_kernel(kernel, u, times, row)
                    return False
                kernel.apply(u, times, row, out := old.target.zeros(1))
                if operation.endswith("adjoint"):
                    # Of an opaque space, the result is the only vector that is at hand.
                    bar = out if out.dtype == object else np.ones_like(out)
                    kernel.vjp(u, times, row, bar, old.space.zeros(1), p_space.zeros(1))
            except Exception:
                return True
        return False

    return fails


def _explain_per_step(error: Exception, problem: Problem, p: Tree) -> None:
    """Arrays that are per_step cannot be held, so say how else to have their rows as integers."""
    held = candidates(problem, p)
    rows = [name for name in whole_leaves(p, "p") if name not in held]
    if rows and type(error) in (TypeError, IndexError) and "integer" in str(error):
        raise type(error)(
            f"{str(error).rstrip('.')}. The rows of {' and '.join(rows)} are floats, being "
            "per_step. To use them as integers, leave the array out of per_step, and take "
            "its entry [at.index]."
        ) from error
