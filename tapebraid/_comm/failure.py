"""An exception on its way from the rank that raised it to the others."""

import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from types import MemberDescriptorType
from typing import Any

from tapebraid._errors import TapebraidError

_ATTRIBUTE_BYTES = 2**16
"""A larger attribute stays behind: it may hold whole states."""
_STAND_IN = "_tapebraid_stand_in"


@dataclass(frozen=True)
class Failure:
    """Holds no exception object or class: those need not survive pickling."""

    rank: int
    kinds: tuple[str, ...]
    """The full names of the exception's classes, most specific first."""
    message: str
    trace: str
    interrupt: bool
    attributes: dict[str, bytes]
    """Pickled one by one; empty for one that cannot travel."""

    @staticmethod
    def of(error: BaseException, rank: int) -> "Failure":
        kinds = tuple(_name(kind) for kind in type(error).__mro__)
        message, trace = message_of(error), "".join(traceback.format_exception(error))
        interrupt = not isinstance(error, Exception)
        return Failure(rank, kinds, message, trace, interrupt, dict(_attributes(error)))

    def rebuild(self) -> BaseException:
        """An exception that the same `except` clauses catch as the original."""
        text = f"{self.message}\n\nRaised on rank {self.rank}:\n{self.trace}"
        # Classes are found by name among the live ones, so that local classes are found too.
        found = [kind for kind in _subclasses(BaseException) if _name(kind) in self.kinds]
        found = sorted(dict.fromkeys(found), key=lambda kind: self.kinds.index(_name(kind)))
        leaves = [a for a in found if not any(b is not a and issubclass(b, a) for b in found)]
        for bases in (leaves, *([kind] for kind in found)):
            for kind in _candidates(bases):
                with suppress(Exception):
                    error = self._instance(kind, text)
                    if str(error) == text:
                        return error
        return TapebraidError(text)

    def _instance(self, kind: type[BaseException], text: str) -> BaseException:
        """Constructors differ from class to class, so none of the user's is called."""
        builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        error: BaseException = builtin.__new__(kind)
        BaseException.__init__(error, text)
        for name, pickled in self.attributes.items():
            value = None
            with suppress(Exception):
                value = pickle.loads(pickled)
            with suppress(AttributeError, TypeError):  # read-only, or not in this class
                BaseException.__setattr__(error, name, value)
        return error


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    """`kind` and all that derive from it, the newest first."""
    if _STAND_IN not in vars(kind):
        yield kind
        for subclass in reversed(kind.__subclasses__()):
            yield from _subclasses(subclass)


def _candidates(bases: list[type[BaseException]]) -> Iterator[type[BaseException]]:
    """The class itself, and then a subclass of all `bases` that prints its text as it is."""
    if len(bases) == 1:
        yield bases[0]
    first = bases[0]
    members = {"__module__": first.__module__, "__qualname__": first.__qualname__, _STAND_IN: True}
    try:
        stand_in = type(first.__name__, tuple(bases), members | {"__str__": BaseException.__str__})
    except Exception:  # not every class lets itself be subclassed
        return
    yield stand_in


def _attributes(error: BaseException) -> Iterator[tuple[str, bytes]]:
    """What a handler may read, such as `errno`, and the level noted by `mark_level`."""
    values = dict(vars(error))
    for kind in type(error).__mro__:
        for name, member in vars(kind).items():
            if isinstance(member, MemberDescriptorType) and not name.startswith("__"):
                with suppress(AttributeError):
                    if (value := member.__get__(error)) is not None:
                        values[name] = value
    for name, value in values.items():
        pickled = b""
        with suppress(Exception):
            pickled = pickle.dumps(value)
        if not name.startswith("__"):
            yield name, pickled if len(pickled) <= _ATTRIBUTE_BYTES else b""


def message_of(error: BaseException) -> str:
    """`str(error)`, which must not fail on one rank while the others go on."""
    try:
        return str(error)
    except Exception:
        return f"<a {type(error).__name__} that cannot be printed>"


def mark_level(error: BaseException, level: int | None) -> None:
    """Note on which level of the time grid a user's function failed."""
    vars(error)["_tapebraid_level"] = level


def failed_level(error: BaseException) -> int | None:
    """The level noted by `mark_level`; None for an error from anywhere else."""
    level: int | None = vars(error).get("_tapebraid_level")
    return level
