"""The checks of a solve, and a test of the tangents on which a fit relies besides.

A solve compares adjoints with finite differences. The steps of Gauss-Newton and the error bars come
from tangents, so those are compared with the adjoints, by the identity ⟨J dx, ȳ⟩ = ⟨dx, Jᵀȳ⟩.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tapebraid._checks import suite
from tapebraid._checks.identity import watch_tangents
from tapebraid._checks.subjects import Found
from tapebraid._engines.kernel import Kernel
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.space import Data

_RTOL = 1e-3
"""This leaves room for loose inner iterations. A smaller error does not matter to an error bar."""
_MOST_GAIN = 1e3
"""How much further than the others an entry of weak effect may be moved, relative to its size."""
_NEGLIGIBLE = 1e-6
"""A relative change of the result that is below this may be only round-off."""


class Differential(NamedTuple):
    """A map from the block `x` to the block `y`, whose derivatives are those of `kernel`."""

    kernel: Kernel
    x: Data
    y: Data
    jvp: Callable[[Data], Data]
    vjp: Callable[[Data], Data]


def verify(bound: BoundProblem, found: Found, differentials: Sequence[Differential]) -> None:
    """Run the checks of a solve on `found`, and test the tangents of functions without a trace."""
    faults, has_adjoints = [], True
    for each in differentials:
        try:
            faults.append(None if each.kernel.is_traced else _fault(each))
        except AdjointError:
            # Gauss-Newton can do without an adjoint, as it must for a `while_loop` of JAX.
            if each.kernel.rules.hand_adjoint or each.kernel.rules.hand_tangent:
                raise
            has_adjoints = False
    suite.before(bound, suite.Tests(gradient=has_adjoints))
    suite.after(bound, found, suite.Tests(gradient=has_adjoints))
    # Only now that the adjoints have passed can a fault be laid on the tangent.
    if fault := next(filter(None, faults), None):
        raise AdjointError(fault)


def _fault(differential: Differential) -> str | None:
    """A message, if the identity fails in a random direction."""
    (kernel, x, y, jvp, vjp), rng = differential, np.random.default_rng(0)
    y_bar = (rng.normal(size=y.shape) / column_sizes(y)).astype(y.dtype)
    try:
        x_bar = vjp(y_bar).real
        # Entries of weak effect are moved further, or the strong ones would hide their errors.
        effects = column_sizes(x) * abs(x_bar)
        gains = np.fmin(effects.max() / effects, _MOST_GAIN)
        dx = (column_sizes(x) * gains * rng.uniform(0.5, 1, x.shape)).astype(x.dtype)
        with watch_tangents(warn=False) as tangents:
            forwards, backwards = (jvp(dx) * y_bar).real, (dx * x_bar).real
    except NonFiniteError:  # The search reports this, if it needs that derivative.
        return None
    size = np.linalg.norm(forwards) + np.linalg.norm(backwards) + _NEGLIGIBLE
    # A tangent that is a finite difference has no rule that could be wrong.
    if not (tangents.exact and abs(forwards.sum() - backwards.sum()) > _RTOL * size):
        return None
    return (
        f"The tangent of {kernel.rules.name} is wrong: along a test direction it gives "
        f"{forwards.sum():.5g}, against {backwards.sum():.5g} from its adjoint. A fit takes its "
        "error bars from tangents. Correct the rule that was given to def_tangent or defjvp."
    )


def column_sizes(block: Data) -> Data:
    """The largest magnitude in each column, or 1 for a column of zeros."""
    sizes = abs(block).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
