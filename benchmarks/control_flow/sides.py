"""The ways to run a problem: its gradient, and its forward run in NumPy or under Numba."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tapebraid as tb

from ..sample import Sample, answer, cap_memory, timed_again
from . import steppers


def _energy(u: Any, p: Any = None, at: Any = None) -> Any:
    return np.sum((u[0] if isinstance(u, tuple) else u) ** 2)


def _forward(run: Callable[[float], float], p: float, h: float) -> Sample:
    """Times `run`. Its answer includes a difference quotient, against which gradients are held."""
    _, value, figures = timed_again(lambda: run(p))
    slope = (run(p + h) - run(p - h)) / (2 * h)
    return Sample(answer(objective=value, grad=slope), figures)


def gradient(problem: str, size: list[Any], cap_gib: float) -> Sample:
    cap_memory(cap_gib)
    step, u0, t, p, _ = getattr(steppers, problem)(*size)
    posed = tb.Problem(step, u0, t, terminal=_energy)
    first, result, figures = timed_again(lambda: tb.solve(posed, p, threads=1))
    figures["compile_seconds"] = first.stats.compile_seconds
    return Sample(
        answer(objective=result.objective, grad=result.grad), figures, result.stats.engine
    )


def in_numpy(problem: str, size: list[Any], cap_gib: float) -> Sample:
    cap_memory(cap_gib)
    step, u0, t, p, _ = getattr(steppers, problem)(*size)

    def run(q: float) -> float:
        u = tuple(map(np.copy, u0))
        for index in range(len(t) - 1):
            u = step(u, q, tb.TimePoint(t[index], t[1], index))
        return float(_energy(u))

    return _forward(run, p, 1e-8)  # A longer difference would change the numbers of iterations.


def in_numba(problem: str, size: list[Any], cap_gib: float) -> Sample:
    """The time loop is compiled too. Of two settings of `fastmath`, the faster one counts."""
    import numba

    cap_memory(cap_gib)
    _, u0, t, p, kernel = getattr(steppers, problem)(*size)
    steps, dt = len(t) - 1, t[1]

    def timed(fastmath: Any) -> Sample:
        compiled = numba.njit(error_model="numpy", fastmath=fastmath)
        step = compiled(kernel)

        @compiled
        def march(u, q):
            for _ in range(steps):
                u = step(u, q, dt)
            return u

        return _forward(lambda q: float(_energy(march(u0.copy(), q))), p, 1e-4)

    return min(map(timed, ({"contract"}, True)), key=lambda sample: sample.figures["seconds"])
