"""Lets the arrays of an eager trace keep their nodes at hand, until any array is written to.

Finding the node of an array means reading its store, which takes longer than NumPy's arithmetic on
a small array. So a traced array caches it in `_node`. A write through one view changes what the
others hold, and therefore empties the cache.
"""

from contextvars import ContextVar
from typing import Any


class NodeCache:
    """The cache of one eager trace. Inside a ``with`` block it is the `node_cache`.

    Parameters
    ----------
    recipes
        By signature, how to record a call of a library. The traces of one function share these.
    checks
        Whether the trace is one of those that are compared with a plain call.
    """

    def __init__(self, recipes: dict[Any, Any], checks: bool) -> None:
        self.recipes, self.checks = recipes, checks
        self.arrays: list[Any] = []
        """Those with a cached node that may change, as they are views or have a store."""

    def __enter__(self) -> None:
        self._token = node_cache.set(self)
        _open.add(self)

    def __exit__(self, *exception: object) -> None:
        node_cache.reset(self._token)
        for x in self.arrays:
            x._node = None
        _open.discard(self)


node_cache: ContextVar[NodeCache | None] = ContextVar("node_cache", default=None)
_open: set[NodeCache] = set()
"""The caches of all threads."""


def forget_cached_nodes() -> None:
    """Call this before an array is written to, or is given another shape.

    The array may belong to an outer trace, or to that of the thread which started this one, so all
    caches are emptied. Only its own thread shortens a cache's list, as it may be adding to it.
    """
    own = node_cache.get()
    for x in own.arrays if own else ():
        x._located()  # A view finds its store through an array that may be about to change.
    for cache in tuple(_open):
        for x in cache.arrays:
            x._node = None
    if own:
        own.arrays.clear()
