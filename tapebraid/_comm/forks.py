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
from functools import cached_property, lru_cache
from typing import Any

importing = threading.RLock()
"""Hold it around an import at run time. A module that is half imported keeps a lock of its own."""

_locks: list[AbstractContextManager[Any]] = [importing]
_held = ExitStack()
_properties: list[Any] = []


def wait_for(lock: AbstractContextManager[Any]) -> None:
    """From now on, fork only when no other thread holds this reentrant lock."""
    with importing:
        _locks.append(lock)


@lru_cache(maxsize=1)
def _locking_properties(module_count: int) -> list[Any]:
    """Before Python 3.12, a cached property has one lock for all the instances of its class.

    The search for ours is made in the parent, and again only after an import.
    """
    if sys.version_info >= (3, 12):
        return []
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("tapebraid.") and x]
    named = [x for module in modules for x in list(vars(module).values())]
    classes = {x for x in named if issubclass(type(x), type)}
    return [x for kind in classes for x in list(vars(kind).values()) if type(x) is cached_property]


def _acquire() -> None:
    for lock in _locks:
        _held.enter_context(lock)
    _properties[:] = _locking_properties(len(sys.modules))


def _release() -> None:
    _held.pop_all().close()


def _renew() -> None:
    for each in _properties:
        each.lock = threading.RLock()
    _release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_renew)
