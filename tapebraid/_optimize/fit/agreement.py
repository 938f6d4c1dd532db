"""Refuses experiments that differ between ranks.

Each rank is given all experiments but solves only some, so a difference would otherwise go unseen.
"""

from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np

from tapebraid._comm.channel import Channel
from tapebraid._optimize.fit.run import Run
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import Static, kind_of
from tapebraid._vectors.tree import items_of


def require_same_experiments(runs: Sequence[Run], channel: Channel) -> None:
    """Raise a `ValueError` that names the first difference. Collective."""
    if channel.size == 1:
        return
    channel.require_same(**{"The number of experiments": [len(runs)]})
    samples = [run.samples() for run in runs]
    [first] = channel.allreduce([] if channel.rank else [samples])
    described: dict[str, list[Any]] = {}
    for i, (run, ours, theirs) in enumerate(zip(runs, samples, first, strict=True)):
        table, experiment = run.table, run.definition.experiment
        parts: dict[str, list[Any]] = {
            "times": [table.times],
            "data": [table.data.shape, table.present, table.data[table.present]],
            "start": [table.start],
            "breaks": [np.unique(table.breaks)],
            "fixed": list(_contents(experiment.fixed or {})),
            "u0": [run.simulation.bound.space],
            "sigma": [run.has_sigma, run.fits_sigma],
            "observe": [],
        }
        for name, values in ours.items():
            # What a function computes may differ by round-off between machines.
            parts[name].append(theirs[name] if _close(values, theirs[name]) else values)
        described |= {f"In experiment {i}: {name}": part for name, part in parts.items()}
    channel.require_same(**described)


def _close(ours: Data, theirs: Data) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-10, 0, equal_nan=True)


def _contents(value: Any) -> Iterator[Any]:
    """Parts that describe `value` for a digest. None depends on a memory address."""
    if (items := items_of(value)) is not None:
        for key in sorted(items, key=lambda key: repr(Static(key))):
            yield Static(key)
            yield from _contents(items[key])
    elif kind_of(value) == "":
        yield Static(value)
    elif (array := np.asarray(value)).dtype != object:
        yield from (array.shape, array)
    elif array.ndim:
        yield from _contents(array.tolist())
    else:
        yield str(value) if isinstance(value, Number) else Static(value)
