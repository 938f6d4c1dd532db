"""The final state as a list of arrays, and its cotangent as a seed for the reverse solve."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._errors import AdjointError
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.static import static_in_state
from tapebraid._vectors.tree import Structure, Tree, flatten

Arrays = list[NDArray[Any]]


def arrays_of(u: Tree, space: VectorSpace | None) -> tuple[Arrays, Structure]:
    """The arrays of a state. An opaque one has its packed form, or none if that is raw bytes."""
    if space is not None:
        packed = np.array(space.pack(u))
        u = packed if packed.dtype.kind in "fc" else None
    leaves, structure = flatten(u, static_in_state)
    return list(map(np.asarray, leaves)), structure


def seed_of(bars: Arrays, space: Space) -> Data:
    """The block v of one point for which ``space.dot(v, u)`` is Re⟨bars, the arrays of u⟩."""
    if isinstance(space, OpaqueSpace):
        return _opaque_seed(bars[0], space)
    assert isinstance(space, ArraySpace)
    return space.block([space.structure.build(bars)])


def _opaque_seed(bar: Data, space: OpaqueSpace) -> Data:
    """The seed is a multiple of the unpacked `bar`, if `dot` is a multiple of the packed product.

    One vector gives the factor, and a random one tests that it holds for others too.
    """
    ops, [zero] = space.ops, space.pack(space.zeros(1))
    v = space.unpack([bar.astype(zero.dtype)])
    scale = np.vdot(bar, ops.pack(v[0])).real / space.dot(v, v)
    noise = np.random.default_rng(0).normal(size=(2, *zero.shape))
    entries = noise[0] + 1j * noise[1] if zero.dtype.kind == "c" else noise[0]
    probe = space.unpack([entries.astype(zero.dtype)])
    error = abs(scale * space.dot(v, probe) - np.vdot(bar, ops.pack(probe[0])).real)
    if not error <= space.eps**0.6 * np.linalg.norm(bar):
        raise AdjointError(
            f"The final state cannot be differentiated, because {type(ops).__name__}.dot "
            "is not a multiple of the dot product of the packed arrays. Put what depends on "
            "the final state into the problem's terminal objective, and use J alone."
        )
    return space.combine((scale, v))
