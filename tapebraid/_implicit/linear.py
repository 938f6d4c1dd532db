"""The linear system of the implicit function theorem, given only products with its matrix."""

from typing import Any

import numpy as np

from tapebraid._errors import AdjointError, ConvergenceError
from tapebraid._implicit.layout import Layout
from tapebraid._implicit.picard import picard
from tapebraid._implicit.plain import MAX_DENSE, repack
from tapebraid._implicit.points import BATCH, POINT, Function, Point, weights
from tapebraid._implicit.settings import Settings

DIRECT = 24
"""Up to this many unknowns, forming the matrix takes fewer products than iterating would."""


def solve_linear(layout: Layout, settings: Settings, product: Function, b: Any) -> Any:
    """Solve -M w = b for a root, or w - M w = b for a fixed point, where `product` applies M.

    M is the derivative of the user's function in x, or its transpose.
    """
    if layout.batch and _mixes_points(product, b):
        whole = layout.unbatched()
        w = solve_linear(
            whole,
            settings,
            lambda v: repack(product(repack(v, whole, layout)), layout, whole),
            repack(b, layout, whole),
        )
        return repack(w, whole, layout)
    on, n = BATCH if layout.batch else POINT, layout.n
    # A bar that is zero stays so, and one that is not finite is for the caller to report.
    exempt = ~(b.any(axis=0) & np.isfinite(b).all(axis=0))
    if not settings.is_root and n > DIRECT:
        # Once iterating has cost as much as forming the matrix, the matrix is formed.
        fits = n <= MAX_DENSE and n * b.size <= 2**26
        limits = settings._replace(atol=0.0, max_iter=n if fits else max(settings.max_iter, 10000))
        w, converged, *_ = picard(
            on, layout.precision, limits, lambda w: b + product(w), b, b + product(b)
        )
        if np.all(converged | exempt):
            return w
        if not fits:
            raise ConvergenceError(
                f"The derivative of tb.fixed_point did not converge in {limits.max_iter} "
                "iterations. g must be a differentiable contraction at the solution; if it is a "
                "slow one, raise max_iter"
            )
    matrix = np.empty((n, *b.shape))
    for j in range(n):
        unit = np.zeros_like(b)
        unit[j] = 1
        matrix[:, j] = -product(unit) if settings.is_root else unit - product(unit)
    w = solve_dense(on, matrix, b)
    if np.isfinite(w).all():
        return w.astype(b.dtype)
    if np.any(~exempt & ~np.isfinite(w).all(axis=0) & np.isfinite(matrix).all(axis=(0, 1))):
        raise AdjointError(
            f"{settings.name}: the Jacobian of {'f(x)' if settings.is_root else 'x - g(x)'} is "
            "singular at the solution, which therefore has no derivative. Look for a multiple "
            "root, a redundant equation, or an unknown that no equation fixes"
        )
    return np.where(b.any(axis=0), w, 0).astype(b.dtype)


def solve_dense(on: Point, matrix: Any, b: Any) -> Any:
    """Scaled rows and one refinement make even the small entries of the solution accurate."""
    rows = abs(matrix).max(axis=1)
    matrix, b = matrix / rows[:, None], b / rows
    inverse = on.invert(matrix)
    w = on.apply(inverse, b)
    return w + on.apply(inverse, b - on.apply(matrix, w))


def _mixes_points(product: Function, like: Any) -> bool:
    """Whether M couples points. If it does not, it commutes exactly with scaling them by 2ⁿ."""
    scales = np.exp2(np.arange(like.shape[-1]) % 31).astype(like.dtype)
    probe = weights(like)
    plain, scaled = product(probe), product(probe * scales) / scales
    return bool(((abs(plain - scaled) > np.finfo(like.dtype).tiny) & np.isfinite(scaled)).any())
