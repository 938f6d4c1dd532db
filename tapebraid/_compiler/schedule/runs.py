"""Finds the stretches of a loop in which all addresses move by constant strides.

The addresses of a loop are given as tables with one position for each entry. Those of slices and
stencils are regular nearly everywhere. Such a stretch, called a run, needs no table and can use
vector loads and stores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.types import NDArray

_MOST_KINDS = 3
"""The most combinations of strides to look for. Each becomes a copy of the loop's body."""
_SAMPLES = 31
"""The number of places that are sampled to guess the most common strides."""


class Runs(NamedTuple):
    """Runs that have the same strides, one for each array that the loop accesses."""

    strides: Sequence[int]
    starts: NDArray
    """The first position of each run in each array, in the shape (runs, arrays)."""
    counts: NDArray
    """The number of vectors in each run."""
    width: int
    """The number of entries in a vector."""


def find_runs(
    places: Sequence[NDArray | None], count: int, width: int, overlap: bool
) -> list[Runs]:
    """Cover a loop of `count` entries with runs of vectors of this `width`.

    `places` has a table of positions for each array, where None stands for 0, 1, 2 and so on. With
    `overlap`, an entry may be computed twice, so that the end of a run can be covered by a last
    vector that overlaps the one before. The entries that fit no run come last, as runs of one entry
    each.
    """
    table = np.array([np.arange(count) if x is None else x for x in places], np.int32)
    steps, left, found = np.diff(table), np.ones(count, bool), []
    for _ in range(_MOST_KINDS):
        open_ = left[:-1] & left[1:]
        pairs = np.flatnonzero(open_)
        if len(pairs) < max(width, 4):
            break
        # The samples are spread by the golden ratio. Evenly spaced ones might all fall on the ends
        # of rows.
        sample = pairs[(np.arange(_SAMPLES) * 0.618034 % 1 * len(pairs)).astype(int)]
        kinds, often = np.unique(steps[:, sample], axis=1, return_counts=True)
        strides = kinds[:, often.argmax()]
        joined = open_ & (steps == strides[:, None]).all(axis=0)
        firsts, lasts = (
            np.flatnonzero(np.diff(joined, prepend=False, append=False)).reshape(-1, 2).T
        )
        long = lasts + 1 - firsts >= max(width, 3)
        firsts, ends = firsts[long], lasts[long] + 1
        counts = (ends - firsts) // width
        if counts.sum() * width < max(8, count // 100):
            break
        covered = ends if overlap else firsts + counts * width
        marks = np.zeros(count + 1, int)
        marks[firsts] += 1
        marks[covered] -= 1
        left &= np.cumsum(marks[:-1]) == 0
        tails = (covered - width)[covered > firsts + counts * width]
        starts = np.concatenate([firsts, tails])
        counts = np.concatenate([counts, np.ones_like(tails)])
        order = np.argsort(starts)
        found.append(Runs(strides.tolist(), table.T[starts[order]], counts[order], width))
    if left.any():
        found.append(Runs([0] * len(table), table.T[left], np.ones(left.sum(), int), 1))
    return found
