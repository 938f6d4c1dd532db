"""The problems. Each function gives a step with its initial state, its times and its p."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tapebraid as tb


class Stepper(NamedTuple):
    step: Callable[..., Any]
    u0: Any
    t: Any
    p: float
    kernel: Callable[..., Any] | None = None
    """For Numba: ``(u, p, dt) -> u``, which is all that the step calls."""


def _times(steps: int, dt: float) -> Any:
    return dt * np.arange(steps + 1)


def channel(n: int, steps: int) -> Stepper:
    """Flow along a periodic channel past a patch of drag, by Chorin's projection method."""
    h, dt = 2 / (n - 1), 0.002
    x, y = np.meshgrid(np.arange(n) * h, np.arange(n) * h)
    drag = 20 * np.exp(-20 * ((x - 1) ** 2 + (y - 0.8) ** 2))

    def slopes(f):
        along = (np.roll(f, -1, 1) - np.roll(f, 1, 1))[1:-1] / (2 * h)
        return along, (f[2:] - f[:-2]) / (2 * h)

    def neighbours(f):
        return (np.roll(f, -1, 1) + np.roll(f, 1, 1))[1:-1] + f[2:] + f[:-2]

    def step(state, viscosity, at):
        u, v, pressure = state
        moved = []
        for f, force in ((u, 1.0), (v, 0.0)):
            f_x, f_y = slopes(f)
            rate = viscosity * (neighbours(f) - 4 * f[1:-1]) / h**2 - u[1:-1] * f_x - v[1:-1] * f_y
            new = f.copy()
            new[1:-1] += at.dt * (rate + force - (drag * f)[1:-1])
            moved.append(new)
        u, v = moved
        source = (slopes(u)[0] + slopes(v)[1]) * h**2 / at.dt
        change = 1.0
        while change > 1e-3:
            old = pressure.copy()
            pressure[1:-1] = (neighbours(old) - source) / 4
            pressure[0], pressure[-1] = pressure[1], pressure[-2]
            change = np.sum(np.abs(pressure - old)) / np.sum(np.abs(pressure))
        p_x, p_y = slopes(pressure)
        u[1:-1] -= at.dt * p_x
        v[1:-1] -= at.dt * p_y
        return u, v, pressure

    return Stepper(step, (y * (2 - y), np.zeros((n, n)), np.zeros((n, n))), _times(steps, dt), 0.05)


def _sweeps(u, conductivity, dt):
    n = len(u)
    r = conductivity * dt
    old = u.copy()
    for _ in range(2):
        for i in range(1, n - 1):
            for j in range(1, n - 1):
                around = u[i - 1, j] + u[i + 1, j] + u[i, j + 1] + u[i, j - 1]
                u[i, j] = (old[i, j] + r * around) / (1 + 4 * r)
    return u


def gauss_seidel(n: int, steps: int) -> Stepper:
    """Implicit heat conduction on a square, with two Gauss-Seidel sweeps in each step."""
    wave = np.sin(np.linspace(0, 20 * np.pi, n))
    u0 = 1 + np.outer(wave, wave)
    return Stepper(lambda u, p, at: _sweeps(u, p, at.dt), u0, _times(steps, 0.5), 0.8, _sweeps)


def _thomas(u, conductivity, dt):
    n = len(u)
    r = conductivity * dt * (1 + 0.1 * u**2)
    c, d = np.zeros(n), np.zeros(n)
    d[0] = u[0]
    for i in range(1, n - 1):
        pivot = 1 + 2 * r[i] + r[i] * c[i - 1]
        c[i] = -r[i] / pivot
        d[i] = (u[i] + r[i] * d[i - 1]) / pivot
    for i in range(n - 2, 0, -1):
        u[i] = d[i] - c[i] * u[i + 1]
    return u


def tridiagonal(n: int, steps: int) -> Stepper:
    """Implicit heat conduction along a rod whose conductivity depends on its temperature."""
    u0 = 1 + np.sin(np.linspace(0, n / 50, n))
    return Stepper(lambda u, p, at: _thomas(u, p, at.dt), u0, _times(steps, 0.5), 0.8, _thomas)


def _implicit(
    force: Callable[[Any], Any], slope: Callable[[Any], Any], form: str, steps: int
) -> Stepper:
    """Backward Euler for a body that is driven, and slowed by a `force` with this `slope`."""

    def residual(x, u, p, at):
        return x - u - at.dt * (math.cos(at.t) - p * force(x))

    def by_while(u, p, at):
        x = u
        while abs(r := residual(x, u, p, at)) > 1e-12:
            x -= r / (1 + at.dt * p * slope(x))
        return x

    def by_root(u, p, at):
        return tb.root(lambda x: residual(x, u, p, at), u)

    return Stepper(by_while if form == "loop" else by_root, 1.0, _times(steps, 0.05), 2.0)


def newton(form: str, steps: int) -> Stepper:
    return _implicit(lambda x: x + x * x * x, lambda x: 1 + 3 * x * x, form, steps)


def newton_sinh(form: str, steps: int) -> Stepper:
    """The least favourable kind: its test makes the loop call the C library, lane by lane."""
    return _implicit(math.sinh, math.cosh, form, steps)


def doses(form: str, steps: int) -> Stepper:
    """A drug that is taken a hundred times, and passes from the gut to the blood."""
    times = 0.123 + np.arange(100.0)
    listed = times.tolist()

    def flow(u, p, at):
        return u + at.dt * np.array([-p * u[0], p * u[0] - 0.2 * u[1]])

    def by_if(u, p, at):
        for time in listed:
            if at.t <= time < at.t_next:
                u[0] += 1 / p
        return flow(u, p, at)

    def by_where(u, p, at):
        u[0] += np.sum(np.where((at.t <= times) & (times < at.t_next), 1 / p, 0))
        return flow(u, p, at)

    return Stepper(
        by_if if form == "loop" else by_where, np.zeros(2), _times(steps, 100 / steps), 1.5
    )


def cells(form: str, steps: int) -> Stepper:
    """Burgers' equation on a ring of 200 cells, with a flux from the side that is upwind."""
    n = 200

    def by_if(u, p, at):
        flux = np.empty(n)
        for i in range(n):
            if u[i - 1] + u[i] > 0:
                flux[i] = p * u[i - 1] ** 2
            else:
                flux[i] = p * u[i] ** 2
        return u - at.dt * n * (np.roll(flux, -1) - flux)

    def by_where(u, p, at):
        left = np.roll(u, 1)
        flux = np.where(left + u > 0, p * left**2, p * u**2)
        return u - at.dt * n * (np.roll(flux, -1) - flux)

    u0 = 0.3 + np.sin(2 * np.pi * np.arange(n) / n)
    return Stepper(by_if if form == "loop" else by_where, u0, _times(steps, 1e-5), 0.5)
