"""Traces an ``if`` whose condition is symbolic.

Python needs a truth value there and then. So a function, or a block of it, is run once for each
path through its branches, with the outcomes of the conditions forced. The conditions then select
among the results.
"""

import dis
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from types import CodeType
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.order import is_in_rows
from tapebraid._compiler.array.traced import Traced, node_of, traced
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import is_library, nested_code
from tapebraid._compiler.ir.recording import NODE_COUNTER, HasSideEffect, Untraceable, current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.elementwise import cast
from tapebraid._compiler.transforms.conditionals import Side, selected
from tapebraid._vectors.tree import Structure, Tree

T = TypeVar("T")

MOST_PATHS = 64
MOST_DECISIONS = 16
"""The most symbolic conditions on one path. More of them usually mean a ``while`` loop."""


class TooManyBranches(Untraceable):
    """The code has more paths than may be followed."""


class _PathEnd(NamedTuple):
    outcome: int | None
    """The number of the path among those that end, or None if it raises an error."""
    fault: Array
    """The condition under which the code would raise an error, if this path is taken."""


class _Fork(NamedTuple):
    condition: Node
    yes: "_Fork | _PathEnd"
    no: "_Fork | _PathEnd"


class Paths(Generic[T]):
    """Runs `function` on each of its paths, of which there may be at `most` so many.

    It is told whether the run is the first. If it raises on every path, the first error is raised.

    Attributes
    ----------
    outcomes : list
        For each path that ends, what `keep` has made of its result. If the function has not forked,
        it is that result itself.
    errors : list of Exception
        Those of the paths that raise.
    faults : list
        The faults of the last run.
    """

    def __init__(
        self, function: Callable[[bool], Any], keep: Callable[[Any], T], most: int = MOST_PATHS
    ) -> None:
        self._function, self._keep, self._most = function, keep, most
        self.outcomes: list[T] = []
        self.errors: list[Exception] = []
        self._since, self._runs, trace = next(NODE_COUNTER), 0, current.get()
        self._outer = trace.decide, trace.faults, trace.decided
        try:
            self._tree = self._follow([])
        finally:
            trace.decide, trace.faults, trace.decided = self._outer
        if not self.outcomes:
            raise self.errors[0]

    @property
    def has_forked(self) -> bool:
        return isinstance(self._tree, _Fork)

    def _follow(self, forced: list[bool]) -> _Fork | _PathEnd:
        """All the paths whose first conditions have the `forced` outcomes.

        This runs the path on which every further condition is true, and then recurses for each of
        those being false.
        """
        trace, (_, earlier, known) = current.get(), self._outer
        decided, taken = dict(known), list[Node]()
        self._runs += 1
        is_too_many = self._runs > self._most

        def decide(value: Array) -> bool:
            condition = node_of(value)
            if condition not in decided:
                if len(taken) == MOST_DECISIONS or is_too_many:
                    raise TooManyBranches(
                        "it has too many paths through branches that depend on the state or the "
                        "time. Loops and branches are followed only in functions with a source file"
                    )
                decided[condition] = forced[len(taken)] if len(taken) < len(forced) else True
                taken.append(condition)
            return bool(decided[condition])

        trace.decide, trace.faults, trace.decided = decide, list(earlier), decided
        tree: _Fork | _PathEnd
        try:
            result = self._function(self._runs == 1)
            self.outcomes.append(self._keep(result) if taken else result)
            self.faults = trace.faults[len(earlier) :]
            tree = _PathEnd(len(self.outcomes) - 1, reduce(np.logical_or, self.faults or [False]))
        except Exception as error:
            if not (taken and _is_meant(error)):
                raise
            self.errors.append(error)
            tree = _PathEnd(None, True)
        for i in reversed(range(len(forced), len(taken))):
            tree = _Fork(taken[i], tree, self._follow([*(decided[x] for x in taken[:i]), False]))
        return tree

    def selected(self, sides: Sequence[Side], before: Side) -> tuple[Side, Array]:
        """Those of the `sides`, one for each outcome, that the conditions select; and the fault.

        `before` has the arrays that the paths update.
        """
        *nodes, fault = self._selected(self._tree, sides, [*before, None])
        assert fault is not None
        return nodes, traced(fault)

    def _selected(self, tree: _Fork | _PathEnd, sides: Sequence[Side], before: Side) -> Side:
        if isinstance(tree, _PathEnd):
            nodes = [None] * len(sides[0]) if tree.outcome is None else sides[tree.outcome]
            return [*nodes, node_of(tree.fault)]
        yes, no = (self._selected(x, sides, before) for x in tree[1:])
        return selected(tree.condition, yes, no, before, self._since)


def explore(
    function: Callable[[], Sequence[Array]], most: int = MOST_PATHS
) -> tuple[Sequence[Array], Array]:
    """The results of `function`, as its `Paths` select them, and the condition of its faults."""
    paths = Paths[list[Array]](lambda _: list(map(_snapshot, function())), list, most)
    if len({tuple(map(np.shape, leaves)) for leaves in paths.outcomes}) > 1:
        raise Untraceable("its branches give results of different shapes")
    columns = list(zip(*paths.outcomes, strict=True))
    forms = [
        (np.result_type(*(x.dtype for x in each)), all(map(is_in_rows, each))) for each in columns
    ]
    sides = [
        [node_of(cast(x, y[0])) for x, y in zip(z, forms, strict=True)] for z in paths.outcomes
    ]
    nodes, fault = paths.selected(sides, [None] * len(forms))
    leaves = [traced(node) for node in nodes if node]
    for x, (_, is_known) in zip(leaves, forms, strict=True):
        if type(x) is Traced:
            x.layout_known = is_known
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
        if not node_of(fault).equals(0):
            results = [np.where(fault, np.nan, leaf) for leaf in results]
        return structures[0].build(results)

    return on_all_paths
