"""The adjoint identity ⟨Jx, y⟩ = ⟨x, Jᵀy⟩, and how closely it should hold."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tapebraid._engines.rules import FiniteDifferenceWarning
from tapebraid._vectors.space import Data, Space

Parts = Sequence[tuple[Space, Data]]
"""The arguments or the results of a map, or derivatives of them."""


class Identity(NamedTuple):
    """The four vectors of the identity: `jx` comes from the tangent, and `jty` from the adjoint."""

    x: Parts
    jx: Parts
    y: Parts
    jty: Parts

    @property
    def forward(self) -> float:
        return dot(self.jx, self.y)

    @property
    def backward(self) -> float:
        return dot(self.x, self.jty)

    @property
    def gap(self) -> float:
        return abs(self.forward - self.backward)


def dot(a: Parts, b: Parts) -> float:
    return sum(space.dot(x, y) for (space, x), (_, y) in zip(a, b, strict=True))


def round_off(eps: float) -> float:
    """1e-12 in double precision, and as many units of round-off in any other."""
    return 1e-12 * eps / float(np.finfo(float).eps)


@dataclass
class Tangents:
    """Whether the tangents of a test were all exact, or some were finite differences."""

    exact: bool = True

    def tolerance(self, eps: float) -> float:
        return round_off(eps) if self.exact else 10 * math.sqrt(eps)


@contextmanager
def watch_tangents(*, warn: bool = True) -> Iterator[Tangents]:
    """Find out whether a tangent inside the `with` block falls back on finite differences.

    Each distinct warning is passed on once, but those about such tangents only with `warn`.
    """
    tangents = Tangents()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FiniteDifferenceWarning)
        yield tangents
    for each in {str(each.message): each for each in caught}.values():
        tangents.exact &= each.category is not FiniteDifferenceWarning
        if warn or each.category is not FiniteDifferenceWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
