"""An exception on its way from the rank that raised it to the others."""

import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass

from tapebraid._errors import TapebraidError


@dataclass(frozen=True)
class Failure:
    """Holds no exception object: those need not survive pickling, and may hold whole states."""

    rank: int
    kinds: tuple[bytes, ...]
    """The pickled classes of the exception, most specific first."""
    message: str
    trace: str
    interrupt: bool
    level: int | None

    @staticmethod
    def of(error: BaseException, rank: int) -> "Failure":
        kinds = []
        for kind in type(error).__mro__:
            if issubclass(kind, BaseException):
                with suppress(pickle.PicklingError, AttributeError):  # a local class
                    kinds.append(pickle.dumps(kind))
        trace = "".join(traceback.format_exception(error))
        interrupt = not isinstance(error, Exception)
        return Failure(rank, tuple(kinds), str(error), trace, interrupt, failed_level(error))

    def rebuild(self) -> BaseException:
        """An exception that the same `except` clause catches as the original."""
        text = f"{self.message}\n\nRaised on rank {self.rank}:\n{self.trace}"
        error: BaseException = TapebraidError(text)
        for pickled in self.kinds:
            with suppress(Exception):  # unknown here, or no subclass of it can be made
                error = _instance(pickle.loads(pickled), text)
                break
        mark_level(error, self.level)
        return error


def _instance(kind: type[BaseException], text: str) -> BaseException:
    if kind.__module__ == TapebraidError.__module__ or kind in (ValueError, TypeError):
        return kind(text)
    if not issubclass(kind, Exception):
        return kind(text)
    # Constructors and __str__ differ from class to class, so bypass both.
    members = {"__init__": Exception.__init__, "__str__": Exception.__str__}
    error: BaseException = type(kind.__name__, (kind,), members | {"__module__": kind.__module__})(
        text
    )
    error.args = (text,)
    return error


def mark_level(error: BaseException, level: int | None) -> None:
    """Note on which level of the time grid a user's function failed."""
    vars(error)["_tapebraid_level"] = level


def failed_level(error: BaseException) -> int | None:
    """The level noted by `mark_level`; None for an error from anywhere else."""
    level: int | None = vars(error).get("_tapebraid_level")
    return level
