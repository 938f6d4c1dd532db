"""The rows of a report on the whole gradient."""

import copy

import numpy as np

from tapebraid._check.report import Report
from tapebraid._check.taylor import Ray, taylor
from tapebraid._check.window import Window
from tapebraid._driver.result import Result
from tapebraid._driver.setup import Setup
from tapebraid._driver.solve import solve
from tapebraid._guards.directions import direction, norm, outwards, scales
from tapebraid._vectors.space import Data


def check_gradient(report: Report, window: Window, states: Data, *, loose: bool) -> None:
    """`loose` is whether an inner iteration was seen to stop early."""
    setup, rng = window.setup, np.random.default_rng(4)
    space, p_space, p = setup.space, setup.p_space, setup.p
    whole = window.steps == setup.timeline.steps
    subject = _subject(window)
    eps, rest = max(space.eps, p_space.eps), space.zeros(1)

    def along_p(dp: Data) -> Ray:
        if setup.problem.periodic and whole:
            return _periodic(setup, dp, eps)
        return Ray(
            lambda s: window.objective(p + s * dp, rest),
            lambda s: p_space.dot(window.gradient(p + s * dp, rest)[0], dp),
            eps,
        )

    def run(test: str, *rays: Ray) -> None:
        with report._catching(subject, test):
            for ray in rays:
                status, detail = taylor(ray)
                if status != "unsure":
                    break
            if status == "FAIL" and loose:
                status, detail = "unsure", f"{detail}; tighten the inner iteration"
            report._add(subject, test, status, detail)

    if p_space.size:
        dp = outwards(p_space, p, scales(p_space, p), rng)
        fractional = dp * (p != np.round(p))  # whole numbers may be counts or switches
        rays = [dp, fractional] if fractional.any() and (fractional != dp).any() else [dp]
        run("Taylor test in p", *map(along_p, rays))
    du = direction(space, states[:1], [states[:: max(len(states) // 4, 1)]], rng)
    if not setup.problem.periodic and norm(space, du):
        ray = Ray(
            lambda s: window.objective(p, space.combine((s, du))),
            lambda s: space.dot(window.gradient(p, space.combine((s, du)))[1], du),
            eps,
        )
        run("Taylor test in u0", ray)


def check_zeros(report: Report, window: Window, felt: set[str]) -> None:
    """Name the leaves of p whose gradient is exactly zero, on which differences agree too.

    Where J is stationary in u0 and all of p, that says nothing against a leaf that was `felt` by
    one of the functions.
    """
    setup, subject = window.setup, _subject(window)
    with report._catching(subject, "dependence on p"):
        p_bar, u_bar = window.gradient(setup.p, setup.space.zeros(1))
        excused = set() if p_bar.any() or norm(setup.space, u_bar) else felt
        pairs = zip(setup.p_space.leaves, setup.p_space.views(p_bar), strict=True)
        zeros = [f"p{leaf.path}" for leaf, bar in pairs if bar.size and not bar.any()]
        if names := ", ".join(name for name in zeros if name not in excused):
            detail = (
                f"the gradient is exactly zero for {names}. If J should depend on that, look for a "
                "cache or a closure that holds an earlier value, as in a factorisation"
            )
            report._add(subject, "dependence on p", "unsure", detail)


def _subject(window: Window) -> str:
    whole = window.steps == window.setup.timeline.steps
    return "gradient" if whole else f"gradient over the first {window.steps} steps"


def _periodic(setup: Setup, dp: Data, eps: float) -> Ray:
    """A periodic J takes an iteration, so it comes from `solve`."""
    problem, p_space, rtol = copy.copy(setup.problem), setup.p_space, eps**0.7
    last: Result | None = None

    def solved(s: float, gradient: bool) -> Result:
        nonlocal last
        p = p_space.value(setup.p + s * dp)
        last = solve(problem, p, gradient=gradient, guess=last, rtol=rtol, progress=False)
        return last

    return Ray(
        lambda s: float(solved(s, False).objective),
        lambda s: p_space.dot(p_space.block([solved(s, True).grad]), dp),
        rtol,
    )
