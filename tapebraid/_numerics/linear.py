"""The linear system of the implicit function theorem, which gives the derivatives of a solution.

Let M be the derivative of the user's function with respect to x. The Jacobian J of the equation is
M for a root, and M - I for a fixed point. If the function changes by b at fixed x, the solution
changes by -J⁻¹b. A tangent solves with J, and an adjoint with Jᵀ.
"""

from typing import Any

import numpy as np

from tapebraid._errors import ConvergenceError
from tapebraid._numerics.failures import singular
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import (
    POINT,
    Function,
    Mask,
    Matrix,
    Point,
    Vector,
    mixes_points,
    weights,
)
from tapebraid._numerics.settings import MAX_DENSE, Precision, Settings

DIRECT = 24
"""Up to this many unknowns, forming the matrix takes fewer products than iterating would."""


def is_singular(
    on: Point, precision: Precision, settings: Settings, jacobian: Matrix, inverse: Matrix
) -> Mask:
    """Whether round-off in the entries of J could make it singular. Also true if J is not finite.

    Relative errors of eps in the entries change det J by up to eps Σ |J⁻¹|_ji |J|_ij, relative to
    itself. That sum does not depend on the units of the unknowns or of the equations, nor on
    whether J is negated or transposed.
    """
    size = abs(inverse)
    magnification = (size.swapaxes(0, 1) * abs(jacobian)).sum(axis=0).sum(axis=0)
    # The diagonal of J = M - I has errors of eps, however small cancellation has made it.
    if not settings.is_root:
        magnification = magnification + sum(size[i, i] for i in range(size.shape[0]))
    return ~(magnification < precision.eps ** (-5 / 6))


def solve_dense(
    on: Point, precision: Precision, settings: Settings, jacobian: Matrix, b: Vector
) -> tuple[Vector, Mask]:
    """J⁻¹b, and whether J `is_singular`, in which case the solution is NaN.

    Scaling the rows, and one step of iterative refinement, make even its small entries accurate.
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
    b: Vector,
    limit: int,
    tangent: bool = False,
) -> tuple[Vector, Mask]:
    """Solve w = b + M w by iteration. Returns w, and whether it converged within `limit` steps.

    `product` applies M. If I - M is singular, the iteration may still converge for this particular
    b. The result is then right for an adjoint. But a `tangent` would lack the dependence of the
    solution on the guess, so it is accepted only if the iteration converges for an arbitrary b too.
    """

    def iterate(b: Vector, rtol: float) -> tuple[Any, ...]:
        limits = settings._replace(rtol=rtol, atol=0.0, max_iter=limit)
        return picard(on, precision, limits, lambda w: b + product(w), b, b + product(b))[:2]

    w, converged = iterate(b, settings.rtol)
    if tangent:
        converged = converged & iterate(on.xp.asarray(weights(b)), precision.half)[1]
    return w, converged


def solve_plain(
    precision: Precision, settings: Settings, product: Function, b: Vector, transposed: bool
) -> Vector:
    """-J⁻¹b for packed NumPy arrays, where `product` applies M, or Mᵀ if `transposed`."""
    n, zero = len(b), np.zeros_like(b)
    # If the columns turn out to be coupled, they are solved as one system.
    if b.ndim == 2 and mixes_points(precision, product, zero, product(zero)):
        whole: Function = lambda w: product(w.reshape(b.shape)).ravel()  # noqa: E731
        return solve_plain(precision, settings, whole, b.ravel(), transposed).reshape(b.shape)
    # An adjoint with b = 0 is zero even if J is singular. A tangent need not be, since the solution
    # then depends on the guess.
    idle = ~b.any(axis=0) & transposed
    # If b is not finite, no error is raised here: the caller reports where that came from.
    exempt = idle | ~np.isfinite(b).all(axis=0)
    if not settings.is_root and n > DIRECT:
        # Forming the matrix takes n products. If it fits in memory, iterate no longer than that.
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
