"""Puts off Ctrl-C until a moment at which the other ranks can still be told of it."""

import signal
import threading
import time
from types import FrameType
from typing import Any

GRACE_SECONDS = 5.0
"""How long a rank waits for the others after Ctrl-C, before it leaves without them."""
_ECHO_SECONDS = 1.0
"""Signals within this time count as one: a terminal and a launcher may each pass on a Ctrl-C."""


class Interrupts:
    """A handler of SIGINT that raises KeyboardInterrupt only when that is safe.

    It does nothing until `install`, and never replaces a handler that the user has set.

    Attributes
    ----------
    allowed : bool
        Whether the rank is inside a scope that will pass the interrupt on to the other ranks.
    busy : bool
        Whether a message is being sent or read, which must not be left half done.
    pending : bool
        Whether a Ctrl-C has arrived and has not been raised yet.
    """

    def __init__(self) -> None:
        self.allowed = False
        self.busy = False
        self.pending = False
        self._since: float | None = None
        self._previous: Any = None

    def install(self) -> None:
        """Become the handler. One of an outer connection hands over its pending Ctrl-C."""
        current = signal.getsignal(signal.SIGINT)
        usual = current is signal.default_int_handler or isinstance(current, Interrupts)
        if usual and threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGINT, self)
            if isinstance(current, Interrupts) and current.pending:
                self._since, self.pending = current._since, True
                current.forget()

    def remove(self) -> None:
        """Put the earlier handler back, and pass it a Ctrl-C that is still pending."""
        current: object = signal.getsignal(signal.SIGINT)
        if current is self:
            signal.signal(signal.SIGINT, self._previous)
        if self.pending:
            self._previous(signal.SIGINT, None)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._since is None:
            self._since, self.pending = time.monotonic(), True
            if not self.busy:
                self.check()
        elif time.monotonic() - self._since > _ECHO_SECONDS:
            # A second Ctrl-C is raised at once, whether or not that is safe.
            self.deliver()

    def check(self) -> None:
        """Raise a Ctrl-C that was put off, if that is allowed now."""
        if self.pending and self.allowed:
            self.deliver()

    def check_waiting(self) -> None:
        """`check`, during a wait. It also raises once the others are `GRACE_SECONDS` overdue."""
        self.check()
        if self._since is not None and time.monotonic() - self._since > GRACE_SECONDS:
            self.deliver()

    def deliver(self) -> None:
        self._since, self.pending, self.allowed = time.monotonic(), False, False
        raise KeyboardInterrupt

    def forget(self) -> None:
        """Drop a pending Ctrl-C, because another handler or another rank's interrupt covers it."""
        self._since, self.pending = None, False
