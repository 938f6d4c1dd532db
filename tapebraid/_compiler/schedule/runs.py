"""Finds the stretches of a loop in which all addresses move by constant strides."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_KINDS = 3
_SAMPLES = 31


class Runs(NamedTuple):
    """Stretches that have the same strides."""

    strides: Sequence[int]
    starts: Any
    """Shape (runs, addresses)."""
    counts: Any
    """The vectors in each run."""
    width: int
    """The entries in a vector."""


def find_runs(places: Sequence[Any], count: int, width: int, overlap: bool) -> list[Runs]:
    """Cover a loop of `count` entries. Each of `places` has one for each entry; None is 0, 1, ...

    With `overlap`, an entry may be done twice. What fits no run comes last, entry by entry.
    """
    table = np.array([np.arange(count) if x is None else x for x in places], np.int32)
    steps, left, found = np.diff(table), np.ones(count, bool), []
    for _ in range(_MOST_KINDS):
        open_ = left[:-1] & left[1:]
        pairs = np.flatnonzero(open_)
        if len(pairs) < max(width, 4):
            break
        # Spread irregularly, lest the samples all fall on the ends of rows.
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
