"""The partial derivatives of the ufuncs. One entry here gives a ufunc its jvp and its vjp."""

import math
from collections.abc import Callable

import numpy as np

from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.special_slopes import (
    ROOT_PI,
    by_order,
    erfcx_slope,
    exprel_slope,
    neighbours,
    real_only,
    special,
)

PartialRule = Callable[..., Array]
"""Takes the result and then the arguments of a ufunc, and gives one partial derivative."""


def _share(x: Array, y: Array, ans: Array) -> Array:
    """The derivative in x of a maximum or minimum of x and y. At a tie, each gets a half."""
    return np.where(x == y, 0.5, x == ans)


def _nonzero(x: Array) -> Array:
    """`x` with 1 in place of 0, for a formula whose other factor is zero there."""
    return np.where(x == 0, 1, x)


def _sech_squared(x: Array) -> Array:
    """1 - tanh²(x), in a form that does not cancel where tanh is near 1."""
    e = np.exp(-2 * x if x.dtype.kind == "c" else -2 * abs(x))
    return 4 * e / (1 + e) ** 2


EXTREMUM_PARTIALS = (lambda z, x, y: _share(x, y, z), lambda z, x, y: _share(y, x, z))
PARTIALS: dict[str, tuple[PartialRule, ...]] = {
    "add": (lambda z, x, y: 1, lambda z, x, y: 1),
    "subtract": (lambda z, x, y: 1, lambda z, x, y: -1),
    "multiply": (lambda z, x, y: y, lambda z, x, y: x),
    "divide": (lambda z, x, y: 1 / y, lambda z, x, y: -z * (1 / y)),
    "power": (
        lambda z, x, y: y * x ** np.where(y == 0, 1, y - 1),
        lambda z, x, y: z * np.log(_nonzero(x)),
    ),
    "remainder": (lambda z, x, y: 1, lambda z, x, y: -(x // y)),
    "fmod": (lambda z, x, y: 1, lambda z, x, y: np.rint((z - x) / y)),
    "maximum": EXTREMUM_PARTIALS,
    "minimum": EXTREMUM_PARTIALS,
    "fmax": EXTREMUM_PARTIALS,
    "fmin": EXTREMUM_PARTIALS,
    "copysign": (lambda z, x, y: np.sign(x) * np.sign(z), lambda z, x, y: 0),
    "logaddexp": (lambda z, x, y: np.exp(x - z), lambda z, x, y: np.exp(y - z)),
    "logaddexp2": (lambda z, x, y: np.exp2(x - z), lambda z, x, y: np.exp2(y - z)),
    "arctan2": (lambda z, x, y: y / (x * x + y * y), lambda z, x, y: -x / (x * x + y * y)),
    "hypot": (lambda z, x, y: x / _nonzero(z), lambda z, x, y: y / _nonzero(z)),
    "negative": (lambda z, x: -1,),
    "absolute": (lambda z, x: np.sign(x),),
    "square": (lambda z, x: 2 * x,),
    "sqrt": (lambda z, x: 0.5 / z,),
    "cbrt": (lambda z, x: 1 / (3 * z * z),),
    "exp": (lambda z, x: z,),
    "exp2": (lambda z, x: z * math.log(2),),
    "expm1": (lambda z, x: np.exp(x),),
    "log": (lambda z, x: 1 / x,),
    "log2": (lambda z, x: 1 / math.log(2) / x,),
    "log10": (lambda z, x: 1 / math.log(10) / x,),
    "log1p": (lambda z, x: 1 / (1 + x),),
    "sin": (lambda z, x: np.cos(x),),
    "cos": (lambda z, x: -np.sin(x),),
    "tan": (lambda z, x: 1 + z * z,),
    "arcsin": (lambda z, x: 1 / np.sqrt(1 - x * x),),
    "arccos": (lambda z, x: -1 / np.sqrt(1 - x * x),),
    "arctan": (lambda z, x: 1 / (1 + x * x),),
    "sinh": (lambda z, x: np.cosh(x),),
    "cosh": (lambda z, x: np.sinh(x),),
    "tanh": (lambda z, x: _sech_squared(x),),
    "arcsinh": (lambda z, x: 1 / np.sqrt(x * x + 1),),
    "arccosh": (lambda z, x: 1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),),
    "arctanh": (lambda z, x: 1 / (1 - x * x),),
    # scipy.special
    "erf": (lambda z, x: 2 / ROOT_PI * np.exp(-x * x),),
    "erfc": (lambda z, x: -2 / ROOT_PI * np.exp(-x * x),),
    "ndtr": (lambda z, x: np.exp(-x * x / 2) / (math.sqrt(2) * ROOT_PI),),
    "expit": (lambda z, x: _sech_squared(x / 2) / 4,),
    "logit": (lambda z, x: 1 / (x * (1 - x)),),
    "erfcx": (erfcx_slope,),
    "exprel": (exprel_slope,),
    "gamma": (lambda z, x: z * special("psi", x),),
    "gammaln": (lambda z, x: special("psi", x),),
    "psi": (lambda z, x: special("zeta", 2, real_only("digamma", x)),),
    # Hurwitz's zeta function, which gives the derivatives of psi.
    "_zeta": (by_order, lambda z, s, x: -s * special("zeta", s + 1, x)),
    "j0": (lambda z, x: -special("j1", x),),
    "y0": (lambda z, x: -special("y1", x),),
    "i0": (lambda z, x: special("i1", x),),
    "k0": (lambda z, x: -special("k1", x),),
    "j1": (lambda z, x: (special("j0", x) - special("jv", 2, x)) / 2,),
    "y1": (lambda z, x: special("y0", x) - z / x,),
    "i1": (lambda z, x: (special("i0", x) + special("iv", 2, x)) / 2,),
    "k1": (lambda z, x: -special("k0", x) - z / x,),
    "i0e": (lambda z, x: special("i1e", x) - np.sign(x) * z,),
    "k0e": (lambda z, x: z - special("k1e", x),),
    "i1e": (lambda z, x: (special("i0e", x) + special("ive", 2, x)) / 2 - np.sign(x) * z,),
    "k1e": (lambda z, x: z - special("k0e", x) - z / x,),
    "jv": (by_order, lambda z, v, x: neighbours("jv", -1, v, x)),
    "yv": (by_order, lambda z, v, x: neighbours("yv", -1, v, x)),
    "iv": (by_order, lambda z, v, x: neighbours("iv", 1, v, x)),
    "kv": (by_order, lambda z, v, x: -neighbours("kv", 1, v, x)),
    "ive": (
        by_order,
        lambda z, v, x: neighbours("ive", 1, v, x) - np.sign(real_only("ive", x)) * z,
    ),
    "kve": (by_order, lambda z, v, x: z - neighbours("kve", 1, v, x)),
}
"""By the name of a ufunc, a rule for each argument. The result is z, and the arguments x and y."""
PIECEWISE_CONSTANT = frozenset(
    {"sign", "floor", "ceil", "trunc", "rint", "floor_divide", "spacing"}
)
"""The ufuncs that are constant between their jumps, and so have the derivative zero."""
