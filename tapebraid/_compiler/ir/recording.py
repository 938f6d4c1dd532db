"""The state that the nodes of a trace share while it is made, and the errors that end a trace."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.locations import Place, caller
from tapebraid._compiler.ir.types import Array, NDArray
from tapebraid._errors import AdjointError
from tapebraid._vectors.own_types import Unusual


class Untraceable(AdjointError):
    """The function did something that a trace cannot follow.

    The message is a clause such as "it deletes a global", which callers build into a sentence. It
    should go on to say what to write instead.
    """

    def __init__(self, reason: str, place: Place | None = None) -> None:
        """`place` is the user's line at fault, if that is not the one which is running."""
        super().__init__(reason)
        self.named_place = place
        if (trace := current.get(None)) is not None:
            # The user's function may catch the error and go on, so the recording keeps it.
            trace.refusals.append(self)


class NeedsValue(Untraceable):
    """Python itself has asked for the value of a symbolic number, as ``range`` does."""


class TooLong(Untraceable):
    """The function takes more operations than its recording may."""


class HasSideEffect(Exception):
    """The function prints, warns or formats a symbolic value, which compiled code cannot do.

    If this happens on only some branches, the trace treats it like an error on those branches. For
    the inputs that lead there, the function itself is called.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        if (trace := current.get(None)) is not None:
            trace.side_effects.append(caller())


class Transform(NamedTuple):
    """One call of a function of ``np.fft``, along `axes` of an array of `shape`."""

    name: str
    shape: tuple[int, ...]
    axes: frozenset[int]
    place: Place | None


NODE_COUNTER = count()
"""Gives each new node its `order`. All recordings share it, so any two nodes can be compared."""


class Recording:
    """The state of one trace while its nodes are being made.

    Inside a ``with`` block it is the `current` recording, which operations find without being
    handed it: they are reached from the user's code through NumPy's own functions.

    Parameters
    ----------
    symbolic
        Whether the inputs have no values, so that the trace holds for every call. Otherwise the
        trace is eager: each node has a value, and the trace holds for this one call.
    in_user_code
        Whether the user's code is running, and not a derivative rule or an internal algorithm.
    zero_times_inf_is_zero
        Whether derivative rules treat a zero tangent or cotangent times an infinite partial
        derivative as zero, where that is sound. This costs time, so the engines first try without.
    as_tables
        Whether even the moves of large arrays are recorded as tables of indices, which fold into
        one another however irregular they are.
    """

    def __init__(
        self,
        *,
        symbolic: bool,
        in_user_code: bool = False,
        zero_times_inf_is_zero: bool = False,
        as_tables: bool = False,
    ) -> None:
        self.symbolic, self.as_tables = symbolic, as_tables
        self.in_user_code = in_user_code
        self.zero_times_inf_is_zero = zero_times_inf_is_zero
        self.known: dict[Any, Any] = {}
        """The symbolic nodes by operation and arguments, and the constants by content.

        A node that is asked for twice is made once, which eliminates common subexpressions.
        """
        self.refusals: list[Untraceable] = []
        """Every `Untraceable` that has been raised, even if the user's function has caught it."""
        self.fourier_calls: list[Transform] = []
        """The Fourier transforms that the function has taken, in order."""
        self.lookalikes: dict[Unusual, None] = {}
        """An ordered set of the array-like objects, such as pandas tables, that were read."""

        # For the pass that makes rounding exact
        self.sensitive: list[Array] = []
        """Numbers that must be computed exactly as written, such as a compensated sum."""
        self.tolerance = 0.0, 0.0
        """The loosest rtol and atol to which an inner iteration is asked to converge."""
        self._internal: list[range] = []
        """The orders of the nodes that were made inside `internal_arithmetic`."""

        # For branches and errors that depend on symbolic values
        self.decide: Callable[[Array], bool] | None = None
        """Given the condition of an ``if``, chooses the branch that this run is to take."""
        self.decided: dict[Any, bool] = {}
        """The conditions that it has been given on the path of this run, with their outcomes."""
        self.faults: list[Array] = []
        """The conditions under which the function would have raised an error."""
        self.may_catch = False
        """Whether the function has a ``try`` or a ``with``, and so may catch an error."""
        self.side_effects: list[Place | None] = []
        """The user's lines at which paths have ended with a `HasSideEffect`."""
        self.needs_truths = False
        """Whether the function asks ``is True``, which only Python's own bools can answer."""

        self.possible_types: dict[Any, frozenset[type]] = {}
        """For a number whose type in Python depends on the path, the types that it may have."""

        # For loops
        self.most_effort: float = math.inf
        """How many operations the user's code may record, counted again on each path."""
        self.effort = 0
        self.loop_depth = 0
        """How many loops of the IR enclose what is being recorded."""
        self.bounds: dict[Any, tuple[float, float]] = {}
        """The least and the greatest value of integer nodes, such as the counters of loops."""

        # For plain arrays. Each key is the id of the array that owns the memory.
        self.overlays: dict[int, tuple[NDArray, Any]] = {}
        """The arrays that were given traced values, each with the `Store` that now holds them."""
        self.captured: dict[int, NDArray] = {}
        """The arrays that outlast the call, such as globals."""
        self.originals: dict[int, NDArray] = {}
        """A copy of each captured array that was written to, from before the first write."""
        self.exposed: dict[int, NDArray] = {}
        """The arrays that the function holds unwrapped, whose reads would bypass an overlay."""
        self.writes = 0
        """The number of writes to any array so far. A view is read anew when this has changed."""

    def spend(self, effort: int) -> None:
        """Count an operation, and give up as soon as the user's code has recorded too many."""
        if self.in_user_code:
            self.effort += effort
            if self.effort > self.most_effort:
                raise TooLong(
                    f"it takes more than {self.most_effort} operations. Write the longest loop "
                    "with arrays, or so that it changes nothing but numbers and arrays"
                )

    def foresee(self, spent: int, share: float) -> None:
        """Give up now if `spent` is only that `share` of a loop's effort, which is far too much.

        The margin allows for iterations that get shorter, as in the elimination of a matrix.
        """
        if spent > self.most_effort / 20 and spent > 3 * share * self.most_effort:
            self.spend(round(spent / share))

    @contextmanager
    def internal_arithmetic(self) -> Iterator[None]:
        """Mark what is recorded inside as an algorithm of the compiler's own.

        Its comparisons need no exact rounding, and its overflows are not errors of the user's.
        """
        if not self.in_user_code:
            yield
            return
        self.in_user_code, first = False, next(NODE_COUNTER)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self.in_user_code = True
            self._internal.append(range(first, next(NODE_COUNTER)))

    def is_internal(self, order: int) -> bool:
        """Whether the node with this `order` was made inside `internal_arithmetic`."""
        i = bisect(self._internal, order, key=attrgetter("start"))
        return i > 0 and order in self._internal[i - 1]

    def __enter__(self) -> "Recording":
        self._token = current.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        current.reset(self._token)


current: ContextVar[Recording] = ContextVar("recording")
