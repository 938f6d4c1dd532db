"""J = Σ r² + Σ log σ² over all experiments, which ranks share, and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._optimize.fit.experiment import naming
from tapebraid._optimize.fit.run import Outcome, Run
from tapebraid._optimize.search import BREAKDOWNS
from tapebraid._vectors.space import Data

_DIRECTIONS = 32
"""Tangents that are taken together."""


@dataclass
class Trial:
    """All experiments at the parameters x. Vectors have an entry for each measured value."""

    x: Data
    objective: float
    residuals: Data
    sizes: Data
    """|observed| / σ"""
    outcomes: dict[int, Outcome]
    """Of this rank's experiments."""

    @property
    def logarithms(self) -> float:
        """Σ log σ². Another unit of the data adds a constant to it, so its size means nothing."""
        return self.objective - float(self.residuals @ self.residuals)


class Likelihood:
    """Each method is collective, and gives the same on every rank."""

    def __init__(self, runs: Sequence[Run], channel: Channel) -> None:
        self.runs, self.channel = runs, channel
        counts = [run.table.present.sum() for run in runs]
        self.fitted = np.repeat([run.fits_sigma for run in runs], counts)
        """The values whose σ depends on p."""
        self._ends = np.cumsum(counts)[:-1]

    def split(self, vector: Data) -> list[Data]:
        return np.split(vector, self._ends)

    def _each(self, work: Callable[[int, Run], Any]) -> list[Any]:
        """What `work` gives for each experiment. A breakdown in any is raised on all ranks."""
        channel, found, failure = self.channel, {}, None
        for i in channel.watch(range(channel.rank, len(self.runs), channel.size)):
            try:
                with naming(i):
                    found[i] = work(i, self.runs[i])
            except BREAKDOWNS as error:
                failure = error
                break
        shares = channel.allgather((found, failure))
        if failure := next((error for _, error in shares if error is not None), None):
            raise failure
        return [shares[i % channel.size][0][i] for i in range(len(self.runs))]

    def evaluate(self, x: Data, near: Trial | None, *, finer: bool = False) -> Trial:
        [x] = self.channel.allreduce([] if self.channel.rank else [x])  # lest ranks differ in a bit
        outcomes: dict[int, Outcome] = {}

        def work(i: int, run: Run) -> Data:
            at = outcomes[i] = run.evaluate(
                x[None].copy(), near.outcomes[i] if near else None, finer
            )
            residuals = (at.values - run.table.data[run.table.present]) / at.sigma
            if not residuals @ residuals < 1e300:
                t = run.table.times[np.nonzero(run.mask)[0][np.argmax(abs(residuals))]]
                raise OverflowError(f"In experiment {i}: the model blows up by t = {t:.6g}.")
            return np.stack([residuals, abs(at.values) / at.sigma, at.sigma])

        residuals, sizes, sigma = np.hstack(self._each(work))
        objective = float(residuals @ residuals + 2 * np.log(sigma[self.fitted]).sum())
        return Trial(x, objective, residuals, sizes, outcomes)

    def vet(self, trial: Trial) -> None:
        self.audit(trial)
        self._each(lambda i, run: run.vet(trial.outcomes[i]))

    def audit(self, trial: Trial) -> None:
        self._each(lambda i, run: run.audit(trial.outcomes[i]))

    def tighten(self, trial: Trial, *, roughly: bool = False) -> bool:
        """Whether some grid must be finer than its steps alone ask. See `Control.tighten`."""
        return any(self._each(lambda i, run: run.tighten(trial.outcomes[i], roughly)))

    def settled(self, x: Data, *, roughly: bool = False) -> Trial:
        """A trial on grids that need no tightening."""
        trial = self.evaluate(x, None)
        while self.tighten(trial, roughly=roughly):
            trial = self.evaluate(trial.x, trial)
        return trial

    def jacobians(self, trial: Trial, entries: Data) -> tuple[Data, Data]:
        """d observed / σ, and d log σ where that is fitted; a column for each of `entries` of x."""

        def work(i: int, run: Run) -> Data:
            at, parts = trial.outcomes[i], []
            for first in range(0, len(entries), _DIRECTIONS):
                dp = entries[first : first + _DIRECTIONS, None] == np.arange(len(trial.x))
                parts.append(np.stack(run.tangents(at, dp.astype(float))) / at.sigma)
            return np.concatenate(parts, axis=1)

        values, sigma = np.concatenate(self._each(work), axis=2)
        return values.T, sigma.T[self.fitted]

    def gradient(self, trial: Trial) -> Data:
        residuals = self.split(trial.residuals)

        def work(i: int, run: Run) -> Data:
            at, r = trial.outcomes[i], residuals[i]
            return run.gradient(at, 2 * r / at.sigma, 2 * (1 - r**2) / at.sigma)

        return np.asarray(np.sum(self._each(work), axis=0))
