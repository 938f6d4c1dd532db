"""The design: nested parameters as one real vector x, in a box."""

from typing import Any

import numpy as np

from tapebraid._optimize.bounds import read_bounds
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


class Design:
    """Converts between p and x, and holds the bounds. A complex entry of p takes two of x."""

    def __init__(self, p0: Tree, bounds: Any) -> None:
        self.space, data = adopt_parameters(p0, "p0")
        if not self.space.size:
            raise ValueError(f"p0 has no entries to optimise: it is {p0!r}.")
        self.parts: list[slice] = []
        """Where each leaf lies in x."""
        sides = []
        for leaf, limits in zip(
            self.space.leaves, read_bounds(bounds, self.space.derivative(data)), strict=True
        ):
            lower, upper = limits = limits.reshape(2, -1)
            wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
            if wrong.any():
                raise ValueError(
                    f"The bounds of p{leaf.path} leave no room: an entry must lie between "
                    f"{lower[wrong][0]} and {upper[wrong][0]}. Give lower ≤ upper, or None."
                )
            if leaf.dtype.kind == "c":
                if np.isfinite(limits).any():
                    raise ValueError(
                        f"p{leaf.path} is complex, so it cannot have bounds. Make its real and "
                        "imaginary parts separate parameters."
                    )
                limits = np.repeat(limits, 2, axis=1)
            start = self.parts[-1].stop if self.parts else 0
            self.parts.append(slice(start, start + limits.shape[1]))
            sides.append(limits)
        self.lower, self.upper = np.concatenate(sides, axis=1)
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())

    def flat(self, tree: Tree) -> Data:
        """`tree`, which is shaped like p, as a vector."""
        pairs = zip(self.space.leaves, self.space.structure.leaves(tree, zeros=True), strict=True)
        return np.concatenate(
            [np.ravel(value).astype(_wide(leaf.dtype)).view(float) for leaf, value in pairs]
        )

    def nested(self, x: Data) -> Tree:
        """The inverse of `flat`."""
        return self.space.value(self.block(x))

    def marked(self, x: Data) -> Tree:
        """Like `nested`, for a solve: with the user's own types, and with counts marked static."""
        return self.space.as_given(self.block(x))

    def block(self, x: Data) -> Data:
        pairs = zip(self.space.leaves, self.parts, strict=True)
        return np.concatenate([x[part].view(_wide(leaf.dtype)) for leaf, part in pairs])[None]

    def clip(self, x: Data) -> Data:
        return np.asarray(np.clip(x, self.lower, self.upper))

    def free(self, x: Data, grad: Data) -> Data:
        """Which entries are not held by a bound that descent presses them against."""
        return np.asarray(~(((x <= self.lower) & (grad >= 0)) | ((x >= self.upper) & (grad <= 0))))


def _wide(dtype: np.dtype[Any]) -> type:
    return complex if dtype.kind == "c" else float
