"""How chains are cut up: into tiles, which threads share, and into windows of steps."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

_WINDOW_BYTES = 2**22
"""What one call saves for the adjoint: this much stays in the cache."""
_TILES, _TILE_BYTES = 16, 2**20
"""Enough tiles to keep threads busy, unless they would save less than this."""
_KEPT_BYTES = 2**26
"""A lone chain saves up to this much, and so do long ones of small steps."""
_SMALL_BYTES = 64
_TILE_COST, _WINDOW_COST = 10**8, 10**9
"""In operations. A call must not run for long, as it does not look for interrupts."""
_BATCH_BYTES, _BATCH_CHAINS, _BATCH_STEPS = 2**20, 8192, 256


class Layout(NamedTuple):
    window: int
    """The most steps in one call."""
    tiles: tuple[slice, ...]
    kept: int
    """For how many of the last steps the forward run may save what the adjoint needs.

    For the others, that is recomputed. It is 0 unless a whole window fits.
    """


@lru_cache(maxsize=1024)
def layout(
    chains: int, steps: int, lanes: int, size: int, saved: int, cost: int, tables: int
) -> Layout:
    """For steps on rows of `size` numbers, which save `saved` and take `cost` operations.

    Each call backwards also makes `tables` numbers, and should have as much else to do.
    It does not depend on the number of threads, and so neither does the order of any sum.
    """
    saved = 8 * max(saved, 1)
    room, work = max(_WINDOW_BYTES, 8 * tables), max(1, 8 * tables // _WINDOW_BYTES)
    if lanes:
        window = min(max(min(room // saved, work * _WINDOW_COST // cost) // lanes, 1), steps)
        share = min(max(chains * window * saved // _TILES, _TILE_BYTES, 8 * tables), room)
        tile = min(share // saved, work * _TILE_COST // cost) // window
    else:
        tile = min(max(_BATCH_BYTES // (8 * size), 1), _BATCH_CHAINS, chains)
        window = min(max(8 * _WINDOW_BYTES // (tile * saved), 1), _BATCH_STEPS, steps)
    unit = max(lanes, 1)
    groups, count = -(-chains // unit), -(-chains // max(tile, unit))
    cuts = [unit * (groups * i // count) for i in range(count + 1)]
    is_long = chains == 1 or (steps >= 16 and saved <= _SMALL_BYTES)
    kept = _KEPT_BYTES // (chains * saved) if lanes and is_long else 0
    if chains * steps == 1 or steps * saved <= 4 * size:
        kept = steps
    tiles = tuple(slice(a, b) for a, b in pairwise(cuts) if a < b)
    return Layout(window, tiles, kept if kept >= window else 0)
