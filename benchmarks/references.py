"""Answers worked out without tapebraid, for the rows that compare it with itself."""

from typing import Any

import numpy as np

from .sample import Sample, answer, timed

TINY = 1e-30  # a complex step: J(p + i·TINY) = J(p) + i·TINY·dJ/dp, to round-off


def _from_complex_step(value: Any, figures: dict[str, float]) -> Sample:
    return Sample(answer(objective=value.real, grad=value.imag / TINY), figures)


def point_by_point(steps: int) -> Sample:
    """The model of `solver.point_by_point`, whose J is a geometric series for each rate."""

    def series() -> Any:
        dt = 5 / steps
        ratio = (1 - complex(-1, TINY) * dt * np.linspace(0.1, 1.0, 100)) ** -2
        return dt * np.sum(ratio * (1 - ratio**steps) / (1 - ratio))

    return _from_complex_step(*timed(series))


def fisher(steps: int) -> Sample:
    """The reaction-diffusion model at p = 3."""

    def loop() -> Any:
        dt, p = 4 / steps, complex(3, TINY)
        laplacian = 65**2 * (np.eye(64, k=1) - 2 * np.eye(64) + np.eye(64, k=-1))
        inverse = np.linalg.inv(np.eye(64) - 0.1 * dt * laplacian).astype(complex)
        u, total = 0.1 * np.sin(np.pi * np.arange(1, 65) / 65), 0j
        for _ in range(steps):
            u = inverse @ (u + dt * p * u * (1 - u))
            total += u @ u
        return total / (65 * steps)

    return _from_complex_step(*timed(loop))


def control(steps: int) -> Sample:
    """The optimal control model at c = 0, by its discrete adjoint."""

    def loops() -> tuple[float, list[float]]:
        dt, x, y = 1 / steps, 0.0, -1.0
        states = []
        for _ in range(steps):
            x, y = x + dt * y, y - dt * y
            states.append((x, y))
        x_bar = y_bar = 0.0
        grad = []
        for x, y in reversed(states):
            x_bar, y_bar = x_bar + 2 * dt * x, y_bar + 2 * dt * y
            grad.append(dt * y_bar)
            y_bar += dt * (x_bar - y_bar)
        return dt * sum(x * x + y * y for x, y in states), grad[::-1]

    (objective, grad), figures = timed(loops)
    return Sample(answer(objective=objective, grad=grad), figures)
