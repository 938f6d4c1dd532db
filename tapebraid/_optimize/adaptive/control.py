"""Step size control by step doubling, on many steps at a time.

The error of a step is estimated by comparing it with two steps of half its size. A call from Python
for each step would be slow, so the controller works in passes. A pass takes a whole *plan* of steps
in one sweep, and then their first and second halves in two batches. It accepts the steps up to the
first whose error is too large, so every accepted step starts from an accurate state, however stiff
the problem. The errors of the rejected steps set the step sizes of the next plan.

Errors are measured in units of the tolerance: a step is accepted if its error is at most 1. The
*knots* are the times that the grid must hold.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times, on_grid
from tapebraid._errors import ConvergenceError, NonFiniteError
from tapebraid._optimize.adaptive.tolerances import SMALL, STRICTEST, Tolerances
from tapebraid._vectors.space import Data

MOST_STEPS = 10**6
_AIM = 0.2
"""The error that a plan aims for. It is well below 1, so that a nearby p can keep the grid."""
_WILD = 1e5
"""After a step with so large an error, the states are too wrong to estimate any more errors."""
_FEWEST = 10
"""The least number of steps in a grid. Longer steps could pass over an event unseen."""


class TooManyStepsError(ConvergenceError):
    """The tolerances need more steps than are allowed."""


class Path(NamedTuple):
    """A grid, and the state at each of its times."""

    t: Data
    states: Data


Miss = Callable[[Data], float]
"""Gives the relative error of the caller's results, from more accurate states along a path."""


def steps_of(t: Data, first: int = 0) -> Times:
    """The steps of the grid `t`, from the index `first` on.

    They count as unequal even if they are not, so that one compiled program serves all grids.
    """
    return on_grid(t, None, range(first, len(t) - 1), 1, 0)


def first_times(knots: Data) -> Data:
    """A grid of short and unequal steps, on which to try a step for the first time."""
    span = knots[-1] - knots[0]
    h = max(1e-6 * abs(span), 1e-12 * abs(knots[0]))
    return np.asarray(knots[0] + np.copysign(h, span) * np.array([0, 1, 3]))


class _Ceiling:
    """The longest step to plan.

    Where stability limits the step size, errors are tiny just below the limit and huge just above
    it. A plan that is made from the errors then fails again and again. So if many passes in a row
    each accept only a few steps of a steady size, the steps are capped a little below that size.
    The cap falls after a pass that fails, and rises after one that does not.
    """

    def __init__(self, longest: float) -> None:
        self.step = self._longest = longest
        self._counts: deque[int] = deque(maxlen=24)
        self._streak = 0

    @property
    def is_low(self) -> bool:
        return self.step < self._longest

    def update(self, t: Data, failed: bool) -> None:
        """Note a pass. `t` holds all times accepted so far, and `failed` says if a step was not."""
        self._counts.append(len(t))
        if self.is_low:
            self._streak = 0 if failed else self._streak + 1
            self.step = min(self.step * (0.93 if failed else 1.01**self._streak**2), self._longest)
        elif len(self._counts) == 24 and 24 < len(t) - self._counts[0] < 200:
            early, late = map(np.mean, np.array_split(np.diff(t[self._counts[0] :]), 2))
            if 0.7 < late / early < 1.4:
                self.step, self._streak = min(0.9 * late, self._longest), 0


class Control:
    """Finds grids through `knots`, which increase or decrease."""

    def __init__(self, kernel: Kernel, knots: Data, rtol: float, atol: ArrayLike | None) -> None:
        self._kernel, self._sign = kernel, np.sign(knots[-1] - knots[0])
        self._knots = self._sign * knots  # Within this class, time increases.
        self._span = self._knots[-1] - self._knots[0]
        size = kernel.space.zeros(1).size
        self._tolerances = Tolerances(rtol, atol, size, kernel.space.eps)
        self._needs_unit = self._tolerances.is_automatic
        self._window = 24 if kernel.pays_per_batch else 4, max(2**20 // size, 24)
        """The least and the largest number of steps in a plan."""

    def settled(self, u0: Data, p: Data) -> Path:
        """The solution on a grid on which each entry of the state is accurate at the knots."""

        def miss(better: Data) -> float:
            at, sizes = self._places(path), abs(better).astype(float)
            # A value counts as zero once it is within the round-off of its entry's largest one.
            zero = 4 * self._kernel.space.eps * sizes.max(axis=0) / self._tolerances.relative
            return float(np.nan_to_num(abs(path.states - better) / (sizes + zero))[at].max())

        path = self.path(u0, p)
        while self.tighten(path, p, miss):
            path = self.path(u0, p, path.t)
        return path

    def tighten(self, path: Path, p: Data, miss: Miss, *, roughly: bool = False) -> bool:
        """Tighten the tolerances if the global error of `path` is too large. True if they changed.

        The global error is estimated by solving again with all steps halved. Nothing changes if the
        grid would come near `MOST_STEPS`. With `roughly`, only an automatic atol is lowered, and
        only if the results `miss` rtol by a factor of 100.
        """
        tolerances, room = self._tolerances, (MOST_STEPS / 10 / len(path.t)) ** 2
        if room < 2 or (roughly and not tolerances.is_automatic):
            return False
        finer = np.repeat(path.states[:1], 2 * len(path.t) - 1, axis=0)
        if not self._kernel.tries(finer[:1], steps_of(halved(path.t)), p, finer[1:]):
            return False
        better, at = finer[::2], self._places(path)
        room = min(STRICTEST / tolerances.strictness, room)
        error = 2 * tolerances.errors(path.states[at], better[at], abs(better[at]), 1.0).max()
        if error > 1 and room >= 2 and not roughly:
            tolerances.strictness *= min(4 * error, room)
            return True
        if tolerances.is_automatic and miss(better) > (100 if roughly else 1) * tolerances.relative:
            return tolerances.lower(path.states, better, self._round_off(path, p))
        return False

    def _places(self, path: Path) -> Data:
        """The indices of the knots in the path."""
        return np.asarray(np.searchsorted(self._sign * path.t, self._knots))

    def _round_off(self, path: Path, p: Data) -> Data:
        """How far each state moves if the one before it changes in its last digits."""
        starts, noise = path.states[:-1], np.zeros(path.states.shape)
        irregular = np.random.default_rng(0).uniform(-2, 2, starts.shape)
        moved = (starts * (1 + self._kernel.space.eps * irregular)).astype(starts.dtype)
        ends = self._reach(moved, steps_of(path.t), p)
        noise[1 : len(ends) + 1] = abs(ends - path.states[1 : len(ends) + 1])
        return noise

    def path(self, u0: Data, p: Data, old: Data | None = None, most: int = MOST_STEPS) -> Path:
        """The solution on a grid that meets the tolerances, and has at most `most` steps.

        The grid `old` is kept as far as it still suits. The first call scales an automatic atol by
        the size of `u0`.
        """
        if not self._needs_unit:
            return self._integrate(u0, p, old, most)
        tolerances, self._needs_unit = self._tolerances, False
        tolerances.atol = tolerances.atol * (float(abs(u0).max()) or 1.0)
        try:
            return self._integrate(u0, p, old, most)
        except (NonFiniteError, ConvergenceError):
            # The error of an entry far below atol is not controlled, and may have spoilt the other
            # entries. So try again with a smaller atol.
            for _ in range(2):
                tolerances.atol = tolerances.atol * SMALL
                with suppress(NonFiniteError, ConvergenceError):
                    return self._integrate(u0, p, old, most // 50)
            raise

    def _integrate(self, u0: Data, p: Data, old: Data | None, most: int) -> Path:
        t, states, (least, largest) = self._knots[:1], [u0], self._window
        ceiling, first = _Ceiling(self._span / _FEWEST), np.array([self._span / 1e3])
        plan = self._plan(t, first, least, ceiling.step) if old is None else self._sign * old
        while True:
            found, errors = self._survey(states[-1][-1:], np.r_[t[:-1], plan], len(t) - 1, p)
            edges = plan[: len(errors) + 1]
            h = np.diff(edges)
            wanted = np.minimum(h * np.clip((_AIM / errors) ** 0.2, 0.1, 5), ceiling.step)
            count = self._accepted(edges, wanted, errors, 0.35 if old is None else 0.6)
            old = None
            if count:
                t = np.r_[t, plan[1 : count + 1]]
                states.append(found[:count])
            elif h[0] <= 4 * self._shortest(t[-1]):
                self._stuck(states[-1][-1:], np.r_[t, plan[1]], p)
            if t[-1] == self._knots[-1]:
                return Path(self._sign * t + 0.0, np.concatenate(states))
            if len(t) > most:
                raise TooManyStepsError(
                    f"After {len(t) - 1} steps, {self._kernel.rules.name} has only reached "
                    f"t = {self._sign * t[-1]:.6g}. If the equations are stiff, use "
                    'the scheme "radau5". Otherwise use a higher order, or a larger rtol or atol.'
                )
            ceiling.update(t, failed=bool(errors.max() > 1))
            size = min(least + (3 * count + len(errors)) // 2, 256 if ceiling.is_low else 4096)
            wanted = wanted[min(count, len(h) - 1) :]
            plan = self._plan(edges[count:], wanted, min(size, largest), ceiling.step)

    def _survey(self, u: Data, t: Data, first: int, p: Data) -> tuple[Data, Data]:
        """Step from `u` at ``t[first]``, and return the states reached and the error of each step.

        The errors end with the first above `_WILD`. A step that fails has an infinite error.
        """
        t = self._sign * t
        whole = self._reach(u, steps_of(t, first), p)
        halves = starts = np.concatenate([u, whole])[: len(whole)]
        times = steps_of(halved(t), 2 * first)
        for half in (0, 1):
            halves = self._reach(halves, times[half::2][: len(halves)], p)
        n = len(halves)
        sizes = np.maximum(abs(starts[:n]), abs(halves))
        errors = self._tolerances.errors(whole[:n], halves, sizes, self._tolerances.strictness)
        errors = np.append(errors, np.inf)
        return whole, errors[: min(int(np.argmax(errors > _WILD)) + 1, len(t) - 1 - first)]

    def _reach(self, u: Data, times: Times, p: Data) -> Data:
        """The results of `Kernel.tries`, up to the first step that fails, which bisection finds.

        From a single state the steps are taken in turn, and otherwise one from each state.
        """
        out, in_turn = self._kernel.space.empty(len(times)), len(u) == 1
        done, size, bound = 0, len(times), len(times)
        while done < bound:
            part = slice(done, done + size)
            start = out[done - 1 : done] if in_turn and done else u[part]
            if self._kernel.tries(start, times[part], p, out[part]):
                done += size
            else:
                bound = done + size - 1
            size = (bound - done + 1) // 2
        return out[:done]

    def _accepted(self, edges: Data, wanted: Data, errors: Data, lenience: float) -> int:
        """How many of the steps between `edges` to keep.

        None may have too large an error. Nor may they be much shorter than `wanted`: on average, a
        step may fall short of its possible length by the fraction `lenience`.
        """
        good = int(np.argmax(np.append(errors, np.inf) > 1))
        gaps = np.diff(self._knots)[np.searchsorted(self._knots, edges[:-1], "right") - 1]
        waste = 1 - np.diff(edges) / (gaps / np.ceil(gaps / wanted))
        allowed = np.flatnonzero(np.cumsum(waste[:good] - lenience) <= 1)
        return int(allowed[-1]) + 1 if good else 0

    def _plan(self, edges: Data, wanted: Data, size: int, longest: float) -> Data:
        """The times of at most `size` steps from ``edges[0]``, which hold the knots on their way.

        Between two `edges`, steps have the length in `wanted`. Beyond the last edge they grow
        slowly, up to `longest`.
        """
        beyond = np.minimum(wanted[-1] * (1 + 2 / size) ** np.arange(size), longest)
        beyond = np.maximum(beyond, self._shortest(edges[-1]))
        wanted = np.r_[np.maximum(wanted[: len(edges) - 1], self._shortest(edges[1:])), beyond]
        edges = np.r_[edges, edges[-1] + np.cumsum(beyond)]
        # The clock counts steps of the wanted lengths as a function of time. Between two stops, the
        # planned times are evenly spaced on it.
        clock = np.r_[0, np.cumsum(np.diff(edges) / wanted)]
        first, last = np.searchsorted(self._knots, edges[[0, -1]], "right")
        stops = np.r_[edges[0], self._knots[first:last]]
        if stops[-1] < edges[-1] < self._knots[-1]:
            stops = np.r_[stops, edges[-1]]
        ticks = np.interp(stops, edges, clock)
        places = np.r_[0, np.cumsum(np.ceil(np.diff(ticks) - 1e-9).clip(1))].astype(int)
        plan = np.interp(
            np.interp(np.arange(min(places[-1], size) + 1), places, ticks), clock, edges
        )
        plan[places[places <= size]] = stops[places <= size]
        return np.unique(plan)

    def _shortest(self, t: Data) -> Data:
        return np.asarray(np.maximum(16 * np.spacing(abs(t)), 1e-30 * self._span))

    def _stuck(self, u: Data, t: Data, p: Data) -> None:
        """Handle the rejection of even the shortest step, which is the last of `t`.

        The user's function is called there, so that it can raise its own error.
        """
        kernel, times = self._kernel, steps_of(self._sign * t, len(t) - 2)
        kernel.direct.apply(u, times, p, out := kernel.space.empty(1))
        if kernel is not kernel.direct and not kernel.tries(u, times, p, out):
            self._kernel = kernel.direct  # The function can take a step that its trace cannot.
            return
        raise NonFiniteError(
            f"At t = {times.t[0]:.6g}, {kernel.rules.name} misses the tolerances however short it "
            f"is, with a state of size {abs(u).max():.3g}. Either the solution blows up there, or "
            "it jumps: then make that time a point of the grid."
        )


def halved(t: Data) -> Data:
    finer = np.repeat(t, 2)[:-1]
    finer[1::2] += np.diff(t) / 2
    return finer
