"""The list of checks on a user's function, which `solve` and `tb.check` both run.

A check is a function of an `Examination`. It raises if it finds a fault, and may `note` any other
outcome. A solve lets the error through, and `tb.check` turns it into a row of its report. To add a
check, write such a function and enter it in `CHECKS`, at the end of this file.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import Flag, auto
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from tapebraid._checks.adjoints import against_tangent, examine, lines_through, wrong
from tapebraid._checks.batching import Batching, try_batches
from tapebraid._checks.differences import NEARBY, Finding, Verdict
from tapebraid._checks.first_call import first_call, require_time_axis
from tapebraid._checks.identity import watch_tangents
from tapebraid._checks.probe import Sample
from tapebraid._checks.repeatability import require_repeatable
from tapebraid._checks.subjects import Subject, start_of, synthetic_samples
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model.bound import BoundProblem
from tapebraid._vectors.space import Data

_SOLVE_RTOL = 1e-4
"""A solve accepts an adjoint whose relative error, summed over all steps, is below this."""
_REPORT_RTOL = 1e-6
_BARE_ENTRIES = 2048
"""The largest state that is tried without a time axis, where ``w[:, None] * u`` has n² entries."""
_TWO_ANSWERS = (
    "it accepts a point without a time axis, but gives another result than for a batch. Only "
    "batches are used: see that it is written for them, with axis=0 in np.fft, np.diff and the like"
)

Status = Literal["ok", "unsure", "FAIL"]


class Row(NamedTuple):
    """One line of a report. `subject` names the function, and `test` the check."""

    subject: str
    test: str
    status: Status
    detail: str

    @staticmethod
    def of_error(subject: str, test: str, error: Exception) -> "Row":
        return Row(subject, test, "FAIL", f"{type(error).__name__}: {error}")


class When(Flag):
    """The moments at which checks run. Each has its own states to try the function on."""

    NEVER = 0
    START = auto()
    """Before any step is taken, on u0 and on synthetic states near it."""
    SOLUTION = auto()
    """Once states have been computed, on a few of them."""
    COARSE_START = auto()
    """For the step, when a method first uses it on a coarse level."""
    COARSE_SOLUTION = auto()
    """For coarse steps and transfers, on the solution's states restricted to their level."""


class Tests(NamedTuple):
    """Which derivatives a solve relies on."""

    gradient: bool
    check: bool = True
    """False if the user has asked not to test them."""
    objectives: bool = True
    """Whether those of the objectives and of `postprocess` are among them."""

    def differentiates(self, subject: Subject) -> bool:
        is_objective = subject.role in ("objective", "terminal", "postprocess")
        return self.gradient and (self.objectives or not is_objective)

    def needs_adjoint_test(self, subject: Subject) -> bool:
        """A traced function needs none, as its adjoint follows from the rules of its operations."""
        return self.check and not subject.kernel.is_traced and self.differentiates(subject)


class Examination:
    """One function under test, and what the checks have found out about it.

    By default it serves a solve: it trusts a trace, and raises the first fault. Given the `rows`
    of a report, it trusts nothing, holds derivatives to a stricter tolerance, and adds each outcome
    to those rows.
    """

    def __init__(
        self, bound: BoundProblem, subject: Subject, tests: Tests, rows: list[Row] | None = None
    ) -> None:
        self.bound, self.subject, self.probe = bound, subject, subject.probe
        self.reports, self._rows = rows is not None, [] if rows is None else rows
        self.gradient, self.check = tests.differentiates(subject), tests.check
        self.tests_adjoint = tests.needs_adjoint_test(subject)
        if self.reports:
            self.tests_adjoint = self.gradient or self.probe.rules.hand_adjoint is not None
        self.u0 = bound.u0
        """The state near which to try the function. A coarse level puts one of its own here."""
        self.is_settled = True
        """False if a check could not tell, so that a later solve should soon try again."""
        self.batchings: list[Batching] = []
        """The batches on which a vectorized function could be tried."""
        self.is_loose = False
        """For a report: whether an inner iteration seems to stop early."""
        self.active: set[str] = set()
        """For a report: the leaves of u and p to which the function was seen to respond."""

    @cached_property
    def start(self) -> Sample:
        return start_of(self.bound, self.subject, self.u0)

    @cached_property
    def synthetic(self) -> list[Sample]:
        return synthetic_samples(self.bound, self.subject, self.u0)

    def run(self, when: When, samples: Sequence[Sample] = (), states: Sequence[Data] = ()) -> bool:
        """Run the checks of one moment. Returns False if the function cannot even be called.

        On a solution, `samples` are the points to try, and `states` give the scale of a state's
        entries, as in `lines_through`.
        """
        self.when, self.samples, self.states = when, samples, states
        for check in CHECKS:
            if when in (check.in_report if self.reports else check.in_solve):
                self._test = check.name
                try:
                    check.run(self)
                except Exception as error:
                    if not self.reports:
                        raise
                    self._rows.append(Row.of_error(self.probe.name, check.name, error))
                    if check.run is _call:
                        return False
        return True

    def note(self, status: Status, detail: str = "") -> None:
        """Record an outcome of the check that is running."""
        self._rows.append(Row(self.probe.name, self._test, status, detail))
        self.is_settled &= status == "ok"


def _call(exam: Examination) -> None:
    bound, subject = exam.bound, exam.subject
    if subject.kernel.is_traced and not exam.reports:
        require_time_axis(exam.probe, exam.start)
        return
    starts_at_u0 = exam.reports or (not bound.periodic and bound.channel.rank == 0)
    real = starts_at_u0 and subject.role in ("u0", "step", "objective")
    first_call(exam.probe, exam.start, gradient=exam.gradient, real=real)


def _repeatable(exam: Examination) -> None:
    kernel, gradient = exam.subject.kernel, exam.gradient and exam.tests_adjoint
    if (kernel.is_traced or kernel.stateless) and not exam.reports:
        return
    if require_repeatable(exam.probe, exam.start, exam.synthetic, gradient=gradient):
        exam.note("ok")
    else:
        exam.is_settled = False


def _batching(exam: Examination) -> None:
    if not exam.probe.rules.vectorized:
        return
    # On its solution, a solve leaves out the synthetic states, which it has tried at the start.
    synthetic = exam.synthetic if exam.reports or exam.when is not When.SOLUTION else ()
    tried = exam.batchings = try_batches(
        exam.probe, synthetic, exam.samples, gradient=exam.gradient, adjoint=exam.check
    )
    if not tried and (synthetic or exam.samples):
        exam.note("unsure", "undefined at the points tried")


def _bare_points(exam: Examination) -> None:
    """Say whether a vectorized function also takes a point without a time axis."""
    if not (tried := exam.batchings):
        return
    if all(map(Batching.takes_bare_points, tried)):
        exam.note("ok", "takes a bare point too")
    elif tried[0].space.size <= _BARE_ENTRIES and any(map(Batching.bare_points_mislead, tried)):
        exam.note("unsure", _TWO_ANSWERS)
    else:
        exam.note("ok", "always given a time axis")


def _adjoint_at_u0(exam: Examination) -> None:
    """Refuse a step's wrong hand-written adjoint before the time of a whole solve is spent."""
    if exam.tests_adjoint and exam.subject.role == "step" and exam.probe.rules.hand_adjoint:
        _compare(exam, [exam.start], [sample.u for sample in exam.synthetic[:1]])


def _derivative(exam: Examination, *, forwards: bool = False) -> None:
    """Compare the adjoint, or with `forwards` a hand-written tangent, with finite differences."""
    if not exam.tests_adjoint or (forwards and not exam.probe.rules.hand_tangent):
        return
    found = _compare(exam, exam.samples, exam.states, forwards)
    if exam.reports:
        for status, detail in _summary(exam.subject, found):
            exam.note(status, detail)
        exam.active |= {each.line.leaf for each in found if each.verdict is not Verdict.FLAT}
        if all(each.verdict is not Verdict.WRONG for each in found):
            exam.is_loose |= any(each.loose for each in found)
    right = {each.line.argument for each in found if each.verdict is Verdict.RIGHT}
    exam.is_settled &= all(each.line.argument in right for each in found)


def _compare(
    exam: Examination, samples: Sequence[Sample], states: Sequence[Data], forwards: bool = False
) -> list[Finding]:
    """A finding for each point and argument. A solve raises at the first that is wrong."""
    subject, rtol, found = exam.subject, _REPORT_RTOL if exam.reports else _SOLVE_RTOL, []
    for finding in examine(exam.probe, samples, subject.arguments, states, rtol, forwards=forwards):
        if finding.verdict is Verdict.WRONG and not exam.reports:
            raise AdjointError(wrong(finding, timed=subject.timed))
        found.append(finding)
    return found


def _summary(subject: Subject, findings: list[Finding]) -> Iterator[tuple[Status, str]]:
    """A row for each leaf of u and p that is wrong or in doubt, and one for all the others."""
    leaves, clean = dict.fromkeys(each.line.leaf for each in findings), []
    for leaf in leaves:
        own = [each for each in findings if each.line.leaf == leaf]
        faults = [each for each in own if each.verdict is Verdict.WRONG]
        doubts = [each for each in own if each.verdict is Verdict.UNSURE]
        if faults:
            yield "FAIL", wrong(faults[0], timed=subject.timed)
        elif doubts and (
            any(each.loose for each in own) or all(x.verdict is not Verdict.RIGHT for x in own)
        ):
            doubt = max(doubts, key=lambda each: each.loose)
            yield "unsure", f"with respect to {leaf}: {doubt.note}"
        else:
            clean.append(leaf)
    if clean:
        errors = [x.error for x in findings if x.line.leaf in clean and x.verdict is Verdict.RIGHT]
        which = "" if len(clean) == len(leaves) else f"for {', '.join(clean)}, "
        detail = "zero, like its differences"
        if errors:
            detail = f"matches finite differences to {max(*errors, subject.probe.eps):.0e}"
            if max(errors) > _REPORT_RTOL:
                detail += ", within their own error"
        yield "ok", which + detail


def _adjoint_identity(exam: Examination) -> None:
    """⟨bar, J d⟩ = ⟨Jᵀ bar, d⟩ must hold to round-off, if the tangent J d is exact."""
    if not exam.tests_adjoint:
        return
    probe, rng, findings = exam.probe, np.random.default_rng(5), []
    points = [point for sample in exam.samples for point in sample.points()]
    limit = 3 * probe.eps**0.5
    for line in lines_through(probe, points, exam.subject.arguments, exam.states, rng):
        try:
            with watch_tangents(warn=False) as tangents:
                finding = against_tangent(line, (), rng)
        except NonFiniteError:  # The slope may rightly be infinite, as that of a root at zero is.
            continue
        if not tangents.exact:
            detail = "the tangent is only a finite difference; def_tangent makes this exact"
            exam.note("unsure", detail)
            return
        if finding.error > limit:  # At a kink, the two rules may choose different slopes.
            with suppress(Exception):  # If the point nearby is outside the domain, the gap stands.
                nearby = against_tangent(line.at(NEARBY), (), rng)
                finding = nearby if nearby.error <= limit else finding
        findings.append(finding)
    if not findings:
        return
    worst = max(findings, key=lambda each: each.error)
    if worst.error <= limit:
        exam.note("ok", f"to {max(worst.error, probe.eps):.0e}")
        return
    place = f" {worst.line.point.place}" if exam.subject.timed else ""
    detail = f"adjoint and tangent differ by {worst.error:.0e} for {worst.line.argument}{place}"
    exam.note("unsure" if exam.is_loose else "FAIL", detail)


class Check(NamedTuple):
    """A check with its name in the report, and when a solve and `tb.check` each run it."""

    name: str
    run: Callable[[Examination], None]
    in_solve: When
    in_report: When


CHECKS = (
    Check("call", _call, When.START, When.START),
    Check("repeatable", _repeatable, When.START, When.START),
    Check("batching", _batching, When.START | When.COARSE_START | When.SOLUTION, When.SOLUTION),
    Check("batching", _bare_points, When.NEVER, When.SOLUTION),
    Check("adjoint", _adjoint_at_u0, When.START, When.NEVER),
    Check("adjoint", _derivative, When.SOLUTION | When.COARSE_SOLUTION, When.SOLUTION),
    Check("tangent", partial(_derivative, forwards=True), When.NEVER, When.SOLUTION),
    Check("adjoint identity", _adjoint_identity, When.NEVER, When.SOLUTION),
)
"""In the order in which they run. A check may rely on those before it."""
