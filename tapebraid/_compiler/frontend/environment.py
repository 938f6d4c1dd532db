"""A log of what a traced function reads and writes apart from its arguments."""

from collections.abc import Container, Iterable
from contextvars import ContextVar
from types import CodeType
from typing import Any

from tapebraid._compiler.frontend.cache_guards import CacheGuards
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.locations import Place


class EnvironmentLog:
    """The frontend's part of the state of a trace. Enter it together with the `Recording`.

    A symbolic trace runs the function once for each path through its branches. Each run has a
    `Scope` of its own, and this log spans them all.

    Parameters
    ----------
    guarded
        Whether to collect cache guards, so that the trace can be used again later.
    anchor
        If loops are recorded as loops and branches are joined, an input that no loop may be hoisted
        ahead of. Inside a loop it is that loop's counter.
    fixable
        The inputs that the caller can give as plain numbers, if a trace fails for want of them.
    left_alone
        The code of the blocks that are not to be recorded as a whole.
    """

    def __init__(
        self,
        *,
        guarded: bool = False,
        anchor: Any = None,
        fixable: Iterable[Node] = (),
        left_alone: Container[CodeType | None] = (),
    ) -> None:
        self.guards = CacheGuards(enabled=guarded)
        self.anchor, self.fixable, self.left_alone = anchor, set(fixable), left_alone
        self.uses_autograd = False
        """Whether the function calls autograd, which may then succeed where the tracer fails."""
        self.read: set[tuple[int, str]] = set()
        """The globals and attributes that were read, each as the id of its holder and its name."""
        self.written: dict[tuple[int, str], str] = {}
        """Those that were assigned, each with the name to show in a message."""
        self.temporaries: dict[int, object] = {}
        """The objects that the function has made itself, by id. Writes to them keep no state."""
        self.block: CodeType | None = None
        """The code of the innermost block that is being recorded as a whole."""
        self.loops = 0
        """The number of loops that have been recorded."""
        self.repeated = 0
        """Roughly the operations that Python does in the loops that were not unrolled."""
        self.obstacle: tuple[str, Place | None] | None = None
        """Why the last block that could not be recorded as a whole could not, and where."""
        self.has_joined_truths = False
        """Whether one of Python's bools has become symbolic, for which ``is True`` would fail."""
        self.unchanging: list[tuple[Any, CodeType | None]] = []
        """Snapshots of containers that a block has copied, and so must not change in this run."""

    def __enter__(self) -> "EnvironmentLog":
        self._token = current_log.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        current_log.reset(self._token)


current_log: ContextVar[EnvironmentLog] = ContextVar("environment_log")
