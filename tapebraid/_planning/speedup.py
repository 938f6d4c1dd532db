"""The speed-up to expect on other ranks: the model of cost, at the prices that a solve found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tapebraid._arguments import network
from tapebraid._comm.channel import connect
from tapebraid._comm.launch import launcher
from tapebraid._grid.trajectory import Trajectory
from tapebraid._methods.method import Operation
from tapebraid._model.bound import BoundProblem
from tapebraid._planning.costs import CostModel
from tapebraid._planning.fastest import propose, winners
from tapebraid._planning.measured import Measured
from tapebraid._planning.pilot import Pilot
from tapebraid._vectors.opaque import OpaqueSpace

_SOLVE = 3e-4
"""The library's own seconds in a sequential solve."""
_KNOWN_STATES = 3


class Forecast:
    """What ``method=None`` would do on other ranks. It makes the planner's trials when asked.

    They call the user's functions, so a copy or a pickle keeps only the answers so far.
    """

    def __init__(self, bound: BoundProblem, states: Trajectory, rtol: float) -> None:
        self._solve: tuple[BoundProblem, Trajectory] | None = bound, states
        self._pilot: Pilot | None = None
        self._rtol = rtol
        self._answers: dict[tuple[int, float, float], float | None] = {}
        if isinstance(bound.space, OpaqueSpace) and launcher() is not None:
            self._solve = None  # Its `dot` may be collective, and one rank alone may ask.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solve": None, "_pilot": None}

    def can_tell(self, modelled: CostModel) -> bool:
        return self._solve is not None or _key(modelled) in self._answers

    def seconds(self, modelled: CostModel, measured: CostModel) -> float | None:
        """Those of the method that the `modelled` costs choose; None for sequential stepping."""
        key = _key(modelled)
        if key not in self._answers and self._solve is not None:
            self._pilot = self._pilot or self._make_pilot(*self._solve)
            with connect(None) as alone, np.errstate(all="ignore"):
                ranked = winners(modelled, propose(self._pilot, modelled, self._rtol, alone))
            self._answers[key] = None
            for seconds, method, *_, expected in ranked[:1]:
                if expected is not None:
                    seconds = measured.solving(method, expected, self._rtol)
                    seconds += measured.trials(method.spacing(measured.steps))
                else:  # The count of passes is not known here, so it keeps its share of the time.
                    seconds *= measured.as_usual(method) / modelled.as_usual(method)
                self._answers[key] = seconds
        return self._answers.get(key)

    @staticmethod
    def _make_pilot(bound: BoundProblem, states: Trajectory) -> Pilot:
        known = []
        if bound.channel.size == 1:  # Several ranks hold other states each, and must answer alike.
            apart = max(bound.timeline.steps // (_KNOWN_STATES + 1), 1)
            points, u = states.nearest(bound.space, range(apart, bound.timeline.steps, apart))
            known = [(index, u[i : i + 1]) for i, index in enumerate(points)]
        return Pilot(bound, known)


def _key(costs: CostModel) -> tuple[int, float, float]:
    return costs.ranks, costs.latency, costs.bandwidth


@dataclass(frozen=True)
class SolveCosts:
    """One solve, as far as the speed-up on other ranks follows from it."""

    costs: CostModel
    """As modelled, for the ranks that it ran on."""
    measured: Measured
    converged: bool = True
    passes: Sequence[tuple[int, int, int]] = ()
    """The level, chains and steps of each operation in an iteration, unless it was sequential."""
    cycles: tuple[int, int] = (1, 1)
    """The passes forwards and backwards."""
    may_pipeline: bool = False
    forecast: Forecast | None = None
    """Given if the method was left to the planner, and its choice has not failed."""

    def speedup(self, ranks: Any, latency: Any, bandwidth: Any) -> Any:
        """The time of sequential stepping, over that of the solve on each of `ranks`."""
        counts, (latency, bandwidth) = _checked(ranks), network(latency, bandwidth)
        each = (self._on(min(int(n), self.costs.steps), latency, bandwidth) for n in counts.flat)
        values = np.reshape(list(each), counts.shape).astype(float)
        return values if counts.ndim else float(values)

    def _on(self, ranks: int, latency: float, bandwidth: float) -> float:
        if not self.converged:
            return 0.0
        own, measured = self.costs, self.measured
        modelled = replace(own, ranks=ranks, threads=1, latency=latency, bandwidth=bandwidth)
        prices = {n: measured.prices(n, own.prices, own.threads) for n in measured.levels}
        fine = prices.get(0, own.prices)
        # The time of the adjoint may have included a step. From lanes, that cannot be told apart.
        if own.repeats_steps(in_sequence=not self.passes) and not (self.passes and fine.width > 1):
            alone, wide = ((a, max(b - a, b / 2)) for a, b in (fine.alone, fine.wide))
            fine = fine._replace(alone=alone, wide=wide)
        there = replace(modelled, prices=fine)
        fixed, sequential = _SOLVE + measured.compiling, there.sequential
        if not self.passes:  # That is what this solve has timed, with all that it took again.
            sequential = measured.step.seconds + measured.objective.seconds
        is_as_run = self.passes and ranks == own.ranks
        if self.forecast is not None and self.forecast.can_tell(modelled) and not is_as_run:
            seconds = self.forecast.seconds(modelled, there)
        else:
            seconds = self._iterating(replace(there, measured=prices)) if self.passes else None
        if seconds is None:
            seconds = sequential + there.handing_on
        return (fixed + sequential) / (fixed + seconds)

    def _iterating(self, there: CostModel) -> float:
        """The seconds of the same iterations."""
        forward, backward = self.cycles
        operations = [Operation(n, 1, 1, -(-steps // k), steps) for n, k, steps in self.passes]
        shared = self.measured.others / there.ranks
        if self.forecast is not None and there.ranks > 1:  # It has made trials too.
            shared += there.trials(
                max(operation.length for operation in operations if not operation.level)
            )
        if not self.may_pipeline:
            return there.passes(operations, forward, backward, False) + shared
        if there.ranks == self.costs.ranks:  # The counts include any margin already.
            pipelined = there.pace(operations, None) is not None
            return there.passes(operations, forward, backward, pipelined) + shared
        return there.converging(operations, self.cycles) + shared


def _checked(ranks: Any) -> np.ndarray:
    counts = np.asarray(ranks)
    if counts.size and counts.dtype.kind not in "iu":
        raise TypeError(f"ranks must be a whole number or an array of them, not {ranks!r}.")
    if (counts < 1).any():
        raise ValueError(f"ranks must be at least 1, not {ranks!r}.")
    return counts
