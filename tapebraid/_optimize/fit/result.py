"""What a fit has found, and how well the data determine it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tapebraid._arguments import whole_number
from tapebraid._optimize.design import Design
from tapebraid._optimize.fit.experiment import naming
from tapebraid._optimize.fit.functions import alone
from tapebraid._optimize.fit.likelihood import Likelihood, Trial
from tapebraid._optimize.fit.run import Run
from tapebraid._optimize.fit.scales import names_of
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

_RESOLVED = 1e-8
"""A singular value of the Jacobian with unit columns counts as zero if it is below this."""
_MOST_SHOWN = 30


class Conclusion(NamedTuple):
    """How a search has ended."""

    converged: bool
    message: str
    doubtful: Data
    """The entries of x whose derivatives are not to be trusted."""


class Fit:
    """The outcome of `fit`, the same on every rank. It prints as a table.

    Attributes
    ----------
    p : shaped like p0
    objective : float
    converged : bool
    message : str
        Why the search ended. It names what the data do not determine, and what ends on a bound.
    stderr : shaped like p0
        None for an integer that is held fixed.
    covariance : ndarray
        Over the entries of `p` in order. Both are scaled by the residuals' variance if no `sigma`
        is given, and are infinite for what the data do not determine.
    residuals : list of ndarray
        (observed - data) / sigma for each experiment, shaped like its data.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        design: Design,
        reach: Data,
        best: Trial,
        conclusion: Conclusion,
        jacobians: tuple[Data, Data] | None,
    ) -> None:
        """`reach` holds a typical size for each entry of x.

        `jacobians` are those of the likelihood at `best`, if the search has found them.
        """
        self._runs, self._design = likelihood.runs, design
        self._best = replace(best, evaluations={})  # Their tapes are large, and do not pickle.
        self.p, self.objective = design.nested(best.x), best.objective
        self.converged, self._conclusion, self._jacobians = (
            conclusion.converged,
            conclusion,
            jacobians,
        )
        self._reach = np.maximum(abs(best.x), reach)
        self.residuals = [np.full(run.table.data.shape, np.nan) for run in self._runs]
        parts = zip(self._runs, self.residuals, likelihood.split(best.residuals), strict=True)
        for run, array, values in parts:
            array[run.table.present] = values

    def predict(self, times: ArrayLike, experiment: int = 0) -> Data:
        """What is observed in that experiment at `p`: a row for each time, from its start on."""
        run = self._run(experiment)
        with naming(experiment), np.errstate(all="ignore"):
            return run.predict(times, self._best.x[None].copy())

    def _run(self, experiment: int) -> Run:
        count = len(self._runs)
        if whole_number(experiment, "experiment", -count) >= count:
            raise IndexError(f"experiment must be below {count}, the number of experiments.")
        return self._runs[experiment]

    @cached_property
    def covariance(self) -> Data:
        best, free = self._best, self._design.lower < self._design.upper
        # With many parameters the Jacobians are costly, and are only computed now. Not every rank
        # need ask for them, so each works alone.
        with np.errstate(all="ignore"):
            own = Likelihood(self._runs, alone())
            values, sigma = self._jacobians or own.jacobians(
                own.settled(best.x), np.flatnonzero(free)
            )
        a = np.vstack([values, np.sqrt(2) * sigma])  # Fisher's information is AᵀA.
        norms = np.linalg.norm(a, axis=0)
        # Columns are scaled to a norm of 1, except for those that hold only round-off.
        norms[norms * self._reach[free] <= 1e-13 * np.linalg.norm(best.sizes)] = np.inf
        _, strengths, rows = np.linalg.svd(a / norms, full_matrices=len(a) < len(norms))
        strengths = np.append(strengths, np.zeros(len(rows) - len(strengths)))
        null, spread = strengths < _RESOLVED, rows / np.maximum(strengths, _RESOLVED)[:, None]
        inverse = spread[~null].T @ spread[~null]
        lost = (spread[null] ** 2).sum(axis=0) > np.diag(inverse)
        inverse /= np.outer(norms, norms)
        if not any(run.has_sigma for run in self._runs):
            spare = len(best.residuals) - np.count_nonzero(~null)
            inverse, lost = inverse * best.objective / max(spare, 1), lost | (spare < 1)
        inverse[lost] = inverse[:, lost] = np.inf
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = inverse
        covariance[self._conclusion.doubtful] = covariance[:, self._conclusion.doubtful] = np.nan
        return covariance

    @cached_property
    def stderr(self) -> Tree:
        return self._design.space.derivative(self._design.block(self._errors))

    @property
    def _errors(self) -> Data:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @cached_property
    def message(self) -> str:
        x, errors, design = self._best.x, self._errors, self._design
        names, free = np.array(names_of(design)), design.lower < design.upper
        remarks = {
            "Not determined by the data": np.isinf(errors),
            "Poorly determined, with an error above the value": (abs(x) < errors)
            & (errors < np.inf),
            "On the lower bound": free & (x == design.lower),
            "On the upper bound": free & (x == design.upper),
        }
        said = [f"{text}: {_some(names[which])}." for text, which in remarks.items() if which.any()]
        return " ".join([self._conclusion.message, *said])

    def __repr__(self) -> str:
        names = names_of(self._design)
        width, rows = max(9, *map(len, names)), zip(names, self._best.x, self._errors, strict=True)
        lines = [f"{name:<{width}}  {value:>12.6g}  {error:>10.3g}" for name, value, error in rows]
        if len(lines) > _MOST_SHOWN:
            lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN} more"]
        total = f"The objective is {self.objective:.7g}, from {len(self._best.residuals)} values."
        head = f"{'parameter':<{width}}  {'value':>12}  {'std. error':>10}"
        return "\n".join([head, *lines, total, self.message])


def _some(names: Sequence[str] | Data) -> str:
    rest = f" and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + rest
