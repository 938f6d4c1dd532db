"""The space that a user's value belongs to."""

from typing import Any, Literal

import numpy as np

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.opaque import OpaqueSpace, VectorSpace
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import check_derived


def check_space(ops: Any) -> None:
    if ops is not None and not isinstance(ops, VectorSpace):
        raise TypeError(f"space must be an instance of a tb.VectorSpace subclass, not {ops!r}.")


def adopt_state(
    value: Any, name: str, ops: VectorSpace | None = None, order: Literal["C", "F"] = "C"
) -> tuple[Space, Data]:
    """The space of a state, and a copy of the state as a block of one point."""
    check_space(ops)
    if value is None:
        raise TypeError(f"{name} is None. Give a number, an array, or a nest of these.")
    space = ArraySpace(value, name, order=order) if ops is None else OpaqueSpace(ops, value)
    return space, _finite(space, value, name)


def adopt_parameters(value: Any, name: str = "p") -> tuple[ArraySpace, Data]:
    """The space of the parameters, and a copy of them as a block of one point."""
    space = ArraySpace(value, name, wide=True)
    return space, _finite(space, value, name)


def _finite(space: Space, value: Any, name: str) -> Data:
    """`value` as a block of one point; or an error that names the leaf which is not finite."""
    if isinstance(space, ArraySpace):
        check_derived(value, name)
    if isinstance(space, ArraySpace) and type(value) is np.ndarray:
        data = np.array(value, space.dtype, order="C").reshape(1, space.size)
    else:
        data = space.block([value])
    if space.first_non_finite(data) is not None:
        if isinstance(space, ArraySpace):
            pairs = zip(space.leaves, space.norms(data), strict=True)
            name += next(leaf.path for leaf, norm in pairs if not norm < float("inf"))
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return data
