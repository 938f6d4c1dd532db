"""One call of a function and of its adjoint, so that a mistake shows before any long work.

If the call fails, two common causes are looked for, in order to give a better message: a function
for single points that is marked as vectorized, and a list in p where an array is needed.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tapebraid._checks.batching import BARE_ENTRIES, LAST_AXIS, require_transforms_in_space
from tapebraid._checks.directions import any_bar
from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.factory import make_kernel
from tapebraid._errors import AdjointError, BatchError, NonFiniteError
from tapebraid._vectors.arrays import ArraySpace, ShapeError
from tapebraid._vectors.tree import StructureError, Tree

_MISTAKES = (AdjointError, BatchError, NameError, AttributeError, TypeError, ImportError)
"""These errors come from the code itself, and not from the point at which it is called."""


def first_call(probe: Probe, point: Sample, *, gradient: bool, real: bool) -> None:
    """Raise what the function or its adjoint raises at `point`.

    Unless the solve is sure to make this very call (`real`), the function may be undefined
    there, and only errors that have nothing to do with the point are raised.
    """
    value = None
    try:
        value = probe.value(point)
        if gradient:
            with suppress(NonFiniteError):  # The solve reports it, if the true cotangent gives it.
                probe.adjoint(point, any_bar(probe.target, value))
    except Exception as error:
        if value is None:
            if gradient:
                require_transforms_in_space(probe, point)
            _blame_time_axis(probe, point, error)
        if real or isinstance(error, _MISTAKES) or isinstance(error.__context__, StructureError):
            if not isinstance(error, BatchError):
                _blame_lists(probe, point, error, gradient=gradient)
            raise
    if gradient:
        require_transforms_in_space(probe, point)


def require_time_axis(probe: Probe, point: Sample) -> None:
    """What is left of `first_call` for a traced function: whether it can take a batch."""
    require_transforms_in_space(probe, point)
    try:
        probe.value(point)
    except Exception as error:  # Any other error is raised by the solve, if it comes to this point.
        _blame_time_axis(probe, point, error)


def _blame_time_axis(probe: Probe, point: Sample, error: Exception) -> None:
    """Raise a BatchError if a vectorized function works only on a point without a time axis."""
    if not probe.rules.vectorized or isinstance(error, BatchError):
        return
    if not isinstance(probe.space, ArraySpace) or probe.space.size > BARE_ENTRIES:
        return
    if not isinstance(error.__context__, ShapeError) and (
        type(error) is not ValueError or isinstance(error.__context__, StructureError)
    ):
        return
    try:
        Probe(probe.kernel, probe.p, bare=True).value(point)
    except Exception:  # That was not the cause, so the caller goes on with `error`.
        return
    raise BatchError(
        f"{probe.title} works on a state without a time axis, but fails with one: {error} "
        f"{LAST_AXIS}"
    ) from error


def _blame_lists(probe: Probe, point: Sample, error: Exception, *, gradient: bool) -> None:
    """Raise a clearer `error` if the function works once the lists of numbers in p are arrays."""
    lists: list[str] = []
    arrays = _as_arrays(probe.parameters.whole(probe.p), "p", lists)
    if not lists:
        return
    parameters = Parameters(ArraySpace(arrays, "p", wide=True), probe.parameters.per_step)
    try:
        rules = replace(probe.rules, call=probe.rules.unwrapped or probe.rules.call)
        kernel = make_kernel(rules, probe.space, probe.target, parameters, probe.kernel.channel)
        other = Probe(kernel, probe.p)  # The entries of p keep their order.
        value = other.value(point)
        if gradient:
            other.adjoint(point, any_bar(other.target, value))
    except Exception:  # That was not the cause, so the caller goes on with `error`.
        return
    kind = AdjointError if isinstance(error, AdjointError) else TypeError
    raise kind(
        f"{probe.title} needs an array where it is given a list or tuple of separate numbers: "
        f"{', '.join(lists)}. Give np.array([...]) in its place."
    ) from error


def _as_arrays(tree: Tree, path: str, changed: list[str]) -> Tree:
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
    """The shape of a number or of evenly nested sequences of numbers; None for anything else."""
    if type(tree) not in (list, tuple):
        return () if isinstance(tree, np.generic) else None
    shapes = set(map(_shape, tree))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(tree), *shape)
