"""The time grid of a problem, and the times that its functions are given on it."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tapebraid._comm.channel import digest
from tapebraid._engines.times import Times, on_grid


class Timeline:
    """N + 1 times, which increase or decrease.

    `dt` is the size of the steps if they are all equal, and otherwise None. An `adaptive` grid
    counts as non-uniform even if its steps happen to be equal, so that one compiled program serves
    all the grids that a step size controller chooses.
    """

    def __init__(self, t: ArrayLike, *, adaptive: bool = False) -> None:
        try:
            given = np.asarray(t)
        except ValueError as error:
            raise ValueError(f"t must be a flat array of times: {error}") from None
        if given.dtype.kind not in "iuf":
            raise TypeError(f"t must hold real numbers, not {given.dtype} values.")
        if given.ndim != 1 or len(given) < 2:
            raise ValueError(
                f"t must be a 1-D array of at least two times, but has shape {given.shape}. "
                "For N steps up to T, use np.linspace(0, T, N + 1)."
            )
        self.t = given.astype(float)
        self.t.flags.writeable = False
        self.steps = len(given) - 1
        if not np.isfinite(self.t).all():
            i = int(np.argmin(np.isfinite(self.t)))
            raise ValueError(f"t must be finite, but t[{i}] is {self.t[i]}.")
        backwards = self.t[-1] < self.t[0]
        onwards = np.diff(self.t) < 0 if backwards else np.diff(self.t) > 0
        if not onwards.all():
            i = int(np.argmin(onwards))
            raise ValueError(
                f"t must {'decrease' if backwards else 'increase'}, but t[{i}] = {self.t[i]} and "
                f"t[{i + 1}] = {self.t[i + 1]}. Times go one way from the first to the last, "
                "without repeats: np.unique(t) sorts them, and np.unique(t)[::-1] goes backwards."
            )
        dt = float(self.t[-1] - self.t[0]) / self.steps
        eps = float(np.finfo(given.dtype if given.dtype.kind == "f" else float).eps)
        slack = min(4 * eps * np.abs(self.t).max(), 0.01 * abs(dt))
        uniform = np.abs(self.t - (self.t[0] + dt * np.arange(len(given)))).max() <= slack
        self.dt = dt if uniform and not adaptive else None

    @cached_property
    def digest(self) -> bytes:
        return digest(self.t)

    def for_steps(self, points: range, stride: int, level: int) -> Times:
        """The times of the steps that start at `points` and each span `stride` fine steps."""
        return on_grid(self.t, self.dt and self.dt * stride, points, stride, level)

    @cached_property
    def first_step(self) -> Times:
        return self.for_steps(range(1), 1, 0)

    def for_objective_at(self, index: int) -> Times:
        return on_grid(self.t, self.dt if index else self.dt and 0.0, range(index, index + 1), 0, 0)

    def for_objective(self, points: range) -> list[tuple[slice, Times]]:
        """The times of an objective at `points`, in parts, each with its slice of `points`.

        An objective's dt is that of the step before it. Index 0 has none, and so is a part alone.
        """
        parts = []
        start = int(0 in points)
        if start:
            parts.append((slice(1), self.for_objective_at(0)))
        if later := points[start:]:
            parts.append((slice(start, None), on_grid(self.t, self.dt, later, 0, 0)))
        return parts
