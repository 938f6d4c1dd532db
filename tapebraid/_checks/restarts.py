"""Starting a solve again, when it has disproved something that the checks had accepted."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from tapebraid._checks.subjects import subjects
from tapebraid._errors import BareFormError, TraceMismatchError
from tapebraid._model.bound import BoundProblem

F = TypeVar("F", bound=Callable[..., Any])

_MOST_RESTARTS = 7
"""One for bare points, and two for the step and each objective: an old trace, and a new one."""


@contextmanager
def learning(bound: BoundProblem) -> Iterator[None]:
    """Once such an error has reached all ranks, each sees to it that the next attempt avoids it."""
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


def restarting(solve: F) -> F:
    """Call `solve` again after an error that `learning` has learnt from."""

    @functools.wraps(solve)
    def again(*arguments: Any, **options: Any) -> Any:
        for _ in range(_MOST_RESTARTS):
            with suppress(TraceMismatchError, BareFormError):
                return solve(*arguments, **options)
        return solve(*arguments, **options)

    return cast(F, again)
