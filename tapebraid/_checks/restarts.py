"""Starting a solve again, when it has disproved something that the checks had accepted."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import ParamSpec, TypeVar

from tapebraid._checks.subjects import subjects
from tapebraid._errors import BareFormError, TraceMismatchError
from tapebraid._model.bound import BoundProblem

P = ParamSpec("P")
T = TypeVar("T")

_MOST_RESTARTS = 7
"""One restart gives up bare points. The step and the two objectives may each need two: one to drop
a trace from an earlier solve, and one to drop the new trace too.
"""


@contextmanager
def noting_disproofs(bound: BoundProblem) -> Iterator[None]:
    """Record a trace or a bare form that has proved wrong, so that the next attempt avoids it.

    It must enclose the code that spreads an error to all ranks, since each has to record it.
    """
    try:
        yield
    except TraceMismatchError as mismatch:
        [subject] = [subject for subject in subjects(bound) if subject.role == mismatch.role]
        subject.kernel.withdraw(mismatch.reason)
        raise
    except BareFormError:
        for kernel in bound.kernels:
            kernel.rules.verdicts[BareFormError] = True
        raise


def restarting(solve: Callable[P, T]) -> Callable[P, T]:
    """Make `solve` start again after an error that `noting_disproofs` has recorded."""

    @functools.wraps(solve)
    def again(*arguments: P.args, **options: P.kwargs) -> T:
        for _ in range(_MOST_RESTARTS):
            with suppress(TraceMismatchError, BareFormError):
                return solve(*arguments, **options)
        return solve(*arguments, **options)

    return again
