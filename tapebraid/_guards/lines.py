"""A function along a line through its arguments: slopes by differences, and by the adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tapebraid._guards.directions import Random, blend, norm, signs
from tapebraid._guards.probe import Probe, Sample
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data


@dataclass(frozen=True)
class Line:
    """s -> f(u + s du, p + s dp), where just one argument moves, on its own scale."""

    probe: Probe
    point: Sample
    p: Data
    leaf: str
    """Such as ``u`` or ``p['rate']``."""
    du: Data | None = None
    dp: Data | None = None
    entry: str = ""
    """Such as ``[2]``, if only one entry of the leaf moves."""
    forwards: bool = False
    """Whether the rule on trial is the tangent, and not the adjoint."""

    @property
    def argument(self) -> str:
        return self.leaf + self.entry

    @property
    def is_step(self) -> bool:
        """Whether the function is probably close to the identity along this line."""
        return self.du is not None and self.probe.space is self.probe.target

    def at(self, s: float) -> "Line":
        """The same line, starting from s."""
        if self.du is not None:
            u = self.probe.space.combine((1, self.point.u), (s, self.du))
            return replace(self, point=Sample(u, self.point.times))
        assert self.dp is not None
        return replace(self, p=self.p + s * self.dp)

    def with_dt(self, factor: float) -> "Line":
        times = replace(self.point.times, dt=self.point.times.dt * factor)
        return replace(self, point=Sample(self.point.u, times))

    def value(self) -> Data:
        return self.probe.value(self.point, self.p)

    def difference(self, h: float) -> tuple[Data, Data]:
        """The central difference with step h, and one of the values that it came from."""
        ahead, behind, target = self.at(h).value(), self.at(-h).value(), self.probe.target
        return target.combine((0.5 / h, target.combine((1, ahead), (-1, behind)))), ahead

    def tangent(self) -> Data:
        du = self.probe.space.zeros(1) if self.du is None else self.du
        dp = np.zeros_like(self.p) if self.dp is None else self.dp
        return self.probe.tangent(self.point, du, dp, self.p)

    def claim(self, bar: Data) -> float:
        """⟨bar, slope⟩, according to the rule on trial."""
        if self.forwards:
            return self.probe.target.dot(bar, self.tangent())
        u_bar, p_bar = self.probe.adjoint(self.point, bar, self.p)
        if self.du is not None:
            return self.probe.space.dot(u_bar, self.du)
        assert self.dp is not None
        return self.probe.parameters.space.dot(p_bar, self.dp)


class Gauge:
    """A random bar that gives small and large entries of a result a say, and the norm it implies.

    `value` and `slope` set the scales. Opaque bars are blended from them and from `others`.
    """

    def __init__(
        self, probe: Probe, value: Data, slope: Data, others: Sequence[Data], rng: Random
    ) -> None:
        self.target = target = probe.target
        self._blocks, self._rng = [value, slope, *others], rng
        self._weights: Data | None = None
        if isinstance(target, ArraySpace):
            sizes = (np.abs(value) + np.abs(slope)).astype(float)
            for leaf in target.leaves:
                part = sizes[:, leaf.columns]
                np.maximum(part, 1e-3 * part.max(initial=0.0) or 1.0, out=part)
            self._weights = sizes.min(initial=np.inf) / sizes
        self.bar = self.another()
        self._length = norm(target, self.bar)

    def another(self) -> Data:
        if self._weights is None:
            return blend(self.target, self._blocks, self._rng)
        assert isinstance(self.target, ArraySpace)
        bar = signs(self.target, 1, self._rng)
        bar *= self._weights
        return bar

    def size(self, x: Data) -> float:
        """How large ⟨bar, x⟩ would be without cancellation by chance."""
        if self._weights is None:
            return self._length * norm(self.target, x)
        return float(np.hypot.reduce((self._weights * np.abs(x)).ravel(), initial=0.0))

    def distance(self, x: Data, y: Data) -> float:
        return self.size(self.target.combine((1, x), (-1, y)))

    def read(self, x: Data) -> float:
        return self.target.dot(self.bar, x)
