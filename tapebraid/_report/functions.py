"""The rows of a report on one function: the guards of a solve, held to a stricter standard."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from tapebraid._checks.adjoints import against_tangent, examine, lines_through, wrong
from tapebraid._checks.batching import try_batches
from tapebraid._checks.differences import NEARBY, Finding, Verdict
from tapebraid._checks.first_call import first_call
from tapebraid._checks.identity import watch_tangents
from tapebraid._checks.probe import Sample
from tapebraid._checks.repeatability import require_repeatable
from tapebraid._checks.report import Report
from tapebraid._checks.subjects import SolutionSamples, Subject, start_of, synthetic_samples
from tapebraid._errors import NonFiniteError
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.space import Data

_RTOL = 1e-6
_BARE_ENTRIES = 2048
"""Without a time axis, ``w[:, None] * u`` has n² entries."""
_TWO_ANSWERS = (
    "it accepts a point without a time axis, but gives another result than for a batch. Only "
    "batches are used: see that it is written for them, with axis=0 in np.fft, np.diff and the like"
)


def check_calls(report: Report, setup: BoundProblem, subject: Subject) -> bool:
    """What can be tried from u0 alone. False if the function cannot even be called."""
    probe, gradient = subject.probe, setup.has_objective
    name, start, called = probe.name, start_of(setup, subject, setup.u0), False
    with report._catching(name, "call"):
        real = subject.role in ("u0", "step", "objective")
        first_call(probe, start, gradient=gradient, real=real)
        called = True
    if not called:
        return False
    with report._catching(name, "repeatable"):
        if require_repeatable(
            probe, start, synthetic_samples(setup, subject, setup.u0), gradient=gradient
        ):
            report._add(name, "repeatable", "ok")
    return True


def check_batching(
    report: Report, setup: BoundProblem, subject: Subject, real: Sequence[Sample]
) -> None:
    name, probe, gradient = subject.probe.name, subject.probe, setup.has_objective
    with report._catching(name, "batching"):
        batchings = try_batches(
            probe, synthetic_samples(setup, subject, setup.u0), real, gradient=gradient
        )
        if not batchings:
            report._add(name, "batching", "unsure", "undefined at the points tried")
        elif all(batching.takes_bare_points() for batching in batchings):
            report._add(name, "batching", "ok", "takes a bare point too")
        elif batchings[0].space.size <= _BARE_ENTRIES and any(
            batching.bare_points_mislead() for batching in batchings
        ):
            report._add(name, "batching", "unsure", _TWO_ANSWERS)
        else:
            report._add(name, "batching", "ok", "always given a time axis")


def check_derivatives(
    report: Report, subject: Subject, samples: Sequence[Sample], solution: SolutionSamples
) -> tuple[bool, set[str]]:
    """Whether an inner iteration seems to stop early, and the leaves that move the result."""
    felt: set[str] = set()
    probe, name, loose = subject.probe, subject.probe.name, False
    points = [point for sample in samples for point in sample.points()]
    states = solution.scale_of(subject)
    for rule in ("adjoint", "tangent") if probe.rules.hand_tangent else ("adjoint",):
        with report._catching(name, rule):
            forwards = rule == "tangent"
            found = list(
                examine(probe, points, subject.arguments, states, _RTOL, forwards=forwards)
            )
            _summarise(report, subject, rule, found)
            felt |= {each.line.leaf for each in found if each.verdict is not Verdict.FLAT}
            if all(finding.verdict is not Verdict.WRONG for finding in found):
                loose = loose or any(finding.loose for finding in found)
    with report._catching(name, "adjoint identity"):
        _check_identity(report, subject, points, states, loose)
    return loose, felt


def _summarise(report: Report, subject: Subject, rule: str, findings: list[Finding]) -> None:
    """A row for each leaf that is wrong or in doubt, or else one for all."""
    name, leaves = subject.probe.name, dict.fromkeys(each.line.leaf for each in findings)
    clean = []
    for leaf in leaves:
        own = [each for each in findings if each.line.leaf == leaf]
        faults = [each for each in own if each.verdict is Verdict.WRONG]
        doubts = [each for each in own if each.verdict is Verdict.UNSURE]
        if faults:
            report._add(name, rule, "FAIL", wrong(faults[0], timed=subject.timed))
        elif doubts and (
            any(each.loose for each in own) or all(x.verdict is not Verdict.RIGHT for x in own)
        ):
            doubt = max(doubts, key=lambda each: each.loose)
            report._add(name, rule, "unsure", f"with respect to {leaf}: {doubt.note}")
        else:
            clean.append(leaf)
    if clean:
        right = (x for x in findings if x.line.leaf in clean and x.verdict is Verdict.RIGHT)
        errors = [each.error for each in right]
        which = "" if len(clean) == len(leaves) else f"for {', '.join(clean)}, "
        detail = "zero, like its differences"
        if errors:
            detail = f"matches finite differences to {max(*errors, subject.probe.eps):.0e}"
            if max(errors) > _RTOL:
                detail += ", within their own error"
        report._add(name, rule, "ok", which + detail)


def _check_identity(
    report: Report, subject: Subject, points: Sequence[Sample], states: Sequence[Data], loose: bool
) -> None:
    """⟨bar, J d⟩ = ⟨Jᵀ bar, d⟩, to round-off where the tangent is exact."""
    probe, rng, findings = subject.probe, np.random.default_rng(5), []
    limit = 3 * probe.eps**0.5
    for line in lines_through(probe, points, subject.arguments, states, rng):
        try:
            with watch_tangents(warn=False) as tangents:
                finding = against_tangent(line, (), rng)
        except NonFiniteError:
            continue
        if not tangents.exact:
            detail = "the tangent is only a finite difference; def_tangent makes this exact"
            report._add(probe.name, "adjoint identity", "unsure", detail)
            return
        if finding.error > limit:  # at a kink, the two rules may choose different sides
            with suppress(Exception):
                nearby = against_tangent(line.at(NEARBY), (), rng)
                finding = nearby if nearby.error <= limit else finding
        findings.append(finding)
    if not findings:
        return
    worst = max(findings, key=lambda each: each.error)
    if worst.error <= limit:
        report._add(probe.name, "adjoint identity", "ok", f"to {max(worst.error, probe.eps):.0e}")
        return
    place = f" {worst.line.point.place}" if subject.timed else ""
    detail = f"adjoint and tangent differ by {worst.error:.0e} for {worst.line.argument}{place}"
    report._add(probe.name, "adjoint identity", "unsure" if loose else "FAIL", detail)
