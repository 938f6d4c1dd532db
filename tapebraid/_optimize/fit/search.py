"""SciPy's optimisers on a likelihood: Gauss-Newton for few parameters, L-BFGS-B for many.

The objective is J, the residuals are r, the entries of p are x, and their scaled form is z.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from tapebraid._extras import require
from tapebraid._optimize.adaptive.control import TooManyStepsError
from tapebraid._optimize.design import Design
from tapebraid._optimize.fit.likelihood import Likelihood, Trial
from tapebraid._optimize.fit.scales import Scales
from tapebraid._optimize.minimize import run
from tapebraid._optimize.scaling import natural_scale
from tapebraid._optimize.search import BREAKDOWNS, DesignPoint, Search
from tapebraid._vectors.space import Data

_ROUNDS, _TRIALS = 4, 300
"""How often Gauss-Newton may start with new scales, and the most trials after each start."""
_LONG = 60
"""After so many Gauss-Newton updates, a search settles for less accuracy."""
_UPDATES = 5000
"""The most updates of L-BFGS-B."""
_ENOUGH, _CONVERGED = 1e-10, 1e-3
"""Limits on how far another step could lower J, in units of the variance of the residuals.

Below the first the search stops. Below the second it counts as converged.
"""


class _StopTrustRegion(Exception):
    """Leaves SciPy's loop."""


class _Secant:
    """A secant estimate of Σ r ∇²r, the part of the Hessian that Gauss-Newton leaves out.

    The update is that of Dennis, Gay and Welsch. Without this term, the search is very slow
    wherever the data leave a direction nearly undetermined.
    """

    def __init__(self, size: int) -> None:
        self._matrix = np.zeros((size, size))
        self._last: tuple[Data, Trial, Data, Data] | None = None

    def rows(self, z: Data, trial: Trial, a: Data, slope: Data) -> Data:
        """Update the estimate, and return R such that RᵀR is its positive semidefinite part.

        `a` is the Jacobian at `z`, and `slope` half the gradient. R is zero while J falls quickly.
        """
        last, self._last, r = self._last, (z.copy(), trial, a, slope), trial.residuals
        if last is None or last[1].objective - trial.objective > 0.05 * (r @ r):
            self._matrix[:] = 0
            return self._matrix
        step, change, bend = z - last[0], slope - last[3], r @ (a - last[2])[: len(r)]
        if (curvature := change @ step) > 0:
            self._matrix *= np.fmin(1, abs((step @ bend) / (step @ self._matrix @ step)))
            rest, change = bend - self._matrix @ step, change / curvature
            half = np.outer(rest - (rest @ step) / 2 * change, change)
            self._matrix = np.nan_to_num(self._matrix + half + half.T, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(self._matrix)
        return np.asarray((vectors * np.sqrt(values.clip(0))).T)


class Descent:
    """A search that keeps its best trial so far in `best`, and calls `show` with each better one.

    `log` marks the entries of x that are searched on a logarithmic scale.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        design: Design,
        log: Data,
        best: Trial,
        show: Callable[[Trial], None],
    ) -> None:
        self.likelihood, self.best, self._show = likelihood, best, show
        self._design, self._log = design, log
        self.reach = np.where(best.x != 0, abs(best.x), np.fmin(design.upper - design.lower, 1))
        """A typical size for each entry of x."""
        self._units, self._unsized = self.reach.copy(), best.x == 0
        self._scipy = require("scipy.optimize", "scipy", "tb.fit")
        self._linear: tuple[Trial, tuple[Data, Data]] | None = None
        self._patience = 8
        """How many more trials may run out of time steps. Each of those takes long."""
        self.breakdown = ""
        """Why the last trial that failed did so."""

    def _rescale(self) -> Scales:
        x = self.best.x
        self._units = np.where(abs(x) > 1e-9 * self._units, abs(x), self._units)
        self._scales = Scales(self._design, self._log, x, self._units)
        return self._scales

    def _size_zeros(self) -> None:
        """Find a unit for each entry of x that starts at 0, and so has no size of its own.

        The unit is the move that would change the residuals by as much as their norm.
        """
        best, design, entries = self.best, self._design, self._rescale().entries
        norm, misfit = np.linalg.norm, np.linalg.norm(best.residuals)

        def is_real(i: int, slope: Data, move: float) -> bool:
            x = best.x.copy()
            x[i] = move if x[i] + move <= design.upper[i] else -move
            with suppress(*BREAKDOWNS):
                change = self.likelihood.evaluate(x, best).residuals - best.residuals
                return bool(norm(change - x[i] * slope) < norm(move * slope) / 2)
            return False

        for i, slope in zip(entries.tolist(), self._slopes(best).T, strict=True):
            move = min(misfit / norm(slope), design.upper[i] - design.lower[i])
            if not (self._unsized[i] and best.x[i] == 0 and 0 < move < np.inf):
                continue
            # A tiny slope may come from the parameter's unit, or be only round-off. A trial shows
            # whether the residuals really follow it.
            if move < 100 * self.reach[i] or is_real(i, slope, move / 100):
                self._units[i] = self.reach[i] = move
                self._unsized[i] = False

    def _try(self, z: Data, *, linearize: bool = False) -> Trial:
        """The trial at `z`, which becomes `best` if it is better.

        With `linearize`, a better trial is a breakdown unless its Jacobian is finite.
        """
        x = self._scales.x(z)
        if np.array_equal(x, self.best.x):
            return self.best
        try:
            trial = self.likelihood.evaluate(x, self.best)
            if linearize and trial.objective < self.best.objective:
                self.jacobians(trial)
        except BREAKDOWNS as error:
            self.breakdown = str(error).partition("\n")[0]
            self._patience -= isinstance(error, TooManyStepsError)
            raise
        if trial.objective < self.best.objective:
            self.best = trial
            self._show(trial)
        return trial

    # Many parameters

    def _field_units(self) -> Data:
        """A unit for each entry of x.

        The entries of an array share one, unless the gradient shows that their units differ.
        """
        x, r, grad = self.best.x, self.best.residuals, self.likelihood.gradient(self.best)
        units, natural = np.ones(len(x)), natural_scale(self._design, x, grad)
        for part in self._design.parts:
            # An array of zeros has no size of its own. Take the move that would change J by Σ r².
            move = r @ r / abs(grad[part]).sum()
            units[part] = abs(x[part]).max(initial=0) or (move if 0 < move < np.inf else 1)
            if len(np.unique(natural[part])) > 1:
                units[part] = np.where(x[part] != 0, abs(x[part]), units[part])
        return units

    def quasi_newton(self) -> bool:
        """Search by L-BFGS-B, with gradients from the adjoint. True if it has converged."""
        self._units, offset = self._field_units(), self.best.logarithms
        self.reach = np.where(self._unsized, self._units, self.reach)
        scales = self._scales = Scales(self._design, self._log, self.best.x, self._units)

        def evaluate(z: Data, guess: Any) -> DesignPoint:
            trial = self._try(z)
            grad = self.likelihood.gradient(trial)[scales.entries] * scales.slopes(trial.x)
            objective = trial.objective - offset
            error = 1e-13 * max(abs(objective), abs(trial.objective))
            return DesignPoint(z, objective, grad, guess, error)

        start = np.ones(len(scales.entries))
        box = Design(start, self._scipy.Bounds(scales.lower, scales.upper))
        search = Search(evaluate, box, {}, self.likelihood.channel, 1e-6, _UPDATES)
        return run(search, start).converged

    # Few parameters

    def jacobians(self, trial: Trial) -> tuple[Data, Data]:
        if self._linear is None or self._linear[0] is not trial:
            self._linear = trial, self.likelihood.jacobians(trial, self._scales.entries)
        return self._linear[1]

    def _slopes(self, trial: Trial) -> Data:
        """dr/dx"""
        values, sigma = self.jacobians(trial)
        slopes, fitted = values.copy(), self.likelihood.fitted
        slopes[fitted] -= trial.residuals[fitted, None] * sigma
        return slopes

    def _vector(self, trial: Trial) -> Data:
        """The vector F of the Gauss-Newton model, whose matrix A is `_matrix`.

        The gradient of J by z is 2 AᵀF, and its expected Hessian is 2 AᵀA. If σ is known, F is r
        and A is dr/dz. Each value whose σ is fitted adds one more row to both.
        """
        squares = trial.residuals[self.likelihood.fitted] ** 2
        return np.asarray(np.r_[trial.residuals, (1 - squares) / np.sqrt(1 + squares)])

    def _matrix(self, trial: Trial) -> Data:
        """The matrix A of the Gauss-Newton model; see `_vector`."""
        values, sigma = self.jacobians(trial)
        weights = np.hypot(1, trial.residuals[self.likelihood.fitted])
        rows = np.vstack([values, weights[:, None] * sigma])
        return np.asarray(rows * self._scales.slopes(trial.x))

    def _gain(self, reach: float) -> float:
        """How far J may yet fall within the bounds, by a step of at most `reach` in z."""
        scales, f, a = self._scales, self._vector(self.best), self._matrix(self.best)
        z, slope = scales.z(self.best.x), f @ a
        room = np.where(slope > 0, z - scales.lower, scales.upper - z)
        held = room < 1e-6
        left, sizes, _ = np.linalg.svd(a[:, ~held], full_matrices=False)
        parts = abs(f @ left)
        taken = np.minimum(parts, reach * sizes)
        return float(taken @ (2 * parts - taken) + 2 * abs(slope[held]) @ room[held])

    def gauss_newton(self, accuracy: float) -> bool:
        """Search with Jacobians from tangents. True if it has converged.

        `accuracy` is the relative error of the observed values.
        """
        for _ in range(_ROUNDS):
            before = self.best.objective
            if self._unsized.any():
                self._size_zeros()
            with suppress(_StopTrustRegion):
                self._trust_region(self._rescale())
            self._land()
            self._rescale()
            r, errors = self.best.residuals, accuracy * self.best.sizes
            if self._gain(1.0) <= _CONVERGED * np.mean(r**2) + errors @ errors:
                return True
            if not self.best.objective < before:
                break
        return False

    def _trust_region(self, scales: Scales) -> None:
        """Run SciPy's `least_squares` from the best trial.

        If σ is fitted, J is not the sum of squares of F, yet SciPy must judge its steps by J. So
        the vector that it gets ends in the square roots of the positive and the negative part of J,
        and `loss` counts only those two. Between them and F are zeros, for the rows of `_Secant`.
        """
        start, last, secant = np.ones(len(scales.entries)), self.best, _Secant(len(scales.entries))
        updates = count()
        signs, length = np.array([1, -1]), len(self._vector(last)) + len(start)

        def vector(z: Data) -> Data:
            nonlocal last
            if self._patience <= 0:
                raise _StopTrustRegion
            try:
                last = self._try(z, linearize=True)
            except BREAKDOWNS:
                return np.full(length + 2, np.inf)
            height = np.sqrt(np.maximum(0, last.objective * signs))
            return np.concatenate([self._vector(last), 0 * z, height])

        def matrix(z: Data) -> Data:
            # A long search usually has a parameter on its way to infinity, with ever smaller gains.
            # It is stopped as soon as it would count as converged.
            reach, enough = (1e6, _ENOUGH) if next(updates) < _LONG else (1.0, _CONVERGED / 2)
            if last is self.best and self._gain(reach) <= enough * np.mean(last.residuals**2):
                raise _StopTrustRegion
            a = self._matrix(last)
            rows = secant.rows(z, last, a, self._vector(last) @ a)
            return np.vstack([a, rows, np.zeros((2, len(z)))])

        def loss(squares: Data) -> Data:
            rho = np.zeros((3, len(squares)))
            rho[0, -2:], rho[1] = squares[-2:] * signs, 1
            return rho

        limits = {"ftol": 1e-13, "xtol": 1e-10, "gtol": None, "max_nfev": _TRIALS}
        box = scales.lower, scales.upper
        self._scipy.least_squares(vector, start, matrix, box, loss=loss, **limits)

    def _land(self) -> None:
        """Move exactly onto the bounds that the search is heading for, as SciPy never does."""
        scales, old = self._scales, self.best
        a, z = self._matrix(old), scales.z(old.x)
        slope = self._vector(old) @ a
        bound = np.where(slope > 0, scales.lower, scales.upper)
        reached = abs(bound - z) * (a**2).sum(axis=0) < abs(slope)
        for near in (np.inf, 1e-6):
            if (chosen := reached & (abs(bound - z) < near)).any():
                with suppress(*BREAKDOWNS):
                    trial = self._try(np.where(chosen, bound, z))
                    if trial.objective <= old.objective + 1e-8 * np.mean(old.residuals**2):
                        self.best = trial
                        return

    def doubtful(self, accuracy: float) -> Data:
        """The entries of x by which the residuals do not change as their derivatives say.

        A derivative on a fixed grid misses a jump that moves with p, such as a lag time.
        """
        best, scales = self.best, self._rescale()
        slopes = self._slopes(best) * scales.slopes(best.x)
        size, norm = np.linalg.norm(best.sizes), np.linalg.norm
        above, below = scales.upper - 1, 1 - scales.lower
        steps = np.fmin(1e-3 * size / norm(slopes, axis=0), 1e-2)
        steps = np.where(above > below, np.fmin(steps, above), -np.fmin(steps, below))

        def agrees(step: Data) -> bool:
            try:
                half, whole = (
                    self.likelihood.evaluate(scales.x(1 + x), best).residuals - best.residuals
                    for x in (step / 2, step)
                )
            except BREAKDOWNS:
                return True
            noise = max(20 * accuracy, 1e-5) * size + norm(whole - 2 * half) / 10
            return bool(norm(4 * half - whole - slopes @ step) <= norm(slopes @ step) / 10 + noise)

        # First move all entries together. Only if that disagrees is each tried by itself.
        together = steps * np.linspace(1, 0.4, len(steps))
        if agrees(together) and norm(slopes, axis=0).all():
            return scales.entries[:0]
        return np.asarray(scales.entries[[not agrees(step) for step in np.diag(steps)]])
