"""Tests of the whole gradient, for which J is treated as one function of u0 and p."""

import math
from collections.abc import Iterator

import numpy as np

from tapebraid._checks.checklist import Status
from tapebraid._checks.differences import NEARBY, Differences, Finding, Verdict
from tapebraid._checks.directions import direction, norm
from tapebraid._checks.lines import Line
from tapebraid._checks.probe import Probe, Sample
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._engines.chains import Bars, Chains, Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._model.bound import BoundProblem
from tapebraid._report.report import Report
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data

_ONE = np.ones((1, 1))
_MOST_STEPS = 256
_MOST_BYTES = 2**27


class Window(Probe):
    """J over the first steps of the grid, as a function of a shift of u0 and of p.

    It has the interface of a `Probe`, so that finite differences can judge its adjoint like any
    other. The terminal objective is given the window's last state, with the grid's last time.
    """

    def __init__(self, bound: BoundProblem) -> None:
        super().__init__(bound.step, bound.p)
        self.bound, self.target = bound, SCALARS
        self.start = Sample(bound.space.zeros(1), bound.once)
        fit = max(_MOST_BYTES // max(bound.space.planned_bytes, 1), 4)
        self.steps = min(bound.timeline.steps, _MOST_STEPS, fit)
        self.whole = self.steps == bound.timeline.steps
        self.name = "gradient" if self.whole else f"gradient over the first {self.steps} steps"

    def _at(self, p: Data | None) -> BoundProblem:
        return self.bound if p is None else self.bound.at(p, self.bound.timeline)

    def _march(
        self, step: Kernel, bound: BoundProblem, shift: Data, keep: Keep = Keep.NOTHING
    ) -> tuple[Data, Chains]:
        """All states of the window, and the chain of steps that has made them."""
        u, chain = self.space.zeros(self.steps + 1), step.chains(bound.once, self.steps, bound.p)
        # The u0 of a periodic problem is only a guess, so J does not depend on p through it.
        u[:1] = self.space.combine((1, (self.bound if bound.periodic else bound).u0), (1, shift))
        chain.forward(u[:1], None, u[None, 1:], None, keep)
        return u, chain

    def _terms(self) -> Iterator[tuple[Kernel, slice, Times]]:
        """Each objective, with the rows of the states that it is summed over and their times."""
        bound, timeline = self.bound, self.bound.timeline
        if bound.objective is not None:
            for _, times in timeline.for_objective(range(int(bound.periodic), self.steps + 1)):
                yield bound.objective, slice(times.index.start, times.index.stop), times
        if bound.terminal is not None:
            yield bound.terminal, slice(self.steps, None), timeline.for_objective_at(timeline.steps)

    def states(self) -> Data:
        return self._march(self.bound.step, self.bound, self.start.u)[0]

    def total(self, u: Data, p: Data) -> float:
        terms = (Probe(f, p).value(Sample(u[rows], times)) for f, rows, times in self._terms())
        return sum(float(values.sum()) for values in terms)

    def value(self, sample: Sample, p: Data | None = None) -> Data:
        bound = self._at(p)
        u, _ = self._march(bound.step, bound, sample.u)
        return SCALARS.block([bound.postprocessed(self.total(u, bound.p))])

    def adjoint(self, sample: Sample, bar: Data, p: Data | None = None) -> tuple[Data, Data]:
        """It reverses the user's own step and not its trace, which would have to be compiled."""
        bound = self._at(p)
        u, chain = self._march(bound.step.direct, bound, sample.u, Keep.DERIVATIVES)
        u_bar, p_bar = self.space.zeros(len(u)), bound.p_space.zeros(1)
        seed = SCALARS.block([bound.postprocess_vjp(self.total(u, bound.p), bar.item(), p_bar)])
        for kernel, rows, times in self._terms():
            kernel.vjp(u[rows], times, bound.p, seed.repeat(len(times), 0), u_bar[rows], p_bar)
        chain.vjp(Bars(0.0, u_bar[None, 1:], None, (u_bar[:1], True), None, p_bar))
        bound.initial_vjp(u_bar[:1], p_bar)
        return u_bar[:1], p_bar


class _PeriodicWindow(Window):
    """J of a whole periodic problem. It comes from an iteration, and so has fewer digits."""

    def __init__(self, bound: BoundProblem) -> None:
        super().__init__(bound)
        self.eps **= 0.7
        self._last: Result | None = None

    def _solve(self, p: Data | None, *, gradient: bool) -> Result:
        problem, given = self.bound.problem, self.bound.p_space.value(self.p if p is None else p)
        self._last = solve(
            problem, given, gradient=gradient, guess=self._last, rtol=self.eps, progress=False
        )
        return self._last

    def value(self, sample: Sample, p: Data | None = None) -> Data:
        return SCALARS.block([self._solve(p, gradient=False).objective])

    def adjoint(self, sample: Sample, bar: Data, p: Data | None = None) -> tuple[Data, Data]:
        grad = self.parameters.space.block([self._solve(p, gradient=True).grad])
        return self.space.zeros(1), bar.item() * grad


def check_gradient(report: Report, window: Window, states: Data, *, loose: bool) -> None:
    """Add the Taylor tests in p and in u0.

    If the step is `loose`, an inner iteration was seen to stop early, and a failure is only a
    doubt.
    """
    bound, rng = window.bound, np.random.default_rng(4)
    p, periodic = bound.p, bound.periodic
    tests: dict[str, list[Line]] = {}
    if bound.p_space.size:
        probe = _PeriodicWindow(bound) if periodic and window.whole else window
        dp = direction(bound.p_space, p, (), rng)
        # Whole numbers may be counts or switches, so a second direction leaves them as they are.
        fractional = dp * (p != np.round(p))
        tried = [dp, fractional] if fractional.any() and (fractional != dp).any() else [dp]
        tests["p"] = [Line(probe, window.start, p, "p", d, in_p=True) for d in tried]
    du = direction(bound.space, states[:1], [states[:: max(len(states) // 4, 1)]], rng)
    if not periodic and norm(bound.space, du):
        tests["u0"] = [Line(window, window.start, p, "u0", du)]
    for name, lines in tests.items():
        with report._catching(window.name, f"Taylor test in {name}"):
            lines[0].claim(_ONE)  # Unlike an error nearby, one at the point is a failure.
            for line in (each.at(s) for each in lines for s in (0.0, NEARBY)):
                status, detail = _taylor(Differences(1e-6, (), rng).judge(line, strict=True))
                if status != "unsure":
                    break
            if status == "FAIL" and loose:
                status, detail = "unsure", f"{detail}; tighten the inner iteration"
            report._add(window.name, f"Taylor test in {name}", status, detail)


def _taylor(found: Finding) -> tuple[Status, str]:
    """The row for a Taylor test: the remainder J(h) - J(0) - h ⟨∇J, d⟩ must vanish faster than h.

    For a linear J the remainder is round-off and has no order. So the verdict comes from comparing
    the gradient with the slope of J, and the order is only printed.
    """
    if found.verdict is Verdict.WRONG:
        return "FAIL", (
            f"the remainder is of first order: along a test direction the gradient gives "
            f"{found.claimed:.8g}, but J has the slope {found.measured:.8g}"
        )
    if found.verdict is Verdict.FLAT:
        return "ok", "the gradient is zero, like the slope of J"
    if math.isnan(found.gap):
        return "unsure", "J is undefined nearby"
    line, scale = found.line, max(found.size, abs(found.claimed))
    error, right = max(found.gap, found.doubt), found.verdict is Verdict.RIGHT
    if error >= (0.03 if right and line.probe.eps > 1e-9 else 1e-3) * scale:
        return "unsure", "J is too rough, or changes too little, for its slope to be measured"
    base, slope = line.value().item(), line.claim(_ONE)
    far, near = (abs(line.at(h).value().item() - base - h * slope) for h in (found.h, found.h / 4))
    detail = f"slope right to {error / scale:.0e}"
    if right and min(far, near) <= 8 * line.probe.eps * (abs(base) + abs(slope)):
        detail = "remainder at round-off"
    elif right and far > 8 * near:
        detail = f"remainder of order {math.log(far / near, 4):.2f}"
    if right and found.note:
        detail += ", at a point nearby: J is not smooth at the point itself"
    return "ok", detail


def check_zeros(report: Report, window: Window, active: set[str]) -> None:
    """Name the leaves of p whose gradient is exactly zero.

    A cache that has frozen a parameter hides it from finite differences too, so no other test
    shows it. If the whole gradient is zero, J may just be at an optimum. The leaves in `active`, to
    which some function was seen to respond, are then not named.
    """
    bound = window.bound
    with report._catching(window.name, "dependence on p"):
        u_bar, p_bar = window.adjoint(window.start, _ONE)
        excused = set() if p_bar.any() or norm(bound.space, u_bar) else active
        pairs = zip(bound.p_space.leaves, bound.p_space.views(p_bar), strict=True)
        zeros = [f"p{leaf.path}" for leaf, bar in pairs if bar.size and not bar.any()]
        if names := ", ".join(name for name in zeros if name not in excused):
            detail = (
                f"the gradient is exactly zero for {names}. If J should depend on that, look for a "
                "cache or a closure that holds an earlier value, as in a factorisation"
            )
            report._add(window.name, "dependence on p", "unsure", detail)
