"""The rows of a report on the whole gradient."""

import math

import numpy as np

from tapebraid._checks.differences import NEARBY, Differences, Finding, Verdict
from tapebraid._checks.directions import direction, norm
from tapebraid._checks.lines import Line
from tapebraid._checks.report import Report, Status
from tapebraid._report.window import Periodic, Window
from tapebraid._vectors.space import Data

_ONE = np.ones((1, 1))


def check_gradient(report: Report, window: Window, states: Data, *, loose: bool) -> None:
    """`loose` is whether an inner iteration was seen to stop early."""
    setup, rng = window.setup, np.random.default_rng(4)
    p, periodic = setup.p, setup.problem.periodic
    tests: dict[str, list[Line]] = {}
    if setup.p_space.size:
        probe = Periodic(setup) if periodic and window.whole else window
        dp = direction(setup.p_space, p, (), rng)
        fractional = dp * (p != np.round(p))  # whole numbers may be counts or switches
        tried = [dp, fractional] if fractional.any() and (fractional != dp).any() else [dp]
        tests["p"] = [Line(probe, window.start, p, "p", d, in_p=True) for d in tried]
    du = direction(setup.space, states[:1], [states[:: max(len(states) // 4, 1)]], rng)
    if not periodic and norm(setup.space, du):
        tests["u0"] = [Line(window, window.start, p, "u0", du)]
    for name, lines in tests.items():
        with report._catching(window.name, f"Taylor test in {name}"):
            lines[0].claim(_ONE)  # an error at the point itself is a failure
            for line in (each.at(s) for each in lines for s in (0.0, NEARBY)):
                status, detail = _taylor(Differences(1e-6, (), rng).judge(line, strict=True))
                if status != "unsure":
                    break
            if status == "FAIL" and loose:
                status, detail = "unsure", f"{detail}; tighten the inner iteration"
            report._add(window.name, f"Taylor test in {name}", status, detail)


def _taylor(found: Finding) -> tuple[Status, str]:
    """J(h) - J(0) - h ⟨∇J, d⟩ must vanish faster than h.

    The order alone would fail a linear J, so the slope of J decides.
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


def check_zeros(report: Report, window: Window, felt: set[str]) -> None:
    """Name the leaves of p whose gradient is exactly zero, on which differences agree too.

    Where J is stationary in u0 and all of p, that says nothing against a leaf that was `felt` by
    one of the functions.
    """
    setup = window.setup
    with report._catching(window.name, "dependence on p"):
        u_bar, p_bar = window.adjoint(window.start, _ONE)
        excused = set() if p_bar.any() or norm(setup.space, u_bar) else felt
        pairs = zip(setup.p_space.leaves, setup.p_space.views(p_bar), strict=True)
        zeros = [f"p{leaf.path}" for leaf, bar in pairs if bar.size and not bar.any()]
        if names := ", ".join(name for name in zeros if name not in excused):
            detail = (
                f"the gradient is exactly zero for {names}. If J should depend on that, look for a "
                "cache or a closure that holds an earlier value, as in a factorisation"
            )
            report._add(window.name, "dependence on p", "unsure", detail)
