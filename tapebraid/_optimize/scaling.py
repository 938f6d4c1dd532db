"""Units for the entries of x, in which a step of length 1 is a fair first try."""

import numpy as np

from tapebraid._optimize.design import Design
from tapebraid._vectors.space import Data


def natural_scale(design: Design, x: Data, grad: Data, at_zero: float | None = None) -> Data:
    """A unit for each entry: a quarter to a half of the norm of its leaf, or of its own size.

    The units are powers of two, so that scaling is exact and a bound is met exactly. An entry
    that is 0 has no size of its own, and gets `at_zero` as its unit if that is given.
    """
    scale = np.ones(len(x))
    for part in design.parts:
        if part.stop > part.start:
            scale[part] = _sizes(x[part], grad[part], design.upper[part] - design.lower[part])
    scale = 2.0 ** np.floor(np.log2(scale / 2))
    return np.asarray(scale if at_zero is None else np.where(x == 0, at_zero, scale))


def norm(x: Data) -> float:
    """The 2-norm, without overflow or underflow."""
    return float(np.hypot.reduce(x, initial=0.0))


def _sizes(x: Data, grad: Data, widths: Data) -> Data:
    root = np.sqrt(len(x))
    common = norm(x) or root * min(1.0, widths.max() or 1.0)
    known = (x != 0) & (grad != 0)
    if known.sum() > 1:
        # If the entries are in different units, then the smaller one is, the steeper J is in it.
        # The entries of a field, some of which are small by chance, show no such pattern.
        sizes, slopes = np.log10(abs(x[known])), np.log10(abs(grad[known]))
        if np.std(sizes + slopes) < np.std(slopes) - 0.5:
            return np.where(x != 0, abs(x), common)
    return np.full(len(x), common)
