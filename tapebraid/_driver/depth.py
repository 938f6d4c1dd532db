"""Choosing MGRIT's depth when the user leaves it open, and explaining a failure."""

from dataclasses import replace

import numpy as np

from tapebraid._comm.failure import failed_level
from tapebraid._driver.iteration import Iteration, Outcome
from tapebraid._errors import AdjointError, BatchError, ConvergenceError, NonFiniteError
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT

BUDGET = 60
"""The most iterations that an open depth may spend on several levels."""

_NUMERICAL = (NonFiniteError, ConvergenceError, ArithmeticError, np.linalg.LinAlgError)


def is_open(method: Method) -> bool:
    return isinstance(method, MGRIT) and method.levels is None


def depth_of(method: Method, steps: int) -> int:
    """How many levels MGRIT uses on `steps` steps; 0 for another method."""
    return len(method._factors(steps)) + 1 if isinstance(method, MGRIT) else 0


def with_depth(method: Method, levels: int) -> Method:
    assert isinstance(method, MGRIT)
    return replace(method, levels=levels)


def after_error(error: Exception, levels: int) -> int | None:
    """The depth to try after `error`; None if no other can help.

    A function may fail on a coarse step, or on an iterate, that a plain loop never meets.
    """
    level = failed_level(error)
    if levels == 1 or isinstance(error, (AdjointError, BatchError, ImportError)):
        return None
    if level or isinstance(error, _NUMERICAL):
        return levels - 1
    return None if level is None else 1


def describe(iteration: Iteration, outcome: Outcome) -> str:
    """What went wrong, as a clause."""
    settings, forward, backward = iteration.settings, iteration.forward, iteration.backward
    verb = {
        Outcome.DIVERGED: "diverges",
        Outcome.SLOW: "converges too slowly",
        Outcome.EXHAUSTED: f"did not converge in max_iter={settings.max_iter} iterations",
    }[outcome]
    for name, found, residuals in (
        ("state", forward, iteration.residuals),
        ("adjoint", backward, iteration.adjoint_residuals),
    ):
        if found is not None and not settings.met(found.residual, found.norm):
            needed = settings.atol + settings.rtol * found.norm
            return (
                f"the {name} {verb}: its residual went from {residuals[0]:.2e} to "
                f"{found.residual:.2e}, and must reach {needed:.2e}"
            )
    if (errors := iteration.errors) is None:
        return f"the solve {verb}: the residuals pass, but the result is not yet confirmed"
    gradient = f" and of the gradient {errors.gradient:.1e}" if settings.gradient else ""
    return (
        f"the solve {verb}: the residuals pass, but the estimated relative error of J is "
        f"{errors.objective:.1e}{gradient}, against rtol={settings.rtol:g}"
    )


def suspect(method: Method, t: np.ndarray) -> str:
    """The likely cause of divergence, and what to try."""
    steps = len(t) - 1
    factors = method._factors(steps) if isinstance(method, MGRIT) else [method.spacing(steps)]
    stride = int(np.prod(factors))
    if not factors or stride > steps:
        return ""
    fewer = (
        f"levels={len(factors)}, or levels=None, which chooses; a smaller coarsening"
        if isinstance(method, MGRIT)
        else "shorter coarse steps"
    )
    return (
        f"The coarsest grid, level {len(factors)}, takes steps of {t[stride] - t[0]:.3g}, which "
        f"may be unstable or too inaccurate. Try {fewer}; a more stable scheme where "
        "at.level > 0; or tb.Sequential()."
    )


def remedy(iteration: Iteration, outcome: Outcome) -> str:
    advice = suspect(iteration.scheme.method, iteration.scheme.setup.timeline.t)
    if outcome is Outcome.EXHAUSTED:
        return (
            "If the history still falls, raise max_iter or set anderson=5; if it has levelled "
            f"off at round-off, raise rtol. strict=False returns the last iterate. {advice}"
        ).strip()
    return advice or "A periodic problem needs an attracting periodic solution; try anderson=10."
