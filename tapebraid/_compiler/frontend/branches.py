"""Traces an ``if`` whose condition is symbolic.

Python needs a truth value there and then. So the function is run once for each path through its
branches, with the outcomes of the conditions forced, and the results are combined by `np.where`.
Compiled code computes every path and selects one.
"""

import dis
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.convert import as_array, is_weak
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import is_library, nested_code
from tapebraid._compiler.ir.recording import HasSideEffect, Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._vectors.static import is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten, items_of

MOST_PATHS = 64
MOST_DECISIONS = 16
"""The most symbolic conditions on one path. More of them usually mean a ``while`` loop."""


class TooManyBranches(Untraceable):
    def __init__(self) -> None:
        super().__init__(
            "it has a loop that ends on a value which changes from step to step, or too many "
            "branches on such values. tb.root and tb.fixed_point replace an iteration, and "
            "np.where a branch"
        )


class CannotMergeBranches(BaseException):
    """The branches of the helper with this `code` cannot be merged when it returns.

    The tracer catches this and starts again without merging them. It is not an `Exception`, so that
    a handler in the user's function does not catch it first.
    """

    def __init__(self, code: CodeType) -> None:
        self.code = code


class _PathResult(NamedTuple):
    """What a path, or a set of paths that have been combined, has led to."""

    leaves: Sequence[Array] | None
    """The results, or None if the function raises an error."""
    fault: Array
    """The condition under which the function raises an error."""


def explore(
    function: Callable[[], Sequence[Array]], most: int = MOST_PATHS
) -> tuple[Sequence[Array], Array]:
    """Run `function` on each of its paths, of which there may be at `most` so many.

    Returns its results, selected by the conditions of the paths, and the condition under which it
    would raise an error. If it raises on every path, the first error is raised.
    """
    trace, errors, count = current.get(), [], 0

    def follow(forced: list[bool], again: Any) -> _PathResult:
        """Combine all the paths whose first conditions have the `forced` outcomes.

        This runs the path on which every further condition is true, and then recurses for each of
        those being false. It is passed to itself as `again`, because a recursive closure is a
        reference cycle that would keep the trace alive.
        """
        nonlocal count
        count += 1
        taken: dict[Node, bool] = {}

        def decide(value: Array) -> bool:
            condition = node_of(value)
            if condition not in taken:
                if len(taken) == MOST_DECISIONS or count > most:
                    raise TooManyBranches
                taken[condition] = forced[len(taken)] if len(taken) < len(forced) else True
            return taken[condition]

        trace.decide, trace.faults = decide, []
        try:
            leaves = [_snapshot(x) for x in function()]
            outcome = _PathResult(leaves, reduce(np.logical_or, trace.faults or [False]))
        except Exception as error:
            if not (taken and _is_meant(error)):
                raise
            errors.append(error)
            outcome = _PathResult(None, True)
        choices = list(taken.values())
        for i, condition in reversed(list(enumerate(taken))[len(forced) :]):
            outcome = _select(traced(condition), outcome, again([*choices[:i], False], again))
        return outcome

    outer = trace.decide, trace.faults
    try:
        leaves, fault = follow([], follow)
    finally:
        trace.decide, trace.faults = outer
    if leaves is None:
        raise errors[0]
    return leaves, fault


def _snapshot(x: Array) -> Array:
    """A copy of what `x` holds now, safe from later writes. It is in C order if `x` is."""
    new = traced(node_of(x))
    if type(new) is Traced and new.ndim > 1:
        new.layout_known = type(x) is Traced and is_in_rows(x) and x.layout.flags.c_contiguous
    return new


def _is_meant(error: Exception) -> bool:
    """Whether `error` is part of what the function does, and not a failure of the tracer.

    That is so for a ``raise`` or an ``assert`` in the user's own code, and for a side effect.
    """
    last: Any = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    frame = last.tb_frame
    raises = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, HasSideEffect) or (
        raises and not is_library(frame.f_globals.get("__name__"))
    )


@lru_cache(maxsize=1024)
def asks_for_truths(code: CodeType) -> bool:
    """Whether `code` has ``is True`` or ``is False``."""
    pairs = (pair for x in nested_code(code) for pair in pairwise(dis.get_instructions(x)))
    return any(type(a.argval) is bool and b.opname == "IS_OP" for a, b in pairs)


@lru_cache(maxsize=1024)
def has_handlers(code: CodeType) -> bool:
    """Whether `code` has ``except`` or ``with``."""
    names = {line.opname for x in nested_code(code) for line in dis.get_instructions(x)}
    return not names.isdisjoint({"PUSH_EXC_INFO", "SETUP_FINALLY", "SETUP_WITH"})


def _select(condition: Array, a: _PathResult, b: _PathResult) -> _PathResult:
    """The result `a` where `condition` holds, and `b` elsewhere."""
    fault = np.where(condition, a.fault, b.fault)
    if a.leaves is None or b.leaves is None:
        return _PathResult(b.leaves if a.leaves is None else a.leaves, fault)
    if list(map(np.shape, a.leaves)) != list(map(np.shape, b.leaves)):
        raise Untraceable("its branches give results of different shapes")
    pairs = zip(a.leaves, b.leaves, strict=True)
    return _PathResult([np.where(condition, x, y) for x, y in pairs], fault)


def merged(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap `function` so that its branches are merged when it returns.

    The caller then sees one path, and the paths of many calls do not multiply. The function must
    change nothing but its first argument. Where it would raise an error, the result is NaN.
    """

    def on_all_paths(x: Tree, *args: Any) -> Tree:
        trace = current.get(None)
        if trace is None or not trace.symbolic:
            return function(x, *args)
        given = Structure.of(x)
        structures: list[Structure] = []

        def leaves() -> list[Array]:
            result = function(given.build(leaf.__copy__() for leaf in arguments), *args)
            structures.append(Structure.of(result))
            return structures[0].leaves(result)

        arguments = [_snapshot(as_array(leaf)) for leaf in given.leaves(x)]
        results, fault = explore(leaves)
        if fault is not False:
            results = [np.where(fault, np.nan, leaf) for leaf in results]
        return structures[0].build(results)

    return on_all_paths


def merged_helper(function: FunctionType, scope: Scope) -> Callable[..., Any]:
    """Like `merged`, for a helper function of the user's, of which nothing is known.

    Merging is sound if no path changes anything that the helper can reach, and all paths return new
    numbers and arrays in the same structure. Otherwise this raises `CannotMergeBranches`.
    """

    def on_all_paths(*args: Any, **kwargs: Any) -> Any:
        trace, results, branches = current.get(), [], False
        reached = _reached([args, kwargs, scope.contents()], scope)
        if reached is None:
            return function(*args, **kwargs)
        before, old = _states(reached), {x.memory for x in reached if type(x) is Traced}

        def path() -> Sequence[Array]:
            decide: Any = trace.decide

            def noted(condition: Array) -> bool:
                nonlocal branches
                branches = True
                return bool(decide(condition))

            trace.decide = noted
            results.append(function(*args, **kwargs))
            if not branches:
                return []
            after = _states(_reached([args, kwargs, scope.contents()], scope) or [])
            is_pure = len(after) == len(before) and all(map(operator.is_, after, before))
            leaves, structure = flatten(results[-1], is_setting)
            arrays = [x for x in leaves if type(x) is Traced and not x.scalar]
            is_new = len({x.memory for x in arrays if not x.is_captured} - old) == len(arrays)
            if not (is_pure and is_new and structure == Structure.of(results[0], is_setting)):
                raise CannotMergeBranches(function.__code__)
            return leaves

        try:
            leaves, fault = explore(path)
        except Exception:
            if branches:
                raise CannotMergeBranches(function.__code__) from None
            raise
        trace.faults.append(fault)
        if not branches:
            return results[0]
        each = zip(*(flatten(result, is_setting)[0] for result in results), strict=True)
        pairs = zip(leaves, each, strict=True)
        return Structure.of(results[0], is_setting).build(
            traced(node_of(x), weak=all(map(is_weak, given))) for x, given in pairs
        )

    return on_all_paths


def _reached(value: Any, scope: Scope) -> list[Any] | None:
    """All the values inside `value`, or None if one of them could change without being noticed."""
    if type(value) is Traced or np.isscalar(value) or value is None or scope.is_stand_in(value):
        return [value]
    if (items := items_of(value)) is None:
        return [Traced(None, value)] if type(value) is np.ndarray else None
    parts = [_reached(item, scope) for item in items.values()]
    return None if any(x is None for x in parts) else [x for part in parts for x in part or ()]


def _states(values: list[Any]) -> list[Any]:
    """For each value, an object whose identity changes when the value is written to."""
    return [x.node if type(x) is Traced else x for x in values]
