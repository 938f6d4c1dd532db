"""Keeps a forked process from waiting for a lock that one of its parent's threads held.

A child process has only the thread that called fork. A lock that any other thread held at that
moment would stay held in the child for good. So the forking thread first takes all registered
locks, and releases them in both processes afterwards.
"""

# This module, and logging, which it imports, also take locks before a fork. The handlers run in the
# reverse order of their registration, so importing it first makes ours run before theirs. Otherwise
# we could hold their locks while we wait for a thread that needs one of them.
import concurrent.futures.thread  # noqa: F401
import os
import sys
import threading
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from typing import Any

importing = threading.RLock()
"""Hold this around an import at run time, so that no fork happens in the middle of it.

Python locks a module while it imports it, and the child could never import that module.
"""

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
    """Give every `cached_property` of this package a new lock, in the child.

    Before Python 3.12, each has one lock for all instances, which another thread may have held.
    """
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
