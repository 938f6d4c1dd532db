"""The errors of inner solves, in the same words for every backend."""

from typing import Any

import numpy as np

from tapebraid._errors import AdjointError, ConvergenceError
from tapebraid._numerics.settings import Settings


def cannot_start(settings: Settings, place: str = "") -> ConvergenceError:
    f = settings.letter
    return ConvergenceError(
        f"{settings.name} cannot start{place}: x0 or {f}(x0) holds NaN or infinity. Check the "
        f"guess, the arguments and the domain of {f}"
    )


def not_converged(settings: Settings, residual: Any, place: str = "") -> ConvergenceError:
    """`residual` is f(x), or g(x) - x, at the last iterate."""
    f, measure = settings.letter, "|f(x)|" if settings.is_root else "|g(x) - x|"
    if np.isfinite(residual).all():
        state = f"{measure} is still {np.abs(residual).max():.2e} (max_iter={settings.max_iter})"
    else:
        state = "the iterates reached NaN or infinity"
    cause = (
        "There may be no root near x0, or the Jacobian is singular. Improve x0"
        if settings.is_root
        else "g must be a contraction. Use tb.root, which needs none"
    )
    return ConvergenceError(
        f"{settings.name} did not converge{place}: {state}. {cause}; take smaller steps (coarse "
        f"levels take larger ones); raise max_iter; or, if {f} is inexact, set rtol or atol"
    )


def singular(settings: Settings) -> AdjointError:
    return AdjointError(
        f"{settings.name}: the Jacobian of {'f(x)' if settings.is_root else 'x - g(x)'} is "
        "singular at the solution, to working precision, so the equations give it no derivative. "
        "If they conserve a total, replace one of them by the equation that fixes this total. "
        "Otherwise look for a multiple root, a redundant equation, or an unknown that none fixes"
    )


def not_constant(caller: str = "tb.linalg.matvec") -> AdjointError:
    return AdjointError(
        f"{caller} needs a constant matrix, but A is traced: it depends on u or p, or was built "
        "from JAX values inside the step. Build a constant A with NumPy or SciPy; keep factors "
        "outside, as in p * matvec(A, x); or, for entries that vary, use tb.linalg.sparse, "
        "tb.linalg.solve_banded, or @ and linalg.solve of your array library"
    )
