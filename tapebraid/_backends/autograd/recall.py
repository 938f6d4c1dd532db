"""Keeps traces while a tape is replayed, so that the function runs only once for each point."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.derivative import Derivative, Pullback
from tapebraid._backends.autograd.linear import ARRAYS
from tapebraid._backends.autograd.programs import Programs
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import Tree, flatten

BUDGET = 128 << 20
"""The most bytes to keep, roughly, of one function's single points; and as many of its batches."""

Arguments = Callable[[], tuple[Tree, Tree, Any]]
"""Gives (u, p, at), which need not be made for a trace that is kept."""


class RecallingAdjoint:
    """The adjoint of ``function(u, p, at)``.

    Between ``recall(True)`` and ``recall(False)``, p is taken to be fixed, and a trace serves each
    later call with the same u and `at`.
    """

    def __init__(self, function: Callable[..., Tree], programs: Programs) -> None:
        self._derivative = Derivative(function, programs)
        # Kept traces share their constant matrices, in place of a copy each.
        self._sharing = Derivative(function, programs, Snapshots(small=1024))
        self.recall(False)

    def recall(self, on: bool) -> None:
        """Drop what is kept, and say whether to keep more."""
        self._kept: dict[Hashable, Pullback] = {}
        self._room = dict.fromkeys(("points", "batches"), BUDGET if on else 0)

    def __call__(self, u: Tree, p: Tree, at: Any, bar: Tree) -> Any:
        if not (self._kept or self._room["points"]) or type(at.t) is np.ndarray:
            return self._derivative.adjoint(u, p, at, bar)
        key = (at, u.tobytes() if isinstance(u, ARRAYS) else _content(u))
        return self._pull("points", key, lambda: (u, p, at), bar)

    def of_batch(self, key: Hashable, arguments: Arguments, bar: Tree) -> tuple[Tree, ...]:
        """The same for a batch, which is too large to be known by its content."""
        return self._pull("batches", key, arguments, bar)

    def _pull(self, kind: str, key: Hashable, arguments: Arguments, bar: Tree) -> tuple[Tree, ...]:
        pullback = self._kept.get(key)
        if pullback is None:
            u, p, at = arguments()
            if self._room[kind] <= 0:
                return self._derivative.adjoint(u, p, at, bar)
            pullback, size = self._sharing.linearize((u, p), (at,))
            if size is None:
                self._room[kind] = 0
            else:
                self._kept[key] = pullback
                self._room[kind] -= size
        return pullback(bar)


def _content(u: Tree) -> bytes:
    return b"".join(leaf.tobytes() for leaf in flatten(u, is_fixed)[0])
