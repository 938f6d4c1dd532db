"""Functions that act entry by entry, each with one formula per argument.

A formula multiplies `g` by a partial derivative at the arguments `x`, `y`, `z` and the result
`ans`. As the Jacobian is diagonal, it serves for tangents and bars alike. Formulas are source
text, so that they can be pasted into a compiled sweep.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np

ARGUMENTS = ("x", "y", "z")


def _power_slope(x: Any, y: Any) -> Any:
    """y x^(y - 1), which is 0 for y = 0 even at x = 0."""
    if type(y) in (int, float) and y:
        return y * x if y == 2 else y * x ** (y - 1)
    return y * x ** np.where(y, y - 1.0, 1)


def _log_base(x: Any, ans: Any) -> Any:
    """log x, with 0 log 0 = 0, on the complex branch if the power is complex."""
    return np.log(np.where(x, x, 1).astype(ans.dtype))


def share(x: Any, y: Any, ans: Any) -> Any:
    """The part of a maximum or minimum that falls to x: a half at a tie."""
    return (x == ans) / (1.0 + (x == y))


def _sinc_slope(x: Any, ans: Any) -> Any:
    """(cos πx - sinc x) / x, by its series where that would cancel."""
    s = (math.pi * x) ** 2
    small = abs(s) < 1e-2
    series = math.pi**2 * x * (-1 / 3 + s * (1 / 30 + s * (-1 / 840 + s / 45360)))
    return np.where(small, series, (np.cos(math.pi * x) - ans) / np.where(small, 1, x))


NAMESPACE: dict[str, Any] = {
    "np": np,
    "power_slope": _power_slope,
    "log_base": _log_base,
    "share": share,
    "sinc_slope": _sinc_slope,
}
"""The names that formulas may use."""


class Elementwise:
    """The derivative of one function. A formula of None stands for zero.

    `reads` has, for each formula, the positions of the arguments in it, and `RESULT` for `ans`.
    """

    __slots__ = ("formulas", "partials", "reads", "reads_arguments")
    RESULT = len(ARGUMENTS)

    def __init__(self, *formulas: str | None) -> None:
        self.formulas = formulas
        header = f"lambda g, ans, {', '.join(ARGUMENTS[: len(formulas)])}: "
        self.partials: list[Callable[..., Any] | None] = [
            eval(header + formula, NAMESPACE) if formula else None for formula in formulas
        ]
        self.reads = [
            {i for i, name in enumerate((*ARGUMENTS, "ans")) if re.search(rf"\b{name}\b", f or "")}
            for f in formulas
        ]
        self.reads_arguments = any(read - {self.RESULT} for read in self.reads)


_CHOICE = ("g * share(x, y, ans)", "g * share(y, x, ans)")
_FORMULAS: dict[str, tuple[str | None, ...]] = {
    "add": ("g", "g"),
    "subtract": ("g", "-g"),
    "multiply": ("g * y", "g * x"),
    "divide true_divide": ("g / y", "-g * ans / y"),
    "power float_power": ("g * power_slope(x, y)", "g * ans * log_base(x, ans)"),
    "mod remainder": ("g", "-g * (x // y)"),
    "maximum minimum fmax fmin": _CHOICE,
    "logaddexp": ("g * np.exp(x - ans)", "g * np.exp(y - ans)"),
    "logaddexp2": ("g * np.exp2(x - ans)", "g * np.exp2(y - ans)"),
    "arctan2": ("g * y / (x * x + y * y)", "-g * x / (x * x + y * y)"),
    "hypot": ("g * x / ans", "g * y / ans"),
    "positive real real_if_close": ("g",),
    "negative": ("-g",),
    "imag": ("g * -1j",),
    "conj conjugate": ("np.conj(g)",),
    "angle": ("g * -1j / x",),
    "abs absolute": ("g * x.conjugate() / (ans + (ans == 0))",),
    "fabs": ("g * np.sign(x)",),
    "reciprocal": ("-g * ans * ans",),
    "square": ("g * 2 * x",),
    "sqrt": ("g / (2 * ans)",),
    "cbrt": ("g / (3 * ans * ans)",),
    "exp": ("g * ans",),
    "exp2": (f"g * ans * {math.log(2)}",),
    "expm1": ("g * np.exp(x)",),
    "log": ("g / x",),
    "log2": (f"g / (x * {math.log(2)})",),
    "log10": (f"g / (x * {math.log(10)})",),
    "log1p": ("g / (1 + x)",),
    "sin": ("g * np.cos(x)",),
    "cos": ("-g * np.sin(x)",),
    "tan": ("g * (1 + ans * ans)",),
    "sinc": ("g * sinc_slope(x, ans)",),
    "arcsin": ("g / np.sqrt(1 - x * x)",),
    "arccos": ("-g / np.sqrt(1 - x * x)",),
    "arctan": ("g / (1 + x * x)",),
    "sinh": ("g * np.cosh(x)",),
    "cosh": ("g * np.sinh(x)",),
    "tanh": ("g / np.cosh(x) ** 2",),
    "arcsinh": ("g / np.sqrt(x * x + 1)",),
    "arccosh": ("g / (np.sqrt(x - 1) * np.sqrt(x + 1))",),
    "arctanh": ("g / (1 - x * x)",),
    "rad2deg degrees": (f"g * {180 / math.pi}",),
    "deg2rad radians": (f"g * {math.pi / 180}",),
    "nan_to_num": ("np.where(np.isfinite(x), g, 0)",),
}

ELEMENTWISE: dict[Any, Elementwise] = {
    getattr(anp, name): Elementwise(*formulas)
    for names, formulas in _FORMULAS.items()
    for name in names.split()
}
"""By autograd's primitive."""

# anp.where may be a plain function around the primitive.
ELEMENTWISE[getattr(anp, "_original_where", anp.where)] = Elementwise(
    None, "np.where(x, g, 0)", "np.where(x, 0, g)"
)
