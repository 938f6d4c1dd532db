"""Marks results that have no derivative, such as the eigenvectors of equal eigenvalues."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tapebraid._compiler.array.bind import bind
from tapebraid._compiler.array.calls import call
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.ir.core import Passthrough
from tapebraid._compiler.ir.locations import Place, caller, shown
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array, Derivatives
from tapebraid._errors import AdjointError

_MOST_GROUPS = 32
"""The columns of a result are marked in at most so many groups, to keep the trace small."""


@dataclass(frozen=True)
class DefinedWhere(Passthrough):
    """Its first argument, which has a derivative only where its second argument is true.

    Elsewhere even a cotangent of zero is refused. In V log(w) Vᵀ at the identity matrix, the
    cotangent of V is zero, and yet the rotation of V contributes to the derivative.

    An eager trace raises an error that gives the `cause`. A symbolic one gives NaN, which makes the
    engine differentiate that call eagerly, and so leads to the same error.
    """

    cause: str
    place: Place | None

    def jvp(self, dots: Derivatives, ans: Array, *x: Array) -> Array:
        if current.get().symbolic or not is_plain(plain(x[1])):
            return np.where(x[1], as_array(dots[0]), np.nan)
        if not np.all(x[1]):
            raise AdjointError(f"Cannot differentiate {self.cause}.{shown(self.place)}")
        return dots[0]

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [self.jvp([bar], ans, *x)]


def defined(x: Array, where: Array, cause: str) -> Array:
    """`x`, with a derivative only `where` that mask is true.

    The columns are marked separately, so that one without a derivative does no harm if nothing
    reads it.
    """
    if is_plain(plain(x)) or not x.size:
        return x
    op, where = DefinedWhere(cause, None if current.get().symbolic else caller()), as_array(where)
    if where.shape[-1:] != x.shape[-1:] or not x.ndim:
        return bind(op, [x, where], x.shape, x.dtype)
    groups = np.array_split(np.arange(x.shape[-1]), min(x.shape[-1], _MOST_GROUPS))
    pairs = [(x[..., group], where[..., group]) for group in groups]
    return call(np.concatenate, [bind(op, pair, pair[0].shape, x.dtype) for pair in pairs], -1)
