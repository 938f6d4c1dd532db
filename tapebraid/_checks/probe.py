"""Calls of a user's function that are made for a check, and do not count in its statistics."""

import copy
from typing import NamedTuple

import numpy as np

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._vectors.space import Data


class Sample(NamedTuple):
    """States with their times: a block that a kernel can be tried on."""

    u: Data
    times: Times

    def part(self, rows: slice) -> "Sample":
        return Sample(self.u[rows], self.times[rows])

    def points(self) -> list["Sample"]:
        return [self.part(slice(i, i + 1)) for i in range(len(self.u))]

    @property
    def place(self) -> str:
        level = f" on level {self.times.level}" if self.times.level else ""
        return f"at index {self.times.index[0]} (t = {self.times.t[0]:.6g}){level}"


class Probe:
    """The user's own function, and never its trace, by default at the parameters `p`.

    A vectorized function is given a sample as one batch, or with `bare`, a single point without a
    time axis. `reach` is how many times in a row a solve applies the function, and so how far its
    errors can add up.
    """

    def __init__(self, kernel: Kernel, p: Data, *, reach: int = 1, bare: bool = False) -> None:
        self.rules, self.space, self.target = kernel.rules, kernel.space, kernel.target
        self.parameters, self.p, self.reach = kernel.parameters, p, reach
        self.name, self.title = self.rules.name, self.rules.name[0].upper() + self.rules.name[1:]
        self.eps = max(kernel.space.eps, kernel.target.eps, kernel.parameters.space.eps)
        self.transforms = kernel.transforms
        self.kernel = copy.copy(kernel.direct)
        self.kernel.work, self.kernel.bare = {}, bare
        self.kernel.batch_points = max(self.kernel.batch_points, 16)

    def value(self, sample: Sample, p: Data | None = None) -> Data:
        out = self.target.zeros(len(sample.u))
        with np.errstate(all="ignore"):
            self.kernel.apply(*sample, self.p if p is None else p, out)
        return out

    def adjoint(self, sample: Sample, bar: Data, p: Data | None = None) -> tuple[Data, Data]:
        u_bar, p_bar = self.space.zeros(len(sample.u)), self.parameters.space.zeros(1)
        with np.errstate(all="ignore"):
            self.kernel.vjp(*sample, self.p if p is None else p, bar, u_bar, p_bar)
        return u_bar, p_bar

    def tangent(self, sample: Sample, du: Data, dp: Data, p: Data | None = None) -> Data:
        out = self.target.zeros(len(sample.u))
        with np.errstate(all="ignore"):
            self.kernel.jvp(*sample, self.p if p is None else p, du, dp, out)
        return out
