"""Random vectors that respect the scale of every entry."""

from collections.abc import Sequence

import numpy as np

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data, Space

Random = np.random.Generator


def norm(space: Space, x: Data) -> float:
    return float(np.hypot.reduce(space.norms(x), initial=0.0))


def signs(space: ArraySpace, count: int, rng: Random) -> Data:
    """A block of entries of either sign, with sizes between 1/2 and 1."""
    out = space.zeros(count)
    for view in space.views(out):
        for part in (view.real, view.imag) if view.dtype.kind == "c" else (view,):
            part[...] = rng.uniform(0.5, 1, part.shape) * rng.choice((-1, 1), part.shape)
    return out


def scales(space: ArraySpace, x: Data) -> Data:
    """The size of each entry over the points of `x`. A zero takes the usual size of its leaf."""
    sizes: Data = np.abs(x).max(axis=0, keepdims=True).astype(float)
    for leaf in space.leaves:
        part = sizes[:, leaf.columns]
        usual = float(np.median(part[part > 0])) if part.any() else 1.0
        part[part <= 1e-30 * usual] = usual
    return sizes


def outwards(space: ArraySpace, x: Data, sizes: Data, rng: Random) -> Data:
    """A direction of these `sizes`. It leads away from zero where `x` is near, as roots need."""
    direction = signs(space, len(x), rng)
    near = np.abs(x) < sizes / 2
    direction[near] = (np.abs(direction) * np.where(x.real < 0, -1, 1))[near]
    direction *= sizes
    return direction


def blend(space: Space, blocks: Sequence[Data], rng: Random) -> Data:
    """A random combination of points, about as long as the longest: all that opaque ones allow."""
    points = [block[i : i + 1] for block in blocks for i in range(len(block))]
    sized = [(size, x) for x in points if 0 < (size := norm(space, x)) < np.inf]
    if not sized:
        return space.zeros(1)
    mixed = space.combine(*((rng.normal() / size, x) for size, x in sized))
    return space.combine((max(size for size, _ in sized) / (norm(space, mixed) or 1.0), mixed))


def direction(space: Space, x: Data, others: Sequence[Data], rng: Random) -> Data:
    """A direction from the point `x`, on the scale of `x` and of the states `others`."""
    if isinstance(space, ArraySpace):
        return outwards(space, x, scales(space, np.concatenate([x, *others])), rng)
    return blend(space, [x, *others], rng)


def any_bar(space: Space, value: Data, rng: Random) -> Data:
    """A bar for each point of the result `value`."""
    return signs(space, len(value), rng) if isinstance(space, ArraySpace) else value


def neighbours(space: Space, x: Data, count: int, rng: Random) -> list[Data]:
    """Blocks of `count` states near the point `x`, from the most varied to mere copies."""
    copies = np.repeat(x, count, axis=0)
    blocks = [space.jitter(copies, np.arange(count) + 0.5, 0.01), copies]
    if isinstance(space, ArraySpace):
        shift = outwards(space, copies, scales(space, x), rng)
        shift *= np.linspace(0.05, 0.2, count)[:, None]
        blocks.insert(0, space.combine((1, copies), (1, shift)))
    return blocks
