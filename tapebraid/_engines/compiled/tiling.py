"""How chains are cut up: into tiles, which threads share, and into windows of steps."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

_WINDOW_BYTES = 2**22
"""The most that one call saves for the adjoint, so that it is still in the cache when read."""
_TILES, _TILE_BYTES = 16, 2**20
"""The number of tiles that keeps all threads busy, and the least that a tile should save."""
_KEPT_BYTES = 2**26
"""The most that a forward run saves, to spare the reversal from recomputing it.

This pays for a single chain, and for long chains whose steps save at most `_SMALL_BYTES` each.
Ranks share it as they share the steps, since fresh pages cost about as much as stepping again.
"""
_SMALL_BYTES = 64
_LONG_WINDOW = 16
_TILE_COST, _WINDOW_COST = 10**8, 10**9
"""In operations. A call must not run for long, as it does not look for interrupts."""
_BATCH_BYTES, _BATCH_CHAINS, _BATCH_STEPS = 2**20, 8192, 256


class Tiling(NamedTuple):
    window: int
    """The most steps in one call."""
    tiles: tuple[slice, ...]
    kept: int
    """For how many of the last steps the forward run may save what the adjoint needs.

    For the others, that is recomputed. It is 0 unless a whole window fits.
    """
    long_window: int
    """The `window` for a single chain that saves all steps, and so had better store few starts."""


@lru_cache(maxsize=1024)
def tiling(
    chains: int,
    steps: int,
    lanes: int,
    size: int,
    saved: int,
    cost: int,
    tables: int,
    ranks: int = 1,
) -> Tiling:
    """The tiling of `chains` chains of `steps` steps, in `lanes` SIMD lanes or with 0 on NumPy.

    A state has `size` numbers. A step saves `saved` numbers for its adjoint, and the two take
    `cost` operations. Each reverse call also clears and sums `tables` cotangents of entries of p,
    so it should have at least as much other work.

    The tiling does not depend on the number of threads, and so neither does the order of any sum.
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
    shared_by = 1 if steps <= window else ranks  # A reversal needs room for one window anyway.
    kept = _KEPT_BYTES // (shared_by * chains * saved) if lanes and is_long else 0
    if chains * steps == 1 or steps * saved <= 4 * size:
        kept = steps
    tiles = tuple(slice(a, b) for a, b in pairwise(cuts) if a < b)
    long_window = max(window, min(_LONG_WINDOW, _WINDOW_COST // cost, steps))
    return Tiling(window, tiles, kept if kept >= window else 0, long_window)
