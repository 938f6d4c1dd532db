"""A log of what a traced function reads and writes apart from its arguments."""

from collections.abc import Container
from contextvars import ContextVar
from types import CodeType

from tapebraid._compiler.frontend.cache_guards import CacheGuards


class EnvironmentLog:
    """The frontend's part of the state of a trace. Enter it together with the `Recording`.

    A symbolic trace runs the function once for each path through its branches. Each run has a
    `Scope` of its own, and this log spans them all.

    Parameters
    ----------
    guarded
        Whether to collect cache guards, so that the trace can be used again later.
    unmergeable
        The code of the helper functions whose branches cannot be merged when they return. With
        None, the branches of no helper are merged.
    """

    def __init__(
        self, *, guarded: bool = False, unmergeable: Container[CodeType] | None = None
    ) -> None:
        self.guards = CacheGuards(enabled=guarded)
        self._unmergeable = unmergeable
        self.uses_autograd = False
        """Whether the function calls autograd, which may then succeed where the tracer fails."""
        self.read: set[tuple[int, str]] = set()
        """The globals and attributes that were read, each as the id of its holder and its name."""
        self.written: dict[tuple[int, str], str] = {}
        """Those that were assigned, each with the name to show in a message."""
        self.temporaries: dict[int, object] = {}
        """The objects that the function has made itself, by id. Writes to them keep no state."""

    def merges_branches_of(self, code: CodeType) -> bool:
        return self._unmergeable is not None and code not in self._unmergeable

    def __enter__(self) -> "EnvironmentLog":
        self._token = current_log.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        current_log.reset(self._token)


current_log: ContextVar[EnvironmentLog] = ContextVar("environment_log")
