"""Finding the parameters that only decide a branch, such as a switching time or a threshold.

Their gradient is exactly zero, though J depends on them. Such an entry changes no function's value
when it is moved a little, and does when it is moved far. Each rank tries its own states. An entry
that changes nothing at all is named too, as a cache may be hiding it.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Literal

import numpy as np

from tapebraid._checks.probe import Probe, Sample
from tapebraid._checks.schedule import Schedule
from tapebraid._checks.subjects import Found, SolutionSamples, subjects
from tapebraid._comm.channel import digest
from tapebraid._model.bound import BoundProblem
from tapebraid._model.problem import Problem
from tapebraid._vectors.space import Data

_SMALL = 16
"""The entries of a larger array are only tried all together."""
_MOST_TRIED = 32


def never_look(problem: Problem) -> None:
    """Turn the search off for a problem that the library has made, whose notes nobody reads."""
    vars(problem)["_switches"] = None


def notes_on_switches(bound: BoundProblem, solved: Found, grad: Data) -> list[str]:
    """Notes for the result, on the entries of the gradient `grad` that are exactly zero."""
    problem = bound.problem
    if grad.all() or vars(problem).get("_switches", ()) is None:
        return []
    if not (suspects := dict(islice(_suspects(bound, grad), _MOST_TRIED))):
        return []
    functions = (problem.step, problem.objective, problem.terminal, problem.postprocess)
    kind = tuple(map(id, functions)), tuple(suspects), bound.timeline.steps, bound.channel.rank
    schedule, found = vars(problem).setdefault("_switches", (Schedule(), {}))
    if schedule.is_due(inputs := digest(bound.p), kind):
        trials = _Trials(bound, solved)
        found[kind] = {name: trials.effect(columns) for name, columns in suspects.items()}
        schedule.passed(inputs, kind, settled=True)
    notes = [
        f"The gradient by {name} is 0, because it only decides a branch, as a switching time or a "
        "threshold does: J changes with it in jumps, or further away. For a slope, smooth the "
        "switch, or split the step at it."
        for name, effect in found[kind].items()
        if effect == "far"
    ]
    idle = [name for name, effect in found[kind].items() if effect == "none"]
    if idle and not bound.channel.rank:
        listed = ", ".join(idle[:3]) + " and more" * (len(idle) > 3)
        notes.append(
            f"No function was seen to depend on {listed}. If one should, look for a global that "
            "it reads in place of p, or a cache that keeps a value which was computed from p."
        )
    return notes


def _suspects(bound: BoundProblem, grad: Data) -> Iterator[tuple[str, slice]]:
    for leaf in bound.p_space.leaves:
        zero = grad[0, leaf.columns] == 0
        if zero.size > _SMALL:
            if zero.all():
                yield f"p{leaf.path}", leaf.columns
            continue
        for i in np.flatnonzero(zero).tolist():
            index = [int(j) for j in np.unravel_index(i, leaf.shape)]
            yield f"p{leaf.path}{index or ''}", slice(leaf.start + i, leaf.start + i + 1)


class _Trials:
    """The functions at a few states of the solution."""

    def __init__(self, bound: BoundProblem, solved: Found) -> None:
        solution, t = SolutionSamples(bound, solved), bound.timeline.t
        self._p = bound.p
        self._times = [(t[i] + t[i + 1]) / 2 for i in solution.points]
        self._calls: list[tuple[Probe, Sample, Data]] = []
        for subject in subjects(bound):
            # A sample may pair a state with a time at which the solve never had it. A failure
            # there must not spoil a finished solve for the sake of a note.
            with suppress(Exception):
                for sample in solution.samples(subject):
                    self._calls.append((subject.probe, sample, subject.probe.value(sample)))

    def effect(self, columns: slice) -> Literal["near", "far", "none"]:
        """Whether a small move of these entries changes a value, only a large one, or none."""
        x = self._p[0, columns]
        size = np.where(x == 0, 1, x)
        if not self._calls or all(self._changes(columns, x + h * size) for h in (1e-4, -1e-4)):
            return "near"
        return "far" if any(self._changes(columns, y) for y in self._far_from(x, size)) else "none"

    def _far_from(self, x: Data, size: Data) -> Iterator[Data]:
        """Other values for the entries `x`, the nearest first.

        Each keeps its sign, and a tiny entry is not made smaller. It might be the tolerance of a
        loop, which would then never end.
        """
        yield from (x + size, np.where(abs(x) > 1e-6, x / 2, x - size * (x == 0)))
        for t in self._times:  # The entry may be the time of a pulse, which only one step sees.
            yield np.where(t * x.real >= 0, t, x)
        yield from (1e3 * size, np.where(abs(x) > 1e-6, x / 64, x - 1e3 * size * (x == 0)))

    def _changes(self, columns: slice, values: Data) -> bool:
        p = self._p.copy()
        p[0, columns] = values
        for probe, sample, before in self._calls:
            with suppress(Exception):  # A function need not accept such a p.
                if probe.target.gap(probe.value(sample, p), before) > 0:
                    return True
        return False
