"""What every test of ⟨Jx, y⟩ = ⟨x, Jᵀy⟩ needs: random directions, and a tolerance."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tapebraid._backends.rules import FiniteDifferenceWarning
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space


def round_off(eps: float) -> float:
    """1e-12 in double precision, and as many units of round-off in any other."""
    return 1e-12 * eps / float(np.finfo(float).eps)


def norm(space: Space, x: Data) -> float:
    return math.sqrt(space.dot(x, x))


def noise(space: Space, like: Data, rng: np.random.Generator) -> Data:
    """A block with as many points as `like`, whose entries are standard normal."""

    def draw(array: Data) -> Data:
        if array.dtype.kind not in "fc":
            raise TypeError(
                f"Random states are made by unpacking random numbers, but pack gives {array.dtype}"
                " values. Make it return an array of floats."
            )
        real, imaginary = rng.standard_normal((2, *array.shape))
        return np.array(real + 1j * imaginary if array.dtype.kind == "c" else real, array.dtype)

    if not isinstance(space, ArraySpace):
        return space.unpack([draw(buffer) for buffer in space.pack(like)])
    out = space.zeros(len(like))
    for leaf, view in zip(space.leaves, space.views(out), strict=True):
        view[...] = draw(view.astype(leaf.dtype))
    return out


@dataclass
class Tangents:
    """How the tangents of a test were found."""

    exact: bool = True

    def tolerance(self, eps: float) -> float:
        return round_off(eps) if self.exact else 10 * math.sqrt(eps)

    def __str__(self) -> str:
        return "exact tangents" if self.exact else "tangents by finite differences"


@contextmanager
def watch_tangents() -> Iterator[Tangents]:
    """Find out whether the body takes finite differences. Each warning is passed on, once."""
    tangents = Tangents()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FiniteDifferenceWarning)
        yield tangents
    for warning in {str(each.message): each for each in caught}.values():
        tangents.exact &= warning.category is not FiniteDifferenceWarning
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
