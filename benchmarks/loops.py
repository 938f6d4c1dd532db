"""What one would write without tapebraid: plain loops over a model's own step and objective.

They call the functions without their decorators, so that none of tapebraid's overhead counts for
the baseline. The models' objectives are zero at index 0, so each loop adds its terms from index 1.
"""

import gc
import inspect
from typing import Any

import numpy as np

from tapebraid import TimePoint
from tapebraid.models._wake.manual import objective_adjoint, step_adjoint

from .problems import build
from .sample import Sample, answer, timed


def _unpack(model: str, steps: int, backend: str | None) -> tuple[Any, Any, Any, Any, float]:
    """The bare step and objective, u0, p and dt."""
    problem, p = build(model, steps, backend)
    t = np.asarray(problem.t)
    assert problem.objective is not None
    step, objective = inspect.unwrap(problem.step), inspect.unwrap(problem.objective)
    return step, objective, np.asarray(problem.u0, dtype=float), p, float(t[-1] - t[0]) / steps


def numpy_loop(steps: int) -> Sample:
    """The wake problem forwards and backwards, with its hand-written adjoints on single states."""
    step, objective, u0, p, dt = _unpack("wake", steps, "manual")

    def loops() -> tuple[float, float]:
        at = [TimePoint(i * dt, dt, i) for i in range(steps + 1)]
        u, total = [u0], 0.0
        for i in range(steps):
            u.append(step(u[i], p, at[i]))
            total += objective(u[i + 1], p, at[i + 1])
        bar, grad = np.zeros_like(u0), 0.0
        for i in reversed(range(steps)):
            bar = bar + objective_adjoint(u[i + 1], p, at[i + 1], 1.0)[0]
            bar, p_bar = step_adjoint(u[i], p, at[i], bar)
            grad += p_bar
        return total, grad

    (total, grad), figures = timed(loops)
    return Sample(answer(objective=total, grad=grad), figures)


def autograd_loop(
    model: str, steps: int, backend: str | None = None, collector: bool = True
) -> Sample:
    """autograd through a ``for`` loop, with Python's cycle collector on or off.

    The collector walks the growing graph again and again, so whoever knows that turns it off.
    """
    import autograd

    if not collector:
        gc.disable()
    step, objective, u0, p, dt = _unpack(model, steps, backend)

    def loop(p: Any) -> Any:
        u, at, total = u0, TimePoint(0.0, dt, 0), 0.0
        for i in range(1, steps + 1):
            u = step(u, p, at)
            at = TimePoint(i * dt, dt, i)
            total = total + objective(u, p, at)
        return total

    (total, grad), figures = timed(lambda: autograd.value_and_grad(loop)(p))
    return Sample(answer(objective=total, grad=grad), figures)
