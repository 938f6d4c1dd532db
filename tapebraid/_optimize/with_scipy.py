"""SciPy's optimisers, on a scaled version of J that is finite everywhere."""

import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from tapebraid._extras import require
from tapebraid._optimize.hessian import Hessian
from tapebraid._optimize.scaling import norm
from tapebraid._optimize.search import BREAKDOWNS, DesignPoint, Search
from tapebraid._vectors.space import Data

_MANY = 2**30
# The search decides when to stop, so SciPy's own tests are switched off.
OPTIONS: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxiter": _MANY, "maxfun": _MANY},
    "TNC": {"ftol": 0, "gtol": 0, "xtol": 0, "maxfun": _MANY},
    "SLSQP": {"ftol": 1e-30, "maxiter": _MANY},
    "trust-constr": {"gtol": 0, "xtol": 1e-15, "barrier_tol": 1e-15, "maxiter": _MANY},
    "BFGS": {"gtol": 0, "maxiter": _MANY},
    "CG": {"gtol": 0, "maxiter": _MANY},
    "Newton-CG": {"xtol": 1e-15, "maxiter": _MANY},
}
WITHOUT_BOUNDS = ("BFGS", "CG", "Newton-CG")

_CLIFF = 1e4
"""If J rises by this many times the expected fall, the trial is treated as a blow-up."""
_NEAR = 1e-10
"""An entry this near to a bound, in scaled units, is put on it: some optimisers stay inside."""


class _LeaveSciPy(Exception):
    """Raised inside the objective to end SciPy's loop, when the search has decided to stop."""


class SciPyOptimizer:
    def __init__(self, search: Search, name: str) -> None:
        self._search, self._name = search, name
        self._scipy = require("scipy.optimize", "scipy", f"tb.minimize with optimizer={name!r}")

    def start(self, x: Data, guess: Any) -> DesignPoint:
        return self._search.evaluate(x, guess)

    def descend(self, scale: Data) -> None:
        """Go on from the best point until the search is finished or gets no further."""
        self._run(self._name, scale)
        search = self._search
        if self._name == "trust-constr" and search.design.bounded and not search.finished:
            search.reset_patience()  # An interior-point method never arrives on a bound.
            self._run("L-BFGS-B", scale)

    def _run(self, name: str, scale: Data) -> None:
        search, design = self._search, self._search.design
        box = self._scipy.Bounds(design.lower / scale, design.upper / scale)
        with suppress(_LeaveSciPy), warnings.catch_warnings():
            # What SciPy would warn of shows in the verdict on convergence.
            warnings.filterwarnings("ignore", module=r"scipy\.optimize")
            self._scipy.minimize(
                landscape := _Landscape(search, scale),
                search.best.x / scale,
                jac=True,
                hessp=landscape.curvature if name == "Newton-CG" else None,
                method=name,
                bounds=box if design.bounded else None,
                options=OPTIONS[name],
            )

    def confirm(self) -> None:
        """There is nothing to confirm, since every point comes from a converged solve."""


class _Landscape:
    """J as a function of z = x / scale, with height 0 and slope 1 at the start."""

    def __init__(self, search: Search, scale: Data) -> None:
        self._search, self._scale = search, scale
        self._unit = norm(scale * search.projected(search.best))
        self._height = 0.0
        """J at the best point, less J at the start."""

    def __call__(self, z: Data) -> tuple[float, Data]:
        if not np.isfinite(z).all():
            raise _LeaveSciPy
        height, grad = self._at(self._inside(z * self._scale))
        if self._search.finished or self._search.stalled:
            raise _LeaveSciPy
        return height / self._unit, grad * self._scale / self._unit

    @cached_property
    def _hessian(self) -> Hessian:
        search = self._search
        return Hessian(search.problem, search.design.marked(search.best.x), search)

    def curvature(self, z: Data, direction: Data) -> Data:
        design, scale = self._search.design, self._scale
        try:
            product = self._hessian.times(design.block(z * scale), design.block(direction * scale))
        except BREAKDOWNS:
            return direction  # With the identity for a Hessian, the step is steepest descent.
        return np.asarray(design.flat(design.space.derivative(product)) * scale / self._unit)

    def _inside(self, x: Data) -> Data:
        design, near = self._search.design, _NEAR * self._scale
        x = np.where(x - design.lower < near, design.lower, x)
        return np.where(design.upper - x < near, design.upper, x)

    def _at(self, x: Data) -> tuple[float, Data]:
        search, base = self._search, self._search.best
        if np.array_equal(x, base.x):
            search.reject()
            return self._height, base.grad
        try:
            point = search.evaluate(x, base.result)
        except BREAKDOWNS as error:
            search.reject(error)
            return self._wall(x)
        rise = point.rise_from(base)
        if rise < 0:
            self._height += rise
            search.accept(point)
            return self._height, point.grad
        search.reject()
        if rise > _CLIFF * self._unit * norm((x - base.x) / self._scale):
            return self._wall(x)
        return self._height + rise, point.grad

    def _wall(self, x: Data) -> tuple[float, Data]:
        """A value and a gradient to report at x, where the model has blown up.

        They lie on a parabola from the best point, whose minimum is a tenth of the way to x. A
        line search interpolates and so retreats to there, whereas infinity would end it.
        """
        base = self._search.best
        step = (x - base.x) / self._scale
        fall = abs(float(base.grad @ (x - base.x))) or self._unit * norm(step)
        return self._height + 4 * fall, base.grad + 10 * fall * step / (step @ step) / self._scale
