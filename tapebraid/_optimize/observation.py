"""What is measured of a state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._model import adapters
from tapebraid._model.function import described
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import Tree, fixing, flatten, items_of

_NOW = TimePoint(0.0, 0.0)


def select(u: Tree, key: Any, *, batch: bool) -> Any:
    """``u[key]``, a field of u, or all of it. A batch keeps its last axis."""
    try:
        if key is None:
            seen = u
        elif (items := items_of(u)) is not None:
            seen = items[key] if isinstance(u, dict) or isinstance(key, str) else u[key]
        else:
            seen = u[(*(key if isinstance(key, tuple) else (key,)), slice(None)) if batch else key]
    except (LookupError, TypeError) as error:
        raise ValueError(f"observe={key!r} does not index the state: {error!r}") from None
    return _one_array(seen)


class Observable:
    """``f(u)``, written for one point, perhaps with its adjoint."""

    def __init__(self, given: Any, backend: str) -> None:
        f, adjoint = given if adapters.is_pair(given) else (given, None)
        name, self._arguments = described("observe function", f), (given, backend)
        self._rules = Rules(lambda u, p, at: f(u), name, backend, source=f)
        if adjoint is not None:
            self._rules.hand_adjoint = lambda u, p, at, bar: (adjoint(u, bar), None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observable, self._arguments

    def __call__(self, u: Tree) -> Any:
        return _one_array(self._rules.plain(u, 0.0, _NOW))

    def tangent(self, u: Tree, du: Tree, present: Data) -> Data:
        return np.where(present, self._rules.tangent(u, 0.0, _NOW, du, 0.0), 0.0)

    def adjoint(self, u: Tree, bar: Data, present: Data) -> Tree:
        u_bar = self._rules.adjoint()(u, 0.0, _NOW, bar[()])[0]
        leaves, structure = flatten(u_bar, is_fixed)
        if self._rules.hand_adjoint or present.all() or all(np.isfinite(x).all() for x in leaves):
            return u_bar
        # A missing value has a cotangent of 0, and that times an infinite slope is NaN. Compute
        # such entries again in forward mode, where the missing values can be masked.
        space = ArraySpace(fixing(u_bar, structure.statics()), "the state")
        entries = space.block([u_bar])
        for j in np.flatnonzero(~np.isfinite(entries)):
            entries[0, j] = 0
            for unit in (1, 1j)[: 1 + space.is_complex]:
                du = space.zeros(1)
                du[0, j] = unit
                change = self.tangent(u, space.value(du), present)
                entries[0, j] += unit * np.vdot(change, bar).real
        return space.value(entries)


def points_of(batch: Tree) -> Callable[[int], Tree]:
    """A function that gives a copy of each point, as `observe` may work in place."""
    leaves, structure = flatten(batch, is_fixed)
    return lambda j: structure.build([1 * leaf[..., j] for leaf in leaves])


def _one_array(seen: Any) -> Any:
    if items_of(seen) is not None:
        raise ValueError(
            f"The data are compared with one array, but what is observed is a "
            f"{type(seen).__name__}. Let observe be a key of the state, or a function that "
            "returns one array."
        )
    return seen if hasattr(seen, "shape") else np.asarray(seen)
