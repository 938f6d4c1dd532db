"""Anderson acceleration of a fixed-point iteration x ← H(x)."""

from collections import deque

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._vectors.space import Data, Space


class Anderson:
    """Mixes the last `depth` + 1 values of H so that the mix of their residuals is least.

    The first `skip` rows of a block take no part in the fit. Depth 0 is the plain iteration.
    """

    def __init__(self, depth: int, space: Space, channel: Channel, skip: int) -> None:
        self._depth, self._space, self._channel, self._skip = depth, space, channel, skip
        self._differences: deque[tuple[Data, Data]] = deque(maxlen=depth)
        self._last: tuple[Data, Data] | None = None

    def forget_last(self) -> None:
        """H has changed by a constant. The differences so far hold, but not one across that."""
        self._last = None

    def forget(self) -> None:
        """H has changed, and nothing learned so far holds."""
        self._differences.clear()
        self._last = None

    def __call__(self, x: Data, h: Data) -> Data:
        """The next iterate, given h = H(x). Collective."""
        if not self._depth:
            return h
        combine, dot = self._space.combine, self._space.dot
        f = combine((1, h[self._skip :]), (-1, x[self._skip :]))
        if self._last is not None:
            last_f, last_h = self._last
            self._differences.append((combine((1, f), (-1, last_f)), combine((1, h), (-1, last_h))))
        self._last = (f, h)
        if not self._differences:
            return h
        columns = [df for df, _ in self._differences] + [f]
        gram = np.zeros((len(columns), len(columns)))
        for i, j in zip(*np.triu_indices(len(columns)), strict=True):
            gram[i, j] = gram[j, i] = dot(columns[i], columns[j])
        gram = self._channel.allreduce(gram)
        scale = np.sqrt(np.diag(gram)[:-1])
        if not (np.isfinite(gram).all() and scale.all()):
            self._differences.clear()
            return h
        # Residuals shrink by orders of magnitude, so equilibrate before judging the rank.
        normal = gram[:-1, :-1] / np.outer(scale, scale)
        gamma = np.linalg.lstsq(normal, gram[:-1, -1] / scale, rcond=1e-12)[0] / scale
        pairs = zip(gamma.tolist(), self._differences, strict=True)
        return combine((1, h), *((-weight, dh) for weight, (_, dh) in pairs))
