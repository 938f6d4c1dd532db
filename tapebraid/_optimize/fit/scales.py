"""The variables z in which a fit searches.

The vector x holds the entries of p in the user's units. The entries of z are those of x, scaled to
about the same size, and some of them are logarithms.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from tapebraid._optimize.design import Design
from tapebraid._vectors.space import Data


def names_of(design: Design) -> list[str]:
    """A name for each entry of x, such as k, sigma[1] or p[0]."""
    root, names = design.space.structure, []
    for leaf in design.space.leaves:
        name = "p" + leaf.path
        for key in root.keys if root.named else ():
            if isinstance(key, str) and leaf.path.startswith(root.path_to(key)):
                name = key + leaf.path.removeprefix(root.path_to(key))
        names += [name + str(list(index) or "") for index in np.ndindex(leaf.shape)]
    return names


def logarithmic(log: Any, design: Design, x0: Data) -> Data:
    """Which entries of x are searched on a logarithmic scale."""
    root = design.space.structure
    chosen = np.full(len(x0), isinstance(log, (bool, np.bool_)) and bool(log))
    if not (log is None or isinstance(log, (bool, np.bool_))):
        known: list[Any] = list(range(len(x0)) if root.kind is None else root.keys)
        owners = np.arange(len(x0))
        if root.kind is not None:
            of_leaves = [i for i, child in enumerate(root.children) for _ in child.paths()]
            owners = np.repeat(of_leaves, [part.stop - part.start for part in design.parts])
        is_one = isinstance(log, Hashable) and log in known or not np.iterable(log)  # noqa: RUF021
        for key in [log] if is_one or isinstance(log, str) else log:
            if isinstance(key, (bool, np.bool_)) or key not in known or isinstance(log, dict):
                raise ValueError(
                    f"log must be True or a list of keys of p0, which are {known}, not {log!r}."
                )
            chosen |= owners == known.index(key)
    if (wrong := np.flatnonzero(chosen & (x0 <= 0))).size:
        raise ValueError(
            f"{names_of(design)[wrong[0]]} starts at {x0[wrong[0]]}, but a logarithmic scale needs "
            "a positive value. Start it above 0, or let log name only the other keys."
        )
    return chosen


class Scales:
    """The map between x and z, in which the given `x` is z = 1.

    A change of 1 in z is a factor of e where `log` is set, and otherwise a change of `units`. z has
    only the free `entries` of x: those whose lower and upper bounds differ.
    """

    def __init__(self, design: Design, log: Data, x: Data, units: Data) -> None:
        self.entries = free = np.flatnonzero(design.lower < design.upper)
        self._design, self._x, self._log, self._units = design, x, log[free], units[free]
        self.lower, self.upper = self.z(design.lower), self.z(design.upper)

    def z(self, x: Data) -> Data:
        x, x0 = x[self.entries], self._x[self.entries]
        return np.asarray(1 + np.where(self._log, np.log(x.clip(0) / x0), (x - x0) / self._units))

    def x(self, z: Data) -> Data:
        design, x, x0 = self._design, self._x.copy(), self._x[self.entries]
        free = np.where(self._log, x0 * np.exp((z - 1).clip(-200, 200)), x0 + (z - 1) * self._units)
        free = np.where(z <= self.lower, design.lower[self.entries], free)
        x[self.entries] = np.where(z >= self.upper, design.upper[self.entries], free)
        return design.clip(x)

    def slopes(self, x: Data) -> Data:
        """dx/dz"""
        return np.where(self._log, x[self.entries], self._units)
