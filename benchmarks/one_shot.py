"""Count the cycles that one-shot optimisation and warm-started L-BFGS-B need for one optimum.

Run it as ``python -m benchmarks.one_shot``. It fails if an optimiser misses the known optimum.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import tapebraid as tb
from tapebraid import models

TARGET = 0.5
"""One-shot's cycles over those of L-BFGS-B, at most."""


class Case(NamedTuple):
    title: str
    problem: tb.Problem
    p0: Any
    bounds: Any
    error: Callable[[Any], float]
    """How far a minimum is from the known one."""
    tolerance: float


def control(quick: bool) -> Case:
    steps, least = (20, 0.0506187700) if quick else (256, 0.0675005052)  # exact least squares
    return Case(
        f"control, N = {steps}",
        models.control(steps),
        {"c": np.zeros(steps)},
        None,
        lambda best: abs(best.objective - least),
        1e-9,
    )


def wake(quick: bool) -> Case:
    steps = 12_000 if quick else 60_000
    problem = models.wake(steps, "manual")
    target = tb.solve(problem, 3.0, tb.Sequential(), gradient=False).objective
    problem.postprocess = (
        lambda total, rho: (total - target) ** 2,
        lambda total, rho, bar: (2 * (total - target) * bar, 0.0),
    )
    title = f"wake, N = {steps}, ρ = 3 from 2.6"
    return Case(title, problem, 2.6, (2.5, 3.05), lambda best: abs(best.p - 3), 1e-5)


CASES = {"control": control, "wake": wake}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if an optimum was missed. A missed target is only reported."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.one_shot", description=__doc__)
    parser.add_argument("--only", choices=CASES, help="one problem (default: both)")
    parser.add_argument("--quick", action="store_true", help="small sizes")
    args = parser.parse_args(argv)
    print(f"| Problem | L-BFGS-B cycles | One-shot cycles | Ratio | At most {TARGET} | Errors |")
    print("|---|---|---|---|---|---|")
    wrong = False
    for name in [args.only] if args.only else CASES:
        case = CASES[name](args.quick)
        runs = [
            tb.minimize(case.problem, case.p0, optimizer, bounds=case.bounds)
            for optimizer in ("L-BFGS-B", "one-shot")
        ]
        right = all(run.converged and case.error(run) <= case.tolerance for run in runs)
        wrong |= not right
        ratio = runs[1].cycles / runs[0].cycles
        verdict = "WRONG" if not right else "met" if ratio <= TARGET else "missed"
        errors = ", ".join(f"{case.error(run):.0e}" for run in runs)
        cells = [case.title, runs[0].cycles, runs[1].cycles, f"{ratio:.2f}", verdict, errors]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
