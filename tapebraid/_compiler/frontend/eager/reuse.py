"""Keeps the stand-ins of one eager trace for the next.

Making them takes longer than tracing a small step. They stay right as long as each global,
attribute and cell that was read still holds the same object. Unlike a symbolic trace, they copy no
array and no result of a library's function, so those may change.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from tapebraid._compiler.frontend.cache_guards import CacheGuards
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.frontend.stand_ins import user_scope
from tapebraid._compiler.ir.recording import Recording


class _IdentityGuards(CacheGuards):
    """Guards on which objects were read, and not on what those hold."""

    def __init__(self) -> None:
        super().__init__(enabled=False)
        self._of_reads = CacheGuards(enabled=True)

    def hold(self) -> bool:
        return self._of_reads.hold()

    def give_up(self) -> None:
        self._of_reads.give_up()

    def read(self, reader: Callable[..., Any], *args: Any) -> Any:
        return self._of_reads.read(reader, *args)

    def note_code(self, function: FunctionType) -> None:
        self._of_reads.note_code(function)


class Surroundings:
    """The log and the scope for one or more eager traces of a function."""

    def __init__(self) -> None:
        self.log = EnvironmentLog()
        self.log.guards = _IdentityGuards()
        with self.log:
            self.scope: Scope = user_scope()
        self._captured: dict[int, Any] = {}
        self._lookalikes: dict[Any, None] = {}

    def recording(self) -> Recording:
        """A new recording, which knows what the stand-ins have told the earlier ones."""
        recording = Recording(symbolic=False, in_user_code=True)
        recording.captured, recording.lookalikes = self._captured, self._lookalikes
        return recording

    def resume(self) -> bool:
        """Get ready for another trace. Returns False if the stand-ins are out of date."""
        if lengths := self.scope.unwatched:
            if any(len(holder) < length for holder, length in lengths):
                return False
            lengths[:] = [(holder, len(holder)) for holder, _ in lengths]
        return self.log.guards.hold()
