"""Random vectors that respect the scale of every entry."""

from collections.abc import Sequence

import numpy as np

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space

Random = np.random.Generator


def norm(space: Space, x: Data) -> float:
    return float(np.hypot.reduce(space.norms(x), initial=0.0))


def minus(space: Space, x: Data, y: Data) -> Data:
    return space.combine((1, x), (-1, y))


def signs(space: Space, like: Data, rng: Random) -> Data:
    """A block as long as `like`, of entries of either sign, with sizes between 1/2 and 1.

    An opaque block is made by unpacking random numbers. That is not safe where several ranks each
    hold a part of one state, so the checks of a solve use `blend` for opaque states.
    """
    out = space.zeros(len(like))
    arrays = space.views(out) if isinstance(space, ArraySpace) else space.pack(like)
    for array in arrays:
        if array.dtype.kind not in "fc":
            raise TypeError(
                f"Random states are made by unpacking random numbers, but pack gives {array.dtype}"
                " values. Make it return an array of floats."
            )
        for part in (array.real, array.imag) if array.dtype.kind == "c" else (array,):
            part[...] = rng.uniform(0.5, 1, part.shape) * rng.choice((-1, 1), part.shape)
    return out if isinstance(space, ArraySpace) else space.unpack(arrays)


def only(x: Data, columns: slice) -> Data:
    """`x` with zeros in all other columns."""
    out = np.zeros_like(x)
    out[:, columns] = x[:, columns]
    return out


def floored(space: ArraySpace, sizes: Data) -> Data:
    """Raise `sizes`, in place, to a thousandth of the largest in each leaf."""
    for leaf in space.leaves:
        part = sizes[:, leaf.columns]
        np.maximum(part, 1e-3 * part.max(initial=0.0) or 1.0, out=part)
    return sizes


def scales(space: ArraySpace, x: Data) -> Data:
    """The size of each entry over the points of `x`. A zero takes the usual size of its leaf."""
    sizes: Data = np.abs(x).max(axis=0, keepdims=True).astype(float)
    for leaf in space.leaves:
        part = sizes[:, leaf.columns]
        usual = float(np.median(part[part > 0])) if part.any() else 1.0
        part[part <= 1e-30 * usual] = usual
    return sizes


def blend(space: Space, blocks: Sequence[Data], rng: Random) -> Data:
    """A random linear combination of the points in `blocks`, with the norm of the largest.

    It is the only random vector that can be made with the operations of an opaque space.
    """
    points = [block[i : i + 1] for block in blocks for i in range(len(block))]
    sized = [(size, x) for x in points if 0 < (size := norm(space, x)) < np.inf]
    if not sized:
        return space.zeros(1)
    mixed = space.combine(*((rng.normal() / size, x) for size, x in sized))
    return space.combine((max(size for size, _ in sized) / (norm(space, mixed) or 1.0), mixed))


def direction(space: Space, x: Data, others: Sequence[Data], rng: Random) -> Data:
    """A direction from each point of `x`, on the scale of `x` and of the states `others`.

    Where an entry of `x` is near zero, it points away from zero, so that a square root or a
    logarithm stays defined.
    """
    if not isinstance(space, ArraySpace):
        return blend(space, [x, *others], rng)
    out, sizes = signs(space, x, rng), scales(space, np.concatenate([x, *others]))
    near = np.abs(x) < sizes / 2
    out[near] = (np.abs(out) * np.where(x.real < 0, -1, 1))[near]
    out *= sizes
    return out


def any_bar(space: Space, value: Data) -> Data:
    """An arbitrary cotangent for each point of the result `value`."""
    return signs(space, value, np.random.default_rng(0)) if isinstance(space, ArraySpace) else value


def neighbours(space: Space, x: Data, count: int, rng: Random) -> list[Data]:
    """Blocks of `count` states near the point `x`, from the most varied to mere copies."""
    copies = np.repeat(x, count, axis=0)
    blocks = [space.jitter(copies, np.arange(count) + 0.5, 0.01), copies]
    if isinstance(space, ArraySpace):
        shift = direction(space, copies, (), rng)
        shift *= np.linspace(0.05, 0.2, count)[:, None]
        blocks.insert(0, space.combine((1, copies), (1, shift)))
    return blocks
