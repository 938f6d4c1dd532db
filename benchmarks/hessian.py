"""Measure what a product with the Hessian costs, in gradients, by CPU time.

Run it as ``python -m benchmarks.hessian``. It fails if differences contradict a product.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import tapebraid as tb


def van_der_pol(u: Any, p: Any, at: Any) -> Any:
    def rate(y: Any) -> Any:
        return np.array([y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0]])

    a = rate(u)
    b = rate(u + at.dt / 2 * a)
    c = rate(u + at.dt / 2 * b)
    return u + at.dt / 6 * (a + 2 * b + 2 * c + rate(u + at.dt * c))


def fisher(u: Any, p: Any, at: Any) -> Any:
    return u + at.dt * (np.roll(u, 1) - 2 * u + np.roll(u, -1) + p * u * (1 - u))


def implicit(u: Any, p: Any, at: Any) -> Any:
    return tb.root(lambda y: y - u + at.dt * (p * y**3 - y[::-1]), u)


def energy(u: Any, p: Any, at: Any) -> Any:
    return at.dt * np.sum(u * u)


CASES = {
    "RK4 on Van der Pol, 2 unknowns": (van_der_pol, np.array([2.0, 0.0]), 2**20),
    "reaction and diffusion, 200 unknowns": (fisher, np.linspace(0.1, 0.9, 200), 2**16),
    "implicit Euler by tb.root, 2 unknowns": (implicit, np.array([2.0, 0.5]), 2**17),
}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The least of four runs, of which the first compiles."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main(argv: Sequence[str] | None = None) -> int:
    """Return 1 if a product is wrong."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hessian", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a 64th of the steps")
    shrink, wrong = 64 if parser.parse_args(argv).quick else 1, False
    print("| Problem | Steps | Gradient, s | Product, s | Ratio |")
    print("|---|---:|---:|---:|---:|")
    for title, (step, u0, steps) in CASES.items():
        problem = tb.Problem(step, u0, np.linspace(0, 10, steps // shrink + 1), energy)
        p, v = np.linspace(1, 1.5, len(u0)), np.cos(np.arange(len(u0)))
        options: dict[str, Any] = {"method": tb.Sequential(), "threads": 1}
        gradient = timed(partial(tb.solve, problem, p, **options))[0]
        cost, product = timed(partial(tb.hessian_vector, problem, p, v, **options))
        ahead, behind = (tb.solve(problem, p + h * v, **options).grad for h in (1e-4, -1e-4))
        wrong |= bool(abs(product - (ahead - behind) / 2e-4).max() > 1e-5 * abs(product).max())
        print(
            f"| {title} | {steps // shrink} | {gradient:.3f} | {cost:.3f} | {cost / gradient:.1f} |"
        )
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
