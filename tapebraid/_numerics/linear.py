"""The linear system of the implicit function theorem.

With M the derivative of the user's function in x, the Jacobian J is M for a root and M - I for a
fixed point. The solution moves by -J⁻¹ times the change of the function at fixed x.
"""

from typing import Any

import numpy as np

from tapebraid._errors import ConvergenceError
from tapebraid._numerics.failures import singular
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import POINT, Function, Point, mixes_points, weights
from tapebraid._numerics.settings import MAX_DENSE, Precision, Settings

DIRECT = 24
"""Up to this many unknowns, forming the matrix takes fewer products than iterating would."""


def is_singular(
    on: Point, precision: Precision, settings: Settings, jacobian: Any, inverse: Any
) -> Any:
    """Whether round-off in the terms of J could make it singular. Also true if J is not finite.

    Σ |J⁻¹ᵀ| |terms| is how much the determinant magnifies relative errors in the terms, and is the
    same in any units. Neither the sign of J nor transposing it matters.
    """
    size = abs(inverse)
    magnification = (size.swapaxes(0, 1) * abs(jacobian)).sum(axis=0).sum(axis=0)
    if not settings.is_root:  # J = M - I may have cancelled terms of size one.
        magnification = magnification + sum(size[i, i] for i in range(size.shape[0]))
    return ~(magnification < precision.eps ** (-5 / 6))


def solve_dense(
    on: Point, precision: Precision, settings: Settings, jacobian: Any, b: Any
) -> tuple[Any, Any]:
    """J⁻¹b, and whether J `is_singular`, in which case the first is NaN.

    Scaled rows and one refinement make even the small entries of the solution accurate.
    """
    scales = 1 / abs(jacobian).max(axis=1)
    inverse = on.invert(jacobian * scales[:, None]) * scales[None]
    refused = is_singular(on, precision, settings, jacobian, inverse)
    inverse = on.xp.where(refused, np.nan, inverse)
    w = on.apply(inverse, b)
    return w + on.apply(inverse, b - on.apply(jacobian, w)), refused


def solve_by_iteration(
    on: Point,
    precision: Precision,
    settings: Settings,
    product: Function,
    b: Any,
    limit: int,
    tangent: bool = False,
) -> tuple[Any, Any]:
    """The w with w - M w = b, where `product` applies M; and whether `limit` products found it.

    Where J is singular, an adjoint that converges is right. A `tangent` that does still lacks the
    part of the guess, so it counts only if an arbitrary b converges too.
    """

    def iterate(b: Any, rtol: float) -> tuple[Any, ...]:
        limits = settings._replace(rtol=rtol, atol=0.0, max_iter=limit)
        return picard(on, precision, limits, lambda w: b + product(w), b, b + product(b))[:2]

    w, converged = iterate(b, settings.rtol)
    if tangent:
        converged = converged & iterate(on.xp.asarray(weights(b)), precision.half)[1]
    return w, converged


def solve_plain(
    precision: Precision, settings: Settings, product: Function, b: Any, transposed: bool
) -> Any:
    """-J⁻¹b for packed NumPy arrays, where `product` applies M, or Mᵀ if `transposed`."""
    n, zero = len(b), np.zeros_like(b)
    if b.ndim == 2 and mixes_points(precision, product, zero, product(zero)):
        whole: Function = lambda w: product(w.reshape(b.shape)).ravel()  # noqa: E731
        return solve_plain(precision, settings, whole, b.ravel(), transposed).reshape(b.shape)
    # A bar that is zero stays so. A tangent need not: where J is singular, the guess matters.
    idle = ~b.any(axis=0) & transposed
    # What is not finite is for the caller to report.
    exempt = idle | ~np.isfinite(b).all(axis=0)
    if not settings.is_root and n > DIRECT:
        # Once iterating has cost as much as forming the matrix, the matrix is formed.
        fits = n <= MAX_DENSE and n * b.size <= 2**26
        limit = n if fits else max(settings.max_iter, 10000)
        w, converged = solve_by_iteration(
            POINT, precision, settings, product, b, limit, not transposed
        )
        if np.all(converged | exempt):
            return w
        if not fits:
            raise ConvergenceError(
                f"The derivative of tb.fixed_point did not converge in {limit} iterations. g must "
                "be a differentiable contraction at the solution, which it is not if a conserved "
                "total makes x - g(x) singular. If it is a slow one, raise max_iter"
            )
    jacobian = np.empty((n, *b.shape))
    for j in range(n):
        unit = zero.copy()
        unit[j] = 1
        jacobian[:, j] = product(unit) if settings.is_root else product(unit) - unit
    w, refused = solve_dense(POINT, precision, settings, jacobian, -b)
    if np.any(refused & ~exempt & np.isfinite(jacobian).all(axis=(0, 1))):
        raise singular(settings)
    return np.where(idle, 0, w).astype(b.dtype)
