"""Which integers in p and in the state are counts or indices, and which are just round numbers.

An integer is a float with a derivative, unless the problem's functions fail with that.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np

from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._model import adapters
from tapebraid._model.problem import Problem
from tapebraid._numerics.batch import batch_of
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.static import is_whole, static_in_p
from tapebraid._vectors.tree import Tree, fixing, flatten

Names = frozenset[str]
"""Leaves, such as "p['count']" or "u.index"."""

_MOST_SUBSETS = 128


class Counts:
    """The least set of integer leaves to hold fixed, found by plain calls of the functions."""

    def __init__(self, problem: Problem, p: Tree) -> None:
        self._problem, self._p = problem, p
        self._step = problem._rules("step")
        self._in_p = candidates(problem, p)
        self._held: Names = frozenset()
        if callable(problem.u0) or adapters.is_pair(problem.u0):
            self._hold(self._in_p, self._call_initial)

    def p(self, held: Names | None = None) -> Tree:
        """p, with what is held so far marked as static."""
        return marked(self._p, "p", self._held if held is None else held)

    def initial(self) -> Any:
        """The first state, as the user gives it or computes it from p."""
        u0 = self._problem.u0
        return self._call_initial(self._held) if callable(u0) or adapters.is_pair(u0) else u0

    def state(self, u0: Any) -> Any:
        """`u0`, with its counts marked. This tries the other functions, and may hold more of p."""
        problem = self._problem
        names = self._in_p + ([] if problem.space else whole_leaves(u0, "u"))
        for role in ("step", "objective", "terminal"):
            if names and getattr(problem, role) is not None:
                self._hold(names, functools.partial(self._call, problem._rules(role), role, u0))
        if problem.postprocess is not None:
            self._hold(self._in_p, self._call_postprocess)
        return marked(u0, "u", self._held)

    def _hold(self, names: list[str], call: Callable[[Names], object]) -> None:
        names = [name for name in names if name not in self._held]

        @functools.cache
        def failure(more: Names) -> Exception | None:
            try:
                with np.errstate(all="ignore"):
                    call(self._held | more)
            except Exception as error:
                return error
            return None

        if not names or not isinstance(failure(frozenset()), (TypeError, IndexError, ValueError)):
            return
        found = least(names, lambda more: failure(more) is None)
        if found is None:
            # There is another fault too. Hold what it takes for the solve to report that one.
            other = repr(failure(frozenset(names)))
            if other != repr(failure(frozenset())):
                found = least(names, lambda more: repr(failure(more)) == other)
        self._held |= found or frozenset()

    def _call(self, rules: Rules, role: str, u0: Any, held: Names) -> None:
        timeline = self._problem._timeline
        space, u = adopt_state(marked(u0, "u", held), "u0", self._problem.space)
        p_space, p = adopt_parameters(self.p(held))
        parameters = Parameters(p_space, self._problem.per_step)
        if role == "step":
            times = timeline.for_steps(range(1), 1, 0)
        else:
            times = timeline.for_objective(range(timeline.steps, timeline.steps + 1))[0][1]
        if rules.vectorized and isinstance(space, ArraySpace):
            with batch_of(1):
                rules.call(space.batch(u), parameters.batch(p, times.rows), times.batch())
        else:
            seen = next(parameters.points(p, times.rows))
            rules.plain(space.cursor(u).get(0), seen, next(times.points()))

    def _call_initial(self, held: Names) -> Any:
        return self._call_once(adapters.initial_rules(self._problem.u0, self._step.backend), held)

    def _call_postprocess(self, held: Names) -> None:
        rules = adapters.postprocess_rules(self._problem.postprocess, self._step.backend)
        self._call_once(rules, held)

    def _call_once(self, rules: Rules, held: Names) -> Any:
        space, p = adopt_parameters(self.p(held))
        at = next(self._problem._timeline.for_steps(range(1), 1, 0).points())
        return rules.plain(np.float64(1), Parameters(space).whole(p), at)


def held(problem: Problem, p: Tree) -> Tree:
    """`p`, with the integers that a solve would hold marked as static."""
    if not candidates(problem, p):
        return p
    counts = Counts(problem, p)
    counts.state(counts.initial())
    return counts.p()


def notes_on(**spaces: Any) -> list[str]:
    """What the user should know of the integers that are held in these spaces."""
    names = [
        name + path
        for name, space in spaces.items()
        if isinstance(space, ArraySpace)
        for path, value in space.structure.statics().items()
        if is_whole(value) and not isinstance(value, (bool, np.bool_))
    ]
    note = (
        f"Held fixed, with no derivative: {', '.join(names)}. As floating-point numbers, these "
        "integers make a function or its derivative fail, as a count, an index or an exponent does."
    )
    return [note] if names else []


def least(names: Sequence[str], works: Callable[[Names], bool]) -> Names | None:
    """A set of `names` that works, and from which no name can be left out; or None."""
    found = next(filter(works, islice(_subsets(names), 1 + _MOST_SUBSETS)), None)
    if found is not None and len(found) == len(names):
        for name in names:
            if works(found - {name}):
                found -= {name}
    return found


def _subsets(names: Sequence[str]) -> Iterator[Names]:
    """First all names, which works unless one of them must be a float. Then ever larger sets."""
    yield frozenset(names)
    for size in range(1, len(names)):
        yield from map(frozenset, combinations(names, size))


def candidates(problem: Problem, p: Tree) -> list[str]:
    """The integers of p that could be held. A per_step array cannot, as its row changes."""
    rows = tuple(f"p{path}" for key in problem.per_step for path in (f"[{key!r}]", f".{key}"))
    return [name for name in whole_leaves(p, "p") if name not in rows]


def whole_leaves(tree: Tree, root: str) -> list[str]:
    if isinstance(tree, (float, np.ndarray)) and not is_whole(tree):
        return []
    leaves, structure = flatten(tree, static_in_p if root == "p" else None, root)
    if not any(map(is_whole, leaves)):
        return []
    return [root + path for path, x in zip(structure.paths(), leaves, strict=True) if is_whole(x)]


def marked(tree: Any, root: str, held: Collection[str]) -> Any:
    """`tree`, in which the leaves that are `held` are static. `root` is "p" or "u"."""
    return fixing(tree, [name.removeprefix(root) for name in held if name.startswith(root)])
