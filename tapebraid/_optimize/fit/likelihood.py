"""The objective J = Σ r² + Σ log σ² over all experiments, and its derivatives.

The residuals are r = (observed - data) / σ. The logarithms count only where σ depends on p.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tapebraid._checks.restarts import noting_disproofs
from tapebraid._comm.channel import Channel
from tapebraid._optimize.fit.experiment import naming
from tapebraid._optimize.fit.run import Evaluation, Run
from tapebraid._optimize.search import BREAKDOWNS
from tapebraid._vectors.space import Data

_DIRECTIONS = 32
"""The most directions whose tangents are computed at once."""

T = TypeVar("T")


@dataclass
class Trial:
    """All experiments at the parameters x. Vectors have an entry for each measured value."""

    x: Data
    objective: float
    residuals: Data
    sizes: Data
    """|observed| / σ"""
    evaluations: dict[int, Evaluation]
    """Those of this rank's experiments, by their places in the list."""

    @property
    def logarithms(self) -> float:
        """Σ log σ². A change of the data's unit shifts it, so only its differences matter."""
        return self.objective - float(self.residuals @ self.residuals)


class Likelihood:
    """The experiments are dealt out to the ranks in turn, and each is solved on one rank.

    Each method is collective, and gives the same on every rank.
    """

    def __init__(self, runs: Sequence[Run], channel: Channel) -> None:
        self.runs, self.channel = runs, channel
        counts = [run.table.present.sum() for run in runs]
        self.fitted = np.repeat([run.fits_sigma for run in runs], counts)
        """The values whose σ depends on p."""
        self._ends = np.cumsum(counts)[:-1]

    def split(self, vector: Data) -> list[Data]:
        """A vector with an entry for each measured value, in a part for each experiment."""
        return np.split(vector, self._ends)

    def _each(self, work: Callable[[int, Run], T]) -> list[T]:
        """What `work` gives for each experiment. A breakdown in any is raised on all ranks."""
        channel, found, failure = self.channel, {}, None
        for i in channel.watch(range(channel.rank, len(self.runs), channel.size)):
            try:
                with naming(i), noting_disproofs(self.runs[i].simulation.bound):
                    found[i] = work(i, self.runs[i])
            except BREAKDOWNS as error:
                failure = error
                break
        shares = channel.allgather((found, failure))
        if failure := next((error for _, error in shares if error is not None), None):
            raise failure
        return [shares[i % channel.size][0][i] for i in range(len(self.runs))]

    def evaluate(self, x: Data, near: Trial | None, *, finer: bool = False) -> Trial:
        """Solve all experiments at `x`. See `Simulation.solve` for `near` and `finer`."""
        # All ranks take the x of rank 0, in case their round-off has differed.
        [x] = self.channel.allreduce([] if self.channel.rank else [x])
        evaluations: dict[int, Evaluation] = {}

        def work(i: int, run: Run) -> Data:
            at = evaluations[i] = run.evaluate(
                x[None].copy(), near.evaluations[i] if near else None, finer
            )
            residuals = (at.values - run.table.data[run.table.present]) / at.sigma
            if not residuals @ residuals < 1e300:
                t = run.table.times[np.nonzero(run.mask)[0][np.argmax(abs(residuals))]]
                raise OverflowError(f"In experiment {i}: the model blows up by t = {t:.6g}.")
            return np.stack([residuals, abs(at.values) / at.sigma, at.sigma])

        residuals, sizes, sigma = np.hstack(self._each(work))
        objective = float(residuals @ residuals + 2 * np.log(sigma[self.fitted]).sum())
        return Trial(x, objective, residuals, sizes, evaluations)

    def check_functions(self) -> None:
        """The checks that can be made before anything is solved."""
        self._each(lambda i, run: run.simulation.check_functions())

    def check(self, trial: Trial) -> None:
        """The checks of the traces and derivatives, at the states of `trial`."""
        self._each(lambda i, run: run.check(trial.evaluations[i]))

    def tighten(self, trial: Trial, *, roughly: bool = False) -> bool:
        """Whether `Control.tighten` has changed any tolerances, so that `trial` is out of date."""
        return any(self._each(lambda i, run: run.tighten(trial.evaluations[i], roughly)))

    def settled(self, x: Data, *, roughly: bool = False) -> Trial:
        """A trial on grids that need no tightening."""
        trial = self.evaluate(x, None)
        while self.tighten(trial, roughly=roughly):
            trial = self.evaluate(trial.x, trial)
        return trial

    def jacobians(self, trial: Trial, entries: Data) -> tuple[Data, Data]:
        """The Jacobians (d observed / dx) / σ and d log σ / dx, by the given `entries` of x.

        The first has a row for each measured value, and the second for each whose σ is fitted.
        """

        def work(i: int, run: Run) -> Data:
            at, parts = trial.evaluations[i], []
            for first in range(0, len(entries), _DIRECTIONS):
                dp = entries[first : first + _DIRECTIONS, None] == np.arange(len(trial.x))
                parts.append(np.stack(run.tangents(at, dp.astype(float))) / at.sigma)
            return np.concatenate(parts, axis=1)

        values, sigma = np.concatenate(self._each(work), axis=2)
        return values.T, sigma.T[self.fitted]

    def gradient(self, trial: Trial) -> Data:
        residuals = self.split(trial.residuals)

        def work(i: int, run: Run) -> Data:
            at, r = trial.evaluations[i], residuals[i]
            return run.gradient(at, 2 * r / at.sigma, 2 * (1 - r**2) / at.sigma)

        return np.asarray(np.sum(self._each(work), axis=0))
