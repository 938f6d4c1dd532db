"""Ctrl-C, put off to a moment at which the other ranks can still be told of it."""

import signal
import threading
import time
from types import FrameType
from typing import Any

GRACE_SECONDS = 5.0
"""How long a rank waits for the others after Ctrl-C, before it leaves without them."""
_ECHO_SECONDS = 1.0
"""A terminal and a launcher may each pass on the same key press."""


class Interrupts:
    """Raises KeyboardInterrupt only while it is `allowed` and no message is half sent or read.

    It does nothing until `install`, and leaves a handler of the user's own in place.
    """

    def __init__(self) -> None:
        self.allowed = False
        self.busy = False
        self.pending = False
        self._since: float | None = None
        self._previous: Any = None

    def install(self) -> None:
        current = signal.getsignal(signal.SIGINT)
        usual = current is signal.default_int_handler or isinstance(current, Interrupts)
        if usual and threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGINT, self)
            if isinstance(current, Interrupts) and current.pending:
                self._since, self.pending = current._since, True
                current.forget()

    def remove(self) -> None:
        """Put the earlier handler back, and hand it a Ctrl-C that is still due."""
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
            self.deliver()  # the user insists

    def check(self) -> None:
        """Raise a Ctrl-C that was put off, if that is allowed now."""
        if self.pending and self.allowed:
            self.deliver()

    def check_waiting(self) -> None:
        """`check`, and give up on ranks that are overdue."""
        self.check()
        if self._since is not None and time.monotonic() - self._since > GRACE_SECONDS:
            self.deliver()

    def deliver(self) -> None:
        self._since, self.pending, self.allowed = time.monotonic(), False, False
        raise KeyboardInterrupt

    def forget(self) -> None:
        """This rank's Ctrl-C is taken care of elsewhere."""
        self._since, self.pending = None, False
