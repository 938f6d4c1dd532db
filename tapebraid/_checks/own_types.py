"""Whether a function means the same on plain arrays as on the types that the user gave."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tapebraid._checks.probe import Probe, Sample
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.own_types import OwnTypes, Unusual
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree


def unusual_arguments(kernel: Kernel) -> list[Unusual]:
    """The parts of u and p that were given as a matrix, a masked array, a table or the like."""
    if not isinstance(kernel.space, ArraySpace):
        return []
    return [*kernel.parameters.space.own_types.unusual, *kernel.space.own_types.unusual]


def types_handed_on(step: Probe, start: Sample) -> OwnTypes:
    """Those of the state in the user's loop. A Series in p, for one, makes the state a Series."""
    space, results = step.kernel.array_spaces()[0], []

    def noted(result: Tree) -> Tree:
        results.append(result)
        return result

    if _on_own_types(step, start.points()[0], space.own_types, noted) is None:
        return space.own_types
    return OwnTypes(space.structure, space.structure.leaves(results[0]), "u")


def require_same_meaning(probe: Probe, samples: Sequence[Sample], later: OwnTypes | None) -> None:
    """Refuse a function whose result depends on the types of its `unusual_arguments`.

    `later` are the `types_handed_on`, or None if the function is given no state.
    """
    given = probe.kernel.array_spaces()[0].own_types
    for point in (point for sample in samples for point in sample.points()):
        types = later if later is not None and point.times.index[0] else given
        if (own := _on_own_types(probe, point, types)) is None:
            continue
        try:
            plain = probe.value(point)
        except Exception as error:
            raise _refusal(probe, point, f"fails ({type(error).__name__}: {error})") from error
        change = own - point.u if point.times.stride else own
        allowed = 1e3 * probe.eps * abs(own).max() + np.sqrt(probe.eps) * abs(change)
        # A function that does not even repeat its own result is refused for that.
        if (abs(plain - own) > allowed).any() and (
            abs(plain - probe.value(point)) <= allowed
        ).all():
            raise _refusal(probe, point, "gives another result")


def _on_own_types(
    probe: Probe,
    point: Sample,
    state: OwnTypes,
    seen: Callable[[Tree], Tree] = lambda result: result,
) -> Data | None:
    """None if the function fails on them, and so must have been written for plain arrays."""
    rules, parameters, (space, target) = probe.rules, probe.parameters, probe.kernel.array_spaces()
    p_space, by_row = parameters.space, parameters.by_row

    def call(u: Tree, p: Tree, at: Any) -> Tree:
        if not rules.vectorized:
            u = state.build(space.structure.leaves(u))
        if not (rules.vectorized and any(by_row)):
            p = p_space.own_types.build(p_space.structure.leaves(p), point.times.rows[0], by_row)
        return seen((rules.unwrapped or rules.call)(u, p, at))

    kernel = PythonKernel(
        replace(rules, call=call), space, target, parameters, probe.kernel.channel
    )
    try:
        with rules.derivatives.precision():
            return Probe(kernel, probe.p).value(point)
    except Exception:
        return None


def _refusal(probe: Probe, point: Sample, outcome: str) -> TypeError:
    parts = unusual_arguments(probe.kernel)
    given = ", ".join(f"{part.path} is a {part.type_name}" for part in parts)
    return TypeError(
        f"{given}. A solve computes with plain arrays, and on those {probe.name} {outcome}, "
        f"{point.place}. {'. '.join(part.remedy for part in parts)}."
    )
