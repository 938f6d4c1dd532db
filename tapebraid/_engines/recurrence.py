"""The Chebyshev recurrence that crosses many steps of a diffusive problem in a few calls.

M steps multiply a mode of the step Φ that has the eigenvalue λ by λᴹ. The recurrence multiplies it
by T_s(wλ) / T_s(w), where T_s is the Chebyshev polynomial of a degree s near √(3M), and w is
slightly above 1. That has the value and the slope of λᴹ at λ = 1, so slow modes are right to first
order. And it is small wherever λᴹ is, so fast modes decay. Modes whose λ is far from the real axis,
as those of waves are, grow instead.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tapebraid._engines.chains import Indices
from tapebraid._vectors.space import Data

_DAMPING = 3.5
"""Fast modes shrink by at least 1 / cosh of this. More saves iterations, and costs stages."""


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Stage j is y_{j+1} = weights[j] Φ(y_j) + (1 - weights[j]) y_{j-1}, from the state y_0."""

    weights: Data
    offsets: Indices
    """For each stage, which of the steps that it crosses is nearest to the time of its state."""

    def __len__(self) -> int:
        return len(self.weights)


class StageFailure(Exception):
    """Compiled stages have failed, and the step has to be called stage by stage."""


def stages_for(span: int) -> int:
    """The degree s for M = `span`. It has the parity of M, so modes near λ = -1 are right too."""
    least = math.ceil(math.sqrt(span * _DAMPING / math.tanh(_DAMPING)))
    return min(least + (span - least) % 2, span)


@lru_cache(maxsize=64)
def recurrence(span: int) -> Recurrence:
    count = stages_for(span)
    j = np.arange(count)
    if count == span:
        return Recurrence(np.ones(count), j)
    # With w = cosh θ, the state y_j is j tanh(jθ) / tanh θ steps ahead. Bisect for the θ at which
    # the last has come all the way.
    low, high = 0.0, 4.0
    while low < (theta := (low + high) / 2) < high:
        is_too_far = count * math.tanh(count * theta) > span * math.tanh(theta)
        low, high = (theta, high) if is_too_far else (low, theta)
    weights = 2 * math.cosh(theta) * np.cosh(j * theta) / np.cosh((j + 1) * theta)
    weights[0] = 1.0
    offsets = np.rint(j * np.tanh(j * theta) / math.tanh(theta)).astype(np.int64)
    return Recurrence(weights, np.minimum(offsets, span - 1))
