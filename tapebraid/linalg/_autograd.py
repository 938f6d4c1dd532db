"""The primitives of `tapebraid.linalg` for autograd, whose bars use the unconjugated transpose."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defjvp_argnums, defvjp, defvjp_argnums, primitive

from tapebraid._errors import AdjointError
from tapebraid._traced import is_box
from tapebraid.linalg import _bands, _plain


def _cast_like(bar: Any, value: Any) -> Any:
    """`bar` in the dtype of `value`. The bar of a real value is the real part."""
    if bar.dtype == value.dtype:
        return bar
    return (bar if value.dtype.kind == "c" else anp.real(bar)).astype(value.dtype)


def _linear(function: Callable[[Any, Any, bool], Any]) -> Any:
    """The primitive of ``function(operator, x, transposed)``, which is linear in x."""
    traced = primitive(function)

    def vjp(_: Any, operator: Any, x: Any, transposed: bool) -> Callable[[Any], Any]:
        return lambda bar: _cast_like(traced(operator, bar, not transposed), x)

    defvjp(traced, vjp, argnums=[1])
    defjvp(traced, "same", argnums=[1])
    return traced


product = _linear(_plain.product)
solution = _linear(_plain.solution)
conjugate = anp.conj


def snapshot(matrix: Any) -> Any:
    """A copy for the reverse pass, since the caller may refill the matrix before then."""
    if isinstance(matrix, np.ndarray):
        clone = matrix.copy("K")
        clone.flags.writeable = False  # This spares it a second copy by the backend.
        return clone
    # A sparse matrix's own copy() validates the format, which takes longer than a small product.
    clone = copy.copy(matrix)
    vars(clone).update({k: v.copy() for k, v in vars(matrix).items() if isinstance(v, np.ndarray)})
    return clone


solve_banded = primitive(_bands.solve)


def _banded_vjp(argnums: Sequence[int], x: Any, args: Any, _: Any) -> Callable[[Any], Any]:
    bands, ab, b = args
    _refuse_second_order(ab, b)
    transposed = _bands.transpose(bands, ab)

    def vjp(bar: Any) -> Any:
        # w = A⁻ᵀ bar is the bar of b, and the bar of A is -w xᵀ.
        _refuse_second_order(bar)
        w = _bands.solve(*transposed, bar)
        bars = []
        if 1 in argnums:
            bars.append(_cast_like(_bands.outer(bands, -w, x, ab.shape), ab))
        if 2 in argnums:
            bars.append(_cast_like(w if w.ndim == b.ndim else w.sum(axis=1), b))
        return bars

    return vjp


def _banded_jvp(argnums: Sequence[int], tangents: Any, x: Any, args: Any, _: Any) -> Any:
    # dx = A⁻¹ (db - dA x)
    bands, ab, b = args
    _refuse_second_order(ab, b, *tangents)
    rhs = np.zeros_like(x)
    for argnum, tangent in zip(argnums, tangents, strict=True):
        if argnum == 1:
            rhs -= _bands.multiply(bands, tangent, x)
        else:
            rhs += tangent if tangent.ndim == x.ndim else tangent[:, None]
    return _bands.solve(bands, ab, rhs)


def _refuse_second_order(*values: Any) -> None:
    if any(map(is_box, values)):
        raise AdjointError(
            "tb.linalg.solve_banded has first derivatives only under autograd, but is being "
            "differentiated twice. Take differences of gradients, or use JAX"
        )


defvjp_argnums(solve_banded, _banded_vjp)
defjvp_argnums(solve_banded, _banded_jvp)
