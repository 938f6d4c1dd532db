"""Limited-memory BFGS directions, on the entries that are not pressed against a bound."""

from collections import deque

import numpy as np

from tapebraid._optimize.scaling import norm
from tapebraid._vectors.space import Data

_MEMORY = 20


class Curvature:
    """The last steps s, each with the change y of the gradient along it."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Data, Data]] = deque(maxlen=_MEMORY)

    def learn(self, s: Data, y: Data) -> bool:
        """Whether J curves upwards along `s`. If not, nothing is learnt."""
        if convex := _convex(s, y):
            self._pairs.append((s, y))
        return convex

    def forget(self) -> None:
        self._pairs.clear()

    def newton_step(self, grad: Data, free: Data) -> Data | None:
        """-H⁻¹ grad, by the two-loop recursion. None while no curvature is known."""
        pairs = self._pairs if free.all() else ((s * free, y * free) for s, y in self._pairs)
        usable = [(s, y, s @ y) for s, y in pairs if _convex(s, y)]
        if not usable:
            return None
        step, weights = -grad * free, []
        for s, y, sy in reversed(usable):
            weights.append(s @ step / sy)
            step -= weights[-1] * y
        _, y, sy = usable[-1]
        step *= sy / (y @ y)
        for (s, y, sy), weight in zip(usable, reversed(weights), strict=True):
            step += (weight - y @ step / sy) * s
        return np.asarray(step)


def _convex(s: Data, y: Data) -> bool:
    return bool(s @ y > 1e-10 * norm(s) * norm(y))
