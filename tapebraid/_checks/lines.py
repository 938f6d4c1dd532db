"""Directional derivatives of a function: by finite differences, by its tangent or its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tapebraid._checks.directions import Random, blend, floored, minus, norm, signs
from tapebraid._checks.identity import Identity
from tapebraid._checks.probe import Probe, Sample
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.difference import central
from tapebraid._vectors.space import Data, Space


@dataclass(frozen=True)
class Line:
    """The function s -> f(u + s d, p), or with `in_p`, s -> f(u, p + s d).

    The direction d has the scale of the argument that it moves, so s is a relative change.
    """

    probe: Probe
    point: Sample
    p: Data
    leaf: str
    """The name of what moves, such as ``u`` or ``p['rate']``."""
    d: Data
    in_p: bool = False
    entry: str = ""
    """Such as ``[2]``, if only one entry of the leaf moves."""
    forwards: bool = False
    """Whether the rule under test is the tangent, and not the adjoint."""

    @property
    def argument(self) -> str:
        return self.leaf + self.entry

    @property
    def space(self) -> Space:
        return self.probe.parameters.space if self.in_p else self.probe.space

    @property
    def is_step(self) -> bool:
        """Whether the function is probably close to the identity along this line."""
        return not self.in_p and self.probe.space is self.probe.target

    def at(self, s: float) -> "Line":
        """The same line, starting from s."""
        if self.in_p:
            return replace(self, p=self.p + s * self.d)
        u = self.probe.space.combine((1, self.point.u), (s, self.d))
        return replace(self, point=Sample(u, self.point.times))

    def with_dt(self, factor: float) -> "Line":
        times = replace(self.point.times, dt=self.point.times.dt * factor)
        return replace(self, point=Sample(self.point.u, times))

    def value(self) -> Data:
        return self.probe.value(self.point, self.p)

    def difference(self, h: float) -> tuple[Data, Data]:
        """The central difference with step h, and one of the values that it came from."""
        return central(lambda s: self.at(s).value(), h, self.probe.target.combine)

    def tangent(self) -> Data:
        rest, fixed = self.probe.space.zeros(1), np.zeros_like(self.p)
        du, dp = (rest, self.d) if self.in_p else (self.d, fixed)
        return self.probe.tangent(self.point, du, dp, self.p)

    def _vjp(self, bar: Data) -> Data:
        return self.probe.adjoint(self.point, bar, self.p)[self.in_p]

    def identity(self, slope: Data, bar: Data) -> Identity:
        space, target, pulled = self.space, self.probe.target, self._vjp(bar)
        return Identity([(space, self.d)], [(target, slope)], [(target, bar)], [(space, pulled)])

    def claim(self, bar: Data) -> float:
        """⟨bar, slope⟩, according to the rule under test."""
        if self.forwards:
            return self.probe.target.dot(bar, self.tangent())
        return self.space.dot(self._vjp(bar), self.d)


class Gauge:
    """A random cotangent `bar` that reduces a result to one number, and a norm to go with it.

    Its entries are weighted by the inverse sizes of `value` and `slope`, so that an error in a
    small entry of the result shows as well as one in a large entry. An opaque result has no
    entries, so its cotangent is a random combination of `value`, `slope` and `others`.
    """

    def __init__(
        self, probe: Probe, value: Data, slope: Data, others: Sequence[Data], rng: Random
    ) -> None:
        self.target = target = probe.target
        self._blocks, self._rng = [value, slope, *others], rng
        self._weights: Data | None = None
        if isinstance(target, ArraySpace):
            sizes = floored(target, (np.abs(value) + np.abs(slope)).astype(float))
            self._weights = sizes.min(initial=np.inf) / sizes
        self.bar = self.another()
        self._length = norm(target, self.bar)

    def another(self) -> Data:
        """A new random cotangent with the same weights."""
        if self._weights is None:
            return blend(self.target, self._blocks, self._rng)
        bar = signs(self.target, self._weights, self._rng)
        bar *= self._weights
        return bar

    def size(self, x: Data) -> float:
        """How large ⟨bar, x⟩ would be without cancellation by chance."""
        if self._weights is None:
            return self._length * norm(self.target, x)
        return float(np.hypot.reduce((self._weights * np.abs(x)).ravel(), initial=0.0))

    def distance(self, x: Data, y: Data) -> float:
        return self.size(minus(self.target, x, y))

    def read(self, x: Data) -> float:
        return self.target.dot(self.bar, x)
