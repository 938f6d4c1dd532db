"""Inner solves inside a user's own `autograd.grad`, `make_vjp` or `make_jvp`.

The solution x is found on plain values. Its derivatives are those of the Newton step x - J⁻¹ r(x),
in which the residual r is evaluated on autograd's traced values (its boxes) and J is a constant.
The value of the step is set to zero, so that it changes only the derivatives. Each such step makes
one more order of derivatives exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from autograd.tracer import getval, isbox

from tapebraid._engines.autograd.captured import snapshot
from tapebraid._engines.autograd.linearization import kept, linearize, mapped, unboxed
from tapebraid._numerics import exponential, sparse
from tapebraid._numerics import inner as plain
from tapebraid._numerics.bands import Bands, multiply, transpose
from tapebraid._numerics.batch import batch_size
from tapebraid._numerics.factors import Factors, Solver
from tapebraid._numerics.failures import not_constant
from tapebraid._numerics.linear import solve_plain
from tapebraid._numerics.plain import find
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    x0, args = mapped(kept, (x0, args))
    layout, x = find(
        lambda *values: unboxed(function(*values)),
        unboxed(x0),
        unboxed(args),
        settings,
        batch_size.get(),
    )

    def evaluate(x: Any) -> Any:
        frozen, given = snapshot((function, args))
        result = mapped(kept, frozen(layout.unpack(1 * x), *given))
        return layout.pack(layout.structure.leaves(result), anp)

    def inverse(b: Any, transposed: bool) -> Any:
        along = vjp if transposed else jvp
        with np.errstate(all="ignore"):
            return solve_plain(layout.precision, settings, along, b.astype(x.dtype), transposed)

    # The solution does not depend on the guess unless J is singular. Adding 0 × guess to the
    # residual makes a derivative by the guess solve with J, which then raises the error.
    guess = sum(0 * anp.real(anp.sum(g)) for g in layout.structure.leaves(x0) if isbox(g))
    with np.errstate(all="ignore"):
        jvp, vjp = linearize(evaluate, x)
        return layout.unpack(
            _with_implicit_derivatives(
                x, lambda x: evaluate(x) - (0 if settings.is_root else x) + guess, inverse
            )
        )


def solve_banded(bands: Bands, ab: Any, b: Any) -> Any:
    matrix = getval(ab).copy()
    x = plain.solve_banded(bands, matrix, getval(b))

    def inverse(b: Any, transposed: bool) -> Any:
        system = transpose(np, bands, matrix) if transposed else (bands, matrix)
        return plain.solve_banded(*system, b)

    ab = ab[..., None] if ab.ndim == x.ndim else ab
    b = b[:, None] if b.ndim < x.ndim else b
    with np.errstate(all="ignore"):
        return _with_implicit_derivatives(x, lambda x: b - multiply(anp, bands, ab, x), inverse)


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    if isbox(matrix):
        raise not_constant()
    # The caller may refill the matrix before the reverse pass.
    return _linear(partial(plain.product, matrix.copy()), x, transposed)


def solution(factors: Factors, b: Any, transposed: bool) -> Any:
    return _linear(partial(plain.solution, factors), b, transposed)


def sparse_product(pattern: sparse.Pattern, values: Any, x: Any) -> Any:
    return sparse.product(pattern, values, x, product)


def solve_sparse(pattern: sparse.Pattern, values: Any, b: Any) -> Any:
    inverse = partial(plain.solution, sparse.factors(pattern, getval(values)))
    x = inverse(getval(b), False)
    return _with_implicit_derivatives(x, lambda x: b - sparse_product(pattern, values, x), inverse)


conjugate = anp.conj
expm = primitive(exponential.expm)


def _frechet(a: Any, da: Any) -> Any:
    return exponential.frechet(anp, expm, a, da, getval(da))


defvjp(expm, lambda _, a: partial(_frechet, anp.swapaxes(a, -1, -2)))
defjvp(expm, lambda da, _, a: _frechet(a, da))


def constant(value: Any) -> None:
    """None, because a value that holds autograd's boxes is not a constant."""
    return None


def _with_implicit_derivatives(x: Any, residual: Callable[[Any], Any], inverse: Solver) -> Any:
    """`x`, with the derivatives that keep `residual` at zero. `inverse` applies -J⁻¹.

    It takes one Newton step for each level of nested boxes, that is, for each order of derivatives.
    """
    box = r = residual(x)
    zero = np.zeros_like(x)
    while isbox(box):
        x, box = x + _newton_step(inverse, r, zero), box._value
        r = residual(x) if isbox(box) else None
    return x


@primitive  # type: ignore[untyped-decorator]
def _linear(operator: Solver, x: Any, transposed: bool) -> Any:
    """A constant linear `operator`, or its transpose, as a primitive of autograd."""
    return operator(np.asarray(x), transposed)


@primitive  # type: ignore[untyped-decorator]
def _newton_step(inverse: Solver, r: Any, zero: Any) -> Any:
    """A primitive whose value is zero, and whose derivative by `r` is `inverse`."""
    return zero


def _linear_vjp(operator: Solver, x: Any, transposed: bool) -> Callable[[Any], Any]:
    """The vjp of `_linear`. By autograd's convention, the transpose is not conjugated."""
    dtype = x.dtype

    def vjp(bar: Any) -> Any:
        bar = _linear(operator, bar, not transposed)
        bar = bar if dtype.kind == "c" or bar.dtype.kind != "c" else anp.real(bar)
        return bar if bar.dtype == dtype else bar.astype(dtype)

    return vjp


defvjp(_linear, lambda _, *args: _linear_vjp(*args), argnums=[1])
defjvp(_linear, "same", argnums=[1])
defvjp(_newton_step, lambda _, inverse, r, zero: _linear_vjp(inverse, r, False), argnums=[1])
defjvp(_newton_step, lambda dr, _, inverse, r, zero: _linear(inverse, dr, False), argnums=[1])
