"""The errors that tapebraid raises, apart from ValueError and TypeError."""

from typing import Any


class TapebraidError(Exception):
    """Base class of every failure that is not a bad argument."""


class ConvergenceError(TapebraidError):
    """An iteration did not reach its tolerance.

    Attributes
    ----------
    result : Result or None
        The last iterate of a solve. None when an inner solve failed.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class NonFiniteError(TapebraidError):
    """A function or its derivative gave NaN or infinity."""


class AdjointError(TapebraidError):
    """A derivative is missing, cannot be generated, or is wrong."""


class BatchError(TapebraidError):
    """A vectorized function mixes time points."""


class NoTangentError(AdjointError):
    """A function has no forward-mode derivative, though it may have an adjoint."""


class BareFormError(BatchError):
    """A vectorized function turned out not to take a point without a time axis after all.

    It never promised to, so the solve starts again and gives it batches only.
    """


class TraceMismatchError(AdjointError):
    """The trace of the function in this `role` differs from it, so the solve starts again."""

    def __init__(self, role: str, reason: str) -> None:
        super().__init__(f"Cannot trace the {role}: {reason}.")
        self.role, self.reason = role, reason
