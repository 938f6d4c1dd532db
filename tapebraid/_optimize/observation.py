"""What is measured of a state. Each method takes a batch: time is the last axis."""

from typing import Any

import numpy as np

from tapebraid._backends.rules import Rules
from tapebraid._backends.timepoint import TimePoint
from tapebraid._functions import adapters
from tapebraid._functions.function import described
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree, flatten, tree_map

_NOW = TimePoint(0.0, 0.0)


class Selection:
    """``u[key]``, or all of u. Being linear, it needs no backend."""

    def __init__(self, key: Any) -> None:
        self._key = key
        self._index: Any = (*(key if isinstance(key, tuple) else (key,)), slice(None))

    def value(self, u: Tree) -> Data:
        try:
            seen = u if self._key is None else u[self._key if _nested(u) else self._index]
        except (LookupError, TypeError) as error:
            raise ValueError(f"observe={self._key!r} does not index the state: {error!r}") from None
        return _one_array(seen)

    def tangent(self, u: Tree, du: Tree) -> Data:
        return self.value(du)

    def adjoint(self, u: Tree, bar: Data) -> Tree:
        if self._key is None:
            return bar
        u_bar = tree_map(np.zeros_like, u)
        if _nested(u):
            u_bar[self._key][...] = bar
        else:
            np.add.at(u_bar, self._index, bar)  # an entry may be measured twice
        return u_bar


class Mapping:
    """``f(u)``, written for one point, and called only where there is a measurement."""

    def __init__(self, given: Any, backend: str) -> None:
        f, adjoint = given if adapters.is_pair(given) else (given, None)
        name = described("observe function", f)
        self._rules = Rules(lambda u, p, at: f(u), name, backend, source=f)
        if adjoint is not None:
            self._rules.hand_adjoint = lambda u, p, at, bar: (adjoint(u, bar), None)

    def value(self, u: Tree) -> Data:
        return _stack([_one_array(self._rules.plain(v, 0.0, _NOW)) for v in _points(u)])

    def tangent(self, u: Tree, du: Tree) -> Data:
        pairs = zip(_points(u), _points(du), strict=True)
        return _stack([self._rules.tangent(v, 0.0, _NOW, dv, 0.0) for v, dv in pairs])

    def adjoint(self, u: Tree, bar: Data) -> Tree:
        pull = self._rules.adjoint()
        bars = [pull(v, 0.0, _NOW, b)[0] for v, b in zip(_points(u), _points(bar), strict=True)]
        return tree_map(lambda *leaves: _stack(list(leaves)), *bars)


def observation(observe: Any, backend: str) -> Selection | Mapping:
    if callable(observe) or adapters.is_pair(observe):
        return Mapping(observe, backend)
    return Selection(observe)


def _nested(u: Tree) -> bool:
    return isinstance(u, (dict, tuple, list))


def _one_array(seen: Any) -> Data:
    if _nested(seen):
        raise ValueError(
            f"tb.least_squares compares one array with the data, but is given a "
            f"{type(seen).__name__}. Let observe be a key of the state, or a function that "
            "returns one array."
        )
    return np.asarray(seen)


def _points(u: Tree) -> list[Tree]:
    """Copies, as the function may work in place."""
    leaves, structure = flatten(u)
    count = leaves[0].shape[-1]
    return [structure.build(leaf[..., j].copy()[()] for leaf in leaves) for j in range(count)]


def _stack(arrays: list[Any]) -> Data:
    return np.stack(arrays, axis=-1)
