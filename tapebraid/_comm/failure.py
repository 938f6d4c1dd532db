"""Carries an exception from the rank that raised it to all other ranks.

Every rank must raise an exception that the same `except` clauses catch, or the ranks would take
different paths through the user's program and hang. Pickling the exception cannot promise this:

- pickle finds a class by importing it, which fails for one that was defined inside a function, or
  that exists on the failing rank only;
- it calls the constructor with ``error.args``, which fails for one that takes other arguments;
- a single attribute that cannot be pickled, such as a lock, loses the whole exception.

So the classes travel by name, each attribute is pickled by itself, and the receiver makes an
instance without calling its constructor. Each of these steps may run the user's code, and no error
in that code may escape: it would be raised on one rank alone, in place of the real error.
"""

import inspect
import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

_ATTRIBUTE_BYTES = 2**16
"""An attribute whose pickle is larger than this is not sent, since it may hold whole states."""
_STAND_IN = "_tapebraid_stand_in"
"""The class attribute that marks the classes which `_stand_in` has made."""


@dataclass(frozen=True)
class Failure:
    """A description of an exception in plain data, which can always be pickled."""

    rank: int
    """The rank that raised it."""
    kinds: tuple[str, ...]
    """The full names of its class and of all base classes, the most specific first."""
    text: str
    """The message for the other ranks: its own message, the rank, and the traceback."""
    interrupt: bool
    """Whether it is a request to stop, such as KeyboardInterrupt, and not an `Exception`."""
    attributes: dict[str, bytes]
    """The pickle of each attribute. One that cannot be sent is empty, and arrives as None."""

    @staticmethod
    def of(error: BaseException, rank: int) -> "Failure":
        trace = "".join(traceback.format_exception(error))
        text = f"{message_of(error)}\n\nRaised on rank {rank}:\n{trace}"
        kinds = tuple(map(_name, type(error).__mro__))
        return Failure(rank, kinds, text, not isinstance(error, Exception), _attributes(error))

    def rebuild(self) -> BaseException:
        """An exception that prints as `text`, and is caught by the same `except` clauses."""
        # A name may belong to several local classes. The exception then derives from all of them.
        known = {kind: None for kind in _subclasses(BaseException) if _name(kind) in self.kinds}
        found = sorted(known, key=lambda kind: self.kinds.index(_name(kind)))
        nearest = [a for a in found if not any(b is not a and issubclass(b, a) for b in found)]
        # If a class refuses to be subclassed or instantiated, its base classes are tried in turn.
        for bases in (nearest, *([kind] for kind in found)):
            with suppress(Exception):
                if len(bases) == 1 and message_of(error := self._instance(bases[0])) == self.text:
                    return error
                return self._instance(_stand_in(bases))
        raise AssertionError("BaseException is among the classes, and can always be instantiated")

    def _instance(self, kind: type[BaseException]) -> BaseException:
        """An instance of `kind`, made without calling any constructor that the user wrote."""
        builtin: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        error: BaseException = builtin.__new__(kind)
        BaseException.__init__(error, self.text)
        for name, pickled in self.attributes.items():
            value = None
            with suppress(Exception):
                value = pickle.loads(pickled)
            with suppress(AttributeError, TypeError):  # It is read-only, or has a fixed type.
                BaseException.__setattr__(error, name, value)
        return error


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    """`kind` and all classes of this process that derive from it, except for stand-ins."""
    if _STAND_IN not in vars(kind):
        yield kind
        for subclass in reversed(kind.__subclasses__()):
            yield from _subclasses(subclass)


def _stand_in(bases: list[type[BaseException]]) -> type[BaseException]:
    """A subclass of all `bases`, named like the first, that prints its message unchanged.

    It is needed where no one class of this process is caught by all the right clauses, and where
    the class has a ``__str__`` that would garble or drop the traceback, as KeyError and OSError do.
    """
    first = bases[0]
    members = {"__module__": first.__module__, "__qualname__": first.__qualname__, _STAND_IN: True}
    return type(first.__name__, tuple(bases), members | {"__str__": BaseException.__str__})


def _attributes(error: BaseException) -> dict[str, bytes]:
    """The pickles of what a handler may read, such as `errno` or the level of `mark_level`."""
    # Built-in exceptions keep their attributes in slots, which `vars` does not show.
    slots = inspect.getmembers(type(error), inspect.ismemberdescriptor)
    values = dict(vars(error))
    for name, slot in slots:
        with suppress(AttributeError):  # The slot is empty.
            if (value := slot.__get__(error)) is not None:
                values[name] = value
    return {name: _pickled(value) for name, value in values.items() if not name.startswith("__")}


def _pickled(value: object) -> bytes:
    try:
        pickled = pickle.dumps(value)
    except Exception:
        return b""
    return pickled if len(pickled) <= _ATTRIBUTE_BYTES else b""


def message_of(error: BaseException) -> str:
    """``str(error)``, or a placeholder if that raises, so that no rank fails here by itself."""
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
