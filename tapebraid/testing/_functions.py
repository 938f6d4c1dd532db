"""The adjoint identity for one step or objective."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tapebraid._backends.timepoint import TimePoint
from tapebraid._functions.function import Function
from tapebraid._tape.tape import Tape
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid.testing._identity import noise, norm, watch_tangents


class _Direction(NamedTuple):
    """A random change x of one array of u or p."""

    name: str
    argument: int
    x: Data
    relative: float
    """Its size over that of the array, or 1 if that is zero."""


class _Identity(NamedTuple):
    forward: float
    """⟨Jx, y⟩"""
    backward: float
    """⟨x, Jᵀy⟩"""
    allowed: float
    how: str

    @property
    def gap(self) -> float:
        return abs(self.forward - self.backward)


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
    (u_space, u_data), (p_space, p_data) = adopt_state(u, "u", space), adopt_parameters(p)
    spaces, point = (u_space, p_space), (u_data, p_data)
    rng = np.random.default_rng(seed)
    directions = [d for i in range(2) for d in _directions(i, spaces[i], point[i], rng)]

    def identities(point: Any) -> list[_Identity]:
        return _identities(
            f, spaces, point, at, space, directions, np.random.default_rng([seed, 1])
        )

    for i, here in enumerate(identities(point)):
        if here.gap <= here.allowed:
            continue
        # Where a derivative vanishes, its terms cancel inside f, out of sight. Their size shows
        # a little way off, where the identity must then hold as well.
        moved = list(point)
        for _, k, x, _ in directions:
            moved[k] = spaces[k].combine((1, moved[k]), (0.1, x))
        try:
            with np.errstate(all="ignore"):
                near = identities(moved)[i]
        except Exception:  # outside the function's domain
            near = here
        if not (here.gap <= near.allowed and near.gap <= near.allowed):
            raise AssertionError(
                f"The adjoint of {f._rules.name} is wrong for {directions[i].name}: ⟨Jx, y⟩ = "
                f"{here.forward:.15g}, but ⟨x, Jᵀy⟩ = {here.backward:.15g}. With {here.how} they "
                f"may differ by {here.allowed:.2g}. If the tangent is hand-written, check it too."
            )


def _directions(
    argument: int, space: Space, value: Data, rng: np.random.Generator
) -> Iterator[_Direction]:
    """One for each array, so that a large derivative cannot hide an error in a small one."""
    whole, parts = noise(space, value, rng), []
    if isinstance(space, ArraySpace):
        for leaf in space.leaves:
            x = space.zeros(1)
            x[:, leaf.columns] = whole[:, leaf.columns]
            parts.append((leaf.path, x))
    for (path, x), size in zip(parts or [("", whole)], space.norms(value), strict=False):
        if length := norm(space, x):
            wanted = max(size, 1.0)
            x = space.combine((wanted / length, x))
            yield _Direction("up"[argument] + path, argument, x, wanted / (size or 1.0))


def _identities(
    f: Function,
    spaces: tuple[Space, ...],
    point: tuple[Data, ...],
    at: TimePoint,
    ops: VectorSpace | None,
    directions: list[_Direction],
    rng: np.random.Generator,
) -> list[_Identity]:
    with Tape() as tape:
        u, p = (space.value(data) for space, data in zip(spaces, point, strict=True))
        inputs = (tape.state(u, ops), tape.parameter(p))
        out = f(*inputs, at)
    target, value = out._var.space, out._var.data
    y = noise(target, value, rng)
    bars = tape.vjp([out], [target.value(y)], inputs)
    with watch_tangents() as tangents:
        pushed = [tape.jvp([inputs[k]], [spaces[k].value(x)], [out]) for _, k, x, _ in directions]
    tolerance = tangents.tolerance(max(space.eps for space in spaces))

    identities = []
    for (_, k, x, relative), tangent in zip(directions, pushed, strict=True):
        jx, jty = target.block(tangent), spaces[k].block([bars[k]])
        forward, backward = target.dot(jx, y), spaces[k].dot(x, jty)
        # A difference inherits the round-off of f, the more the smaller the array that it moves.
        own = norm(target, value) * (1.0 if tangents.exact else relative)
        terms = (norm(target, jx) + own) * norm(target, y) + abs(backward)
        allowed = tolerance * terms if math.isfinite(forward) else 0.0
        identities.append(_Identity(forward, backward, allowed, str(tangents)))
    return identities
