"""Failures that come of a list of numbers in p, where the function needs an array."""

from dataclasses import replace
from typing import Any

import numpy as np

from tapebraid._checks.directions import any_bar
from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.kernels import make_kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._errors import AdjointError
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.tree import Tree


def blame_lists(probe: Probe, point: Sample, error: Exception, *, gradient: bool) -> None:
    """Raise a clearer `error` if the function works once the lists of numbers in p are arrays."""
    lists: list[str] = []
    arrays = _as_arrays(probe.parameters.whole(probe.p), "p", lists)
    if not lists:
        return
    parameters = Parameters(ArraySpace(arrays, "p", wide=True), probe.parameters.per_step)
    try:
        rules = replace(probe.rules, call=probe.rules.unwrapped or probe.rules.call)
        kernel = make_kernel(rules, probe.space, probe.target, parameters, probe.kernel.channel)
        other = Probe(kernel, probe.p)  # the entries of p keep their order
        value = other.value(point)
        if gradient:
            other.adjoint(point, any_bar(other.target, value))
    except Exception:
        return
    kind = AdjointError if isinstance(error, AdjointError) else TypeError
    raise kind(
        f"{probe.title} needs an array where it is given a list or tuple of separate numbers: "
        f"{', '.join(lists)}. Give np.array([...]) in its place."
    ) from error


def _as_arrays(tree: Tree, path: str, changed: list[str]) -> Any:
    """`tree` with arrays for its sequences of numbers, whose paths are added to `changed`."""
    if isinstance(tree, dict):
        return {key: _as_arrays(item, f"{path}[{key!r}]", changed) for key, item in tree.items()}
    if type(tree) not in (list, tuple):
        return tree
    if _shape(tree):
        changed.append(path)
        return np.array(tree)
    return type(tree)(_as_arrays(item, f"{path}[{i}]", changed) for i, item in enumerate(tree))


def _shape(tree: Tree) -> tuple[int, ...] | None:
    """That of a number, or of evenly nested sequences of numbers; None for anything else."""
    if type(tree) not in (list, tuple):
        return () if isinstance(tree, np.generic) else None
    shapes = set(map(_shape, tree))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(tree), *shape)
