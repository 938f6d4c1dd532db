"""SciPy's optimisers on a likelihood: Gauss-Newton for few parameters, L-BFGS-B for many."""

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

_ROUNDS, _TRIALS, _LONG, _UPDATES = 4, 300, 60, 5000
_ENOUGH, _CONVERGED = 1e-10, 1e-3
"""What a further step may gain, in units of the residuals' variance: to stop, and to pass."""


class _Enough(Exception):
    """Leaves SciPy's loop."""


class _Secant:
    """Σ r ∇²r, which Gauss-Newton leaves out, by the update of Dennis, Gay and Welsch.

    Without it, the search crawls wherever the data leave a direction nearly undetermined.
    """

    def __init__(self, size: int) -> None:
        self._matrix = np.zeros((size, size))
        self._last: tuple[Data, Trial, Data, Data] | None = None

    def rows(self, z: Data, trial: Trial, a: Data, slope: Data) -> Data:
        """R, such that RᵀR is the positive part; zero for as long as J falls quickly."""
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
    """Improves `best`. `show` is told of each better trial."""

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
        """For trials that run out of steps, each of which takes long."""
        self.breakdown = ""
        """Why the last trial that failed did so."""

    def _rescale(self) -> Scales:
        x = self.best.x
        self._units = np.where(abs(x) > 1e-9 * self._units, abs(x), self._units)
        self._scales = Scales(self._design, self._log, x, self._units)
        return self._scales

    def _size_zeros(self) -> None:
        """Give each entry that starts at 0 a size: the move that is as large as the misfit."""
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
            # A tiny slope is that of a small unit, or else mere round-off. A trial tells which.
            if move < 100 * self.reach[i] or is_real(i, slope, move / 100):
                self._units[i] = self.reach[i] = move
                self._unsized[i] = False

    def _try(self, z: Data, *, linearize: bool = False) -> Trial:
        """With `linearize`, a better trial counts only if it has finite derivatives."""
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
        """The entries of an array share their unit, unless the gradient shows that they do not."""
        x, r, grad = self.best.x, self.best.residuals, self.likelihood.gradient(self.best)
        units, natural = np.ones(len(x)), natural_scale(self._design, x, grad)
        for part in self._design.parts:
            # An array of zeros has no size of its own. Take a move that is as large as the misfit.
            move = r @ r / abs(grad[part]).sum()
            units[part] = abs(x[part]).max(initial=0) or (move if 0 < move < np.inf else 1)
            if len(np.unique(natural[part])) > 1:
                units[part] = np.where(x[part] != 0, abs(x[part]), units[part])
        return units

    def quasi_newton(self) -> bool:
        self._units, offset = self._field_units(), self.best.logarithms
        self.reach = np.where(self._unsized, self._units, self.reach)
        scales = self._scales = Scales(self._design, self._log, self.best.x, self._units)

        def evaluate(z: Data, guess: Any) -> DesignPoint:
            trial = self._try(z)
            grad = self.likelihood.gradient(trial)[scales.entries] * scales.slopes(trial.x)
            objective = trial.objective - offset
            error = 1e-13 * max(abs(objective), abs(trial.objective))
            return DesignPoint(z, objective, grad, guess, error)

        start, nothing = np.ones(len(scales.entries)), None
        box = Design(start, self._scipy.Bounds(scales.lower, scales.upper))
        search = Search(nothing, box, {}, self.likelihood.channel, 1e-6, _UPDATES)  # type: ignore[arg-type]
        search.evaluate = evaluate  # type: ignore[method-assign, assignment]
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
        """F, such that dJ/dz = 2 AᵀF, and 2 AᵀA is the mean Hessian. It is r if σ is known."""
        squares = trial.residuals[self.likelihood.fitted] ** 2
        return np.asarray(np.r_[trial.residuals, (1 - squares) / np.sqrt(1 + squares)])

    def _matrix(self, trial: Trial) -> Data:
        """A"""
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
        """`accuracy` is the relative error of what is observed."""
        for _ in range(_ROUNDS):
            before = self.best.objective
            if self._unsized.any():
                self._size_zeros()
            with suppress(_Enough):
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
        # J is no sum of squares if σ is fitted. So it rides behind F, by sign, and is the `loss`.
        start, last, secant = np.ones(len(scales.entries)), self.best, _Secant(len(scales.entries))
        updates = count()
        signs, length = np.array([1, -1]), len(self._vector(last)) + len(start)

        def vector(z: Data) -> Data:
            nonlocal last
            if self._patience <= 0:
                raise _Enough
            try:
                last = self._try(z, linearize=True)
            except BREAKDOWNS:
                return np.full(length + 2, np.inf)
            height = np.sqrt(np.maximum(0, last.objective * signs))
            return np.concatenate([self._vector(last), 0 * z, height])

        def matrix(z: Data) -> Data:
            # A search that is this long has a parameter on its way to infinity, for ever less gain.
            reach, enough = (1e6, _ENOUGH) if next(updates) < _LONG else (1.0, _CONVERGED / 2)
            if last is self.best and self._gain(reach) <= enough * np.mean(last.residuals**2):
                raise _Enough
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
        """SciPy stays inside the bounds. Move onto those that the last step was heading for."""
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

        # One direction for all comes first, and is mostly enough.
        together = steps * np.linspace(1, 0.4, len(steps))
        if agrees(together) and norm(slopes, axis=0).all():
            return scales.entries[:0]
        return np.asarray(scales.entries[[not agrees(step) for step in np.diag(steps)]])
