"""Keeps the traces of single points while a tape is replayed, so that they are made only once."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.derivative import Derivative, Pullback
from tapebraid._backends.autograd.linear import ARRAYS
from tapebraid._backends.autograd.programs import Programs
from tapebraid._vectors.tree import Tree, flatten

BUDGET = 128 << 20
"""The most bytes to keep, roughly, for one function."""


class RecallingAdjoint:
    """The adjoint of ``function(u, p, at)``.

    On a single point, tracing takes most of the time. Between ``recall(True)`` and
    ``recall(False)``, p is taken to be fixed, and a trace serves each later call with the same u
    and `at`.
    """

    def __init__(self, function: Callable[..., Tree], programs: Programs) -> None:
        self._derivative = Derivative(function, programs)
        # Kept traces share their constant matrices, in place of a copy each.
        self._sharing = Derivative(function, programs, Snapshots(small=1024))
        self._kept: dict[Hashable, Pullback] | None = None
        self._room = 0

    def recall(self, on: bool) -> None:
        """Drop what is kept, and say whether to keep more."""
        self._kept, self._room = {} if on else None, BUDGET

    def __call__(self, u: Tree, p: Tree, at: Any, bar: Tree) -> tuple[Tree, Tree]:
        kept = self._kept
        if kept is None or type(at.t) is np.ndarray:
            return self._derivative.adjoint(u, p, at, bar)
        key = (at, u.tobytes() if isinstance(u, ARRAYS) else _content(u))
        pullback = kept.get(key)
        if pullback is None:
            if self._room <= 0:
                return self._derivative.adjoint(u, p, at, bar)
            pullback, size = self._sharing.linearize((u, p), (at,))
            if size is None:
                self._room = 0
            else:
                kept[key], self._room = pullback, self._room - size
        u_bar, p_bar = pullback(bar)
        return u_bar, p_bar


def _content(u: Tree) -> bytes:
    return b"".join(leaf.tobytes() for leaf in flatten(u)[0])
