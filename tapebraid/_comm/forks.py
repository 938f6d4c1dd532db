"""What keeps a forked process from waiting for a lock that one of its parent's threads held.

The child has only the thread that forked, so the locks of all others would stay held for good.
"""

# It and logging take locks before a fork too. As the last to register goes first, we never wait
# for a thread that needs one of theirs.
import concurrent.futures.thread  # noqa: F401
import os
import sys
import threading
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from typing import Any

importing = threading.RLock()
"""Hold it around an import at run time. A module that is half imported keeps a lock of its own."""

_locks: list[AbstractContextManager[Any]] = [importing]
_held = ExitStack()


def wait_for(lock: AbstractContextManager[Any]) -> None:
    """From now on, fork only when no other thread holds this reentrant lock."""
    with importing:
        _locks.append(lock)


def _acquire() -> None:
    for lock in _locks:
        _held.enter_context(lock)


def _release() -> None:
    _held.pop_all().close()


def _renew_cached_properties() -> None:
    """Before Python 3.12, each of them has one lock for all the instances of its class."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("tapebraid.") and x]
    named = [x for module in modules for x in vars(module).values()]
    for kind in {x for x in named if issubclass(type(x), type)}:
        for attribute in vars(kind).values():
            if type(attribute) is cached_property:
                vars(attribute)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_cached_properties)
