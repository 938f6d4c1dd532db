"""Testing an adjoint at several points, with respect to each argument in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tapebraid._checks.differences import NEARBY, Differences, Finding, Verdict
from tapebraid._checks.directions import Random, direction, minus, norm, only
from tapebraid._checks.lines import Gauge, Line
from tapebraid._checks.probe import Probe, Sample
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data

_FEW = 8
"""A leaf of p with up to so many entries is also tested entry by entry, at one of the points.

In a random direction, the error for an entry with a weak effect would be lost beside the others.
"""
_TINY = 1e-6


def lines_through(
    probe: Probe,
    points: Sequence[Sample],
    arguments: tuple[str, str],
    states: Sequence[Data],
    rng: Random,
) -> Iterator[Line]:
    """For each point, a line in a random direction of the state, and one for each leaf of p.

    `arguments` names the two, and one that is named "" is left out.
    `states` give the scale of the state's entries, or span the directions of an opaque one.
    """
    u_name, p_name = arguments
    space, p_space = probe.space, probe.parameters.space
    for number, point in enumerate(points):
        if u_name:
            du = direction(space, point.u, states, rng)
            if norm(space, du):
                yield Line(probe, point, probe.p, u_name, du)
        if not p_name:
            continue
        dp = direction(p_space, probe.p, (), rng)
        for leaf, by_row in zip(p_space.leaves, probe.parameters.by_row, strict=True):
            columns = range(p_space.size)[leaf.columns]
            parts = {"": leaf.columns} if columns else {}
            if number == len(points) // 2 and 1 < len(columns) <= _FEW and not by_row:
                names = (str(list(index)) for index in np.ndindex(leaf.shape))
                parts |= {n: slice(i, i + 1) for n, i in zip(names, columns, strict=True)}
            for suffix, part in parts.items():
                yield Line(probe, point, probe.p, p_name + leaf.path, only(dp, part), True, suffix)


def examine(
    probe: Probe,
    samples: Sequence[Sample],
    arguments: tuple[str, str],
    states: Sequence[Data],
    rtol: float,
    *,
    forwards: bool = False,
) -> Iterator[Finding]:
    """Judge the adjoint, or with `forwards` the tangent, along each of `lines_through`."""
    rng = np.random.default_rng(2)
    opaque = not isinstance(probe.target, ArraySpace)
    results = states if opaque and (probe.space is probe.target or not arguments[0]) else ()
    differences = Differences(rtol, results, rng)
    points, fastest = [point for sample in samples for point in sample.points()], None
    if probe.space is probe.target and len(points) > 1:
        fastest = max(points, key=partial(_motion, probe))
    for line in lines_through(probe, points, arguments, states, rng):
        strict, line = line.point is fastest, replace(line, forwards=forwards)
        finding = differences.judge(line, strict=strict)
        if finding.verdict in (Verdict.FLAT, Verdict.UNSURE) and line.in_p:
            largest = float(np.abs(line.d).max())
            if largest < _TINY:  # p may be tiny by chance and not by its units, so try size 1.
                unit = np.abs(line.d) * np.where(line.p.real < 0, -1, 1) / largest
                finding = differences.judge(replace(line, d=unit), strict=strict)
        if finding.verdict is Verdict.UNSURE and probe.rules.hand_tangent and not forwards:
            finding = _ask_tangent(finding, results, rng)
        yield finding


def _motion(probe: Probe, point: Sample) -> float:
    """How far a step moves the state."""
    try:
        return norm(probe.space, minus(probe.space, probe.value(point), point.u))
    except Exception:  # A sample may pair a state with a time at which the solve never had it.
        return 0.0


def against_tangent(line: Line, others: Sequence[Data], rng: Random) -> Finding:
    """The two sides of the adjoint identity, without a verdict."""
    slope = line.tangent()
    gauge = Gauge(line.probe, line.value(), slope, others, rng)
    both, size = line.identity(slope, gauge.bar), gauge.size(slope)
    return Finding(Verdict.UNSURE, line, both.backward, both.forward, size, witness="its tangent")


def _ask_tangent(unsure: Finding, others: Sequence[Data], rng: Random) -> Finding:
    """Where differences cannot tell, a hand-written tangent can still expose a gross error."""
    try:
        here, nearby = (against_tangent(unsure.line.at(s), others, rng) for s in (0.0, NEARBY))
    except Exception:  # The point nearby may be outside the domain, and one point may be a kink.
        return unsure
    return replace(here, verdict=Verdict.WRONG) if min(here.error, nearby.error) > 0.02 else unsure


def wrong(finding: Finding, *, timed: bool) -> str:
    """The message for a finding of WRONG. `timed` is whether the function depends on time."""
    line, rules = finding.line, finding.line.probe.rules
    claimed, measured = finding.claimed, finding.measured
    digits = 4 + max(0, int(-np.log10(finding.gap / max(abs(claimed), abs(measured)))))
    rule = "hand-written tangent" if line.forwards else "hand-written adjoint"
    if rules.hand_adjoint is None and not line.forwards:
        rule = "generated adjoint"
        remedy = (
            f"Something hides that dependence from {rules.backend}: a value taken out of the "
            "trace, a cache, or a primitive with a wrong rule. Remove it, or write the adjoint."
        )
    elif claimed == 0:
        remedy = f"Add the missing term for {line.argument}."
        if line.in_p:
            remedy += " If you want no derivative for it, capture it by closure and not in p."
    elif abs(claimed + measured) < 0.01 * finding.gap:
        remedy = "The sign is reversed."
    else:
        remedy = (
            "Look for a missing term, factor or transpose, or for an inner solve whose tolerance "
            "is too loose."
        )
    return (
        f"The {rule} of {rules.name} is wrong with respect to {line.argument}"
        f"{' ' + line.point.place if timed else ''}: along a test direction it gives "
        f"{claimed:.{digits}g}, against {measured:.{digits}g} from {finding.witness}. {remedy}"
    )
