"""What one would write without tapebraid or a compiler: plain loops in Python."""

import gc
import inspect
from typing import Any

import numpy as np

from tapebraid import TimePoint
from tapebraid.models._wake.manual import objective_adjoint, step_adjoint

from .problems import PARAMETERS, build
from .sample import Sample, answer, timed


def numpy_loop(steps: int) -> Sample:
    """The wake problem forwards and backwards, with its hand-written adjoints on single states.

    The functions are called without their decorators, so none of tapebraid's overhead counts.
    """
    problem, p = build("wake", steps, "manual")
    assert problem.objective is not None
    step, objective = inspect.unwrap(problem.step), inspect.unwrap(problem.objective)
    u0, dt = np.asarray(problem.u0, dtype=float), float(problem.t[-1] - problem.t[0]) / steps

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


def autograd_loop(steps: int) -> Sample:
    """`models.van_der_pol` by autograd through a ``for`` loop.

    It is fastest on scalars, and without the cycle collector, which walks the growing graph.
    """
    import autograd

    gc.disable()

    def loop(p: Any) -> Any:
        z, w, dt, total = 1.0, 1.0, 6 / steps, 0.0
        for _ in range(steps):
            z_mid, w_mid = z + dt / 2 * w, w + dt / 2 * (p * (1 - z * z) * w - z)
            z, w = z + dt * w_mid, w + dt * (p * (1 - z_mid * z_mid) * w_mid - z_mid)
            total = total + z * z + w * w
        return dt * total

    (total, grad), figures = timed(lambda: autograd.value_and_grad(loop)(PARAMETERS["van_der_pol"]))
    return Sample(answer(objective=total, grad=grad), figures)
