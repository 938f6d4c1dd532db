"""The adjoint identity for one step or objective."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tapebraid._checks.directions import Random, norm, only, signs
from tapebraid._checks.identity import Identity, watch_tangents
from tapebraid._checks.lines import Line
from tapebraid._checks.probe import Probe, Sample
from tapebraid._comm.channel import connect
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.factory import make_kernel
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import OneTime
from tapebraid._model.function import Function
from tapebraid._vectors.arrays import SCALARS, ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.space import Data


def assert_adjoint(
    f: Function,
    u: Any,
    p: Any,
    at: TimePoint,
    *,
    space: VectorSpace | None = None,
    seed: int = 0,
) -> None:
    """Assert that ⟨Jx, y⟩ = ⟨x, Jᵀy⟩ for a random y, and a random x in each array of `u` and `p`.

    Jx comes from the tangent of `f` and Jᵀy from its adjoint. In double precision they must
    agree to 1e-12 of the size of the terms. A function with a hand-written adjoint and no tangent
    is compared with finite differences, to 1.5e-7, and a warning says so.

    Parameters
    ----------
    f : function decorated with `tapebraid.step` or `tapebraid.objective`
    u, p : state and parameters
        Of one time point, without a time axis, even if `f` is vectorized.
    at : TimePoint
    space : VectorSpace, optional
        For an opaque `u`. Its `pack` must give floats.
    seed : int
        Chooses x and y.

    Raises
    ------
    AssertionError
        It names the array whose adjoint is wrong.
    """
    __tracebackhide__ = True
    if not isinstance(f, Function):
        raise TypeError(f"f must be decorated with @tb.step or @tb.objective, but is {f!r}.")
    if not isinstance(at, TimePoint):
        raise TypeError(f"at must be a tb.TimePoint(t, dt), not {at!r}.")
    (u_space, u_data), (p_space, p_data) = adopt_state(u, "u", space), adopt_parameters(p)
    target, rng = u_space if f._role == "step" else SCALARS, np.random.default_rng(seed)
    with connect(None) as channel:
        probe = Probe(make_kernel(f._rules, u_space, target, Parameters(p_space), channel), p_data)
        point = Sample(u_data, OneTime(at))
        value, lines = probe.value(point), list(_lines(probe, point, rng))
        y = signs(target, value, rng)
        with watch_tangents() as tangents:
            found = [line.identity(line.tangent(), y) for line, _ in lines]

        def allowed(both: Identity, value: Data, relative: float) -> float:
            # A finite difference inherits the round-off of f. Its step is in proportion to the
            # array
            # that it moves, so that error is larger for a small array.
            own = norm(target, value) * (1.0 if tangents.exact else relative)
            terms = (norm(*both.jx[0]) + own) * norm(target, y) + abs(both.backward)
            return tangents.tolerance(probe.eps) * terms if math.isfinite(both.forward) else 0.0

        for (line, relative), here in zip(lines, found, strict=True):
            limit = allowed(here, value, relative)
            if here.gap <= limit:
                continue
            # A derivative may vanish because large terms cancel inside f, and the limit is then too
            # tight. A point nearby shows the size of those terms. Its limit is used instead, if the
            # identity holds there too. If f is undefined there, the failure stands.
            moved = line
            for other, _ in lines:
                moved = replace(other, point=moved.point, p=moved.p).at(0.1)
            moved = replace(line, point=moved.point, p=moved.p)
            with suppress(Exception), watch_tangents(warn=False):
                near = moved.identity(moved.tangent(), y)
                if np.max([here.gap, near.gap]) <= allowed(near, moved.value(), relative):
                    continue
            how = "exact tangents" if tangents.exact else "tangents by finite differences"
            raise AssertionError(
                f"The adjoint of {probe.name} is wrong for {line.leaf}: ⟨Jx, y⟩ = "
                f"{here.forward:.15g}, but ⟨x, Jᵀy⟩ = {here.backward:.15g}. With {how} they "
                f"may differ by {limit:.2g}. If the tangent is hand-written, check it too."
            )


def _lines(probe: Probe, point: Sample, rng: Random) -> Iterator[tuple[Line, float]]:
    """A line for each array, so that a large derivative cannot hide an error in a small one.

    Each comes with the ratio of its direction's norm to the array's, or 1 if the array is zero.
    """
    for name, space, x in (("u", probe.space, point.u), ("p", probe.parameters.space, probe.p)):
        whole = signs(space, x, rng)
        parts = [("", whole)]
        if isinstance(space, ArraySpace):
            parts = [(leaf.path, only(whole, leaf.columns)) for leaf in space.leaves]
        for (path, part), size in zip(parts, space.norms(x), strict=True):
            if length := norm(space, part):
                d = space.combine((max(size, 1.0) / length, part))
                line = Line(probe, point, probe.p, name + path, d, in_p=name == "p")
                yield line, max(size, 1.0) / (size or 1.0)
