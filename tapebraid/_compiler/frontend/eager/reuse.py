"""Keeps the stand-ins of one eager trace for the next.

Making them takes longer than tracing a small step. They stay right as long as each global,
attribute and cell that was read still holds the same object. Unlike a symbolic trace, they copy no
array and no result of a library's function, so those may change.
"""

from collections.abc import Callable
from operator import is_
from types import FunctionType, MethodType
from typing import Any

from tapebraid._compiler.frontend.cache_guards import CacheGuards, Items
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.frontend.stand_ins import user_scope
from tapebraid._compiler.ir.recording import Recording

_MOST_EXTENSIONS = 8
"""A scope holds on to all that it has met. So it is dropped once so many calls have added to it."""


class _IdentityGuards(CacheGuards):
    """Guards on which objects were read, and not on what those hold. They are tested every call."""

    def __init__(self) -> None:
        super().__init__(enabled=False)
        self._functions: list[tuple[FunctionType, Any, Any, Any, int]] = []
        self._has_given_up = False

    def hold(self) -> bool:
        for f, code, defaults, named, attributes in self._functions:
            is_same = f.__code__ is code and f.__defaults__ is defaults
            if not (is_same and f.__kwdefaults__ is named and len(f.__dict__) == attributes):
                return False
        try:
            for reader, args, old in self._reads.values():
                if (new := reader(*args)) is not old and not _is_same(new, old):
                    return False
        except Exception:
            return False
        return not self._has_given_up

    def give_up(self) -> None:
        self._has_given_up = True

    def read(self, reader: Callable[..., Any], *args: Any) -> Any:
        return self._guarded_read(reader, args)

    @property
    def read_count(self) -> int:
        return len(self._reads)

    def note_code(self, function: FunctionType) -> None:
        f = function
        self._functions.append((f, f.__code__, f.__defaults__, f.__kwdefaults__, len(f.__dict__)))


def _is_same(new: Any, old: Any) -> bool:
    """Whether two results of a read that builds its result anew stand for the same objects."""
    if type(new) is type(old) is Items:
        return len(new) == len(old) and all(map(is_, new, old))
    return type(new) is type(old) is MethodType and new == old


class Surroundings:
    """The log and the scope for one or more eager traces of a function."""

    def __init__(self) -> None:
        self.log = EnvironmentLog()
        self._guards = self.log.guards = _IdentityGuards()
        with self.log:
            self.scope: Scope = user_scope()
        self._captured: dict[int, Any] = {}
        self._lookalikes: dict[Any, None] = {}
        self._reads = self._extensions = 0

    def recording(self) -> Recording:
        """A new recording, which knows what the stand-ins have told the earlier ones."""
        recording = Recording(symbolic=False, in_user_code=True)
        recording.captured, recording.lookalikes = self._captured, self._lookalikes
        return recording

    def resume(self) -> bool:
        """Get ready for another trace. Returns False if the stand-ins are out of date."""
        if (reads := self._guards.read_count) != self._reads:
            self._reads, self._extensions = reads, self._extensions + 1
        if lengths := self.scope.unwatched:
            if any(len(holder) < length for holder, length in lengths):
                return False
            lengths[:] = [(holder, len(holder)) for holder, _ in lengths]
        return self._extensions <= _MOST_EXTENSIONS and self._guards.hold()
