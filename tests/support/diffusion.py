"""Explicit diffusion, which no longer step can guide, and a way to force pipelined iterations."""

from contextlib import contextmanager
from functools import cache
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

import tapebraid as tb
from tapebraid._driver.pipeline import PipelinedIteration
from tapebraid._planning.costs import CostModel
from tapebraid._planning.pipeline import Pace

SIZE, DT = 6, 0.125
LAPLACE = np.eye(SIZE, k=1) - 2 * np.eye(SIZE) + np.eye(SIZE, k=-1)
U0, P = np.array([0.3, 1.0, 0.2, 0.9, 0.6, 0.1]), np.array([1.2, 0.3])


def advance(u, p, at):
    """Stable for up to three times DT."""
    return u + at.dt * (p[0] * (LAPLACE @ u) - 0.1 * u * u * u + p[1] * at.t / (4 + at.t))


def advance_adjoint(u, p, at, bar):
    p_bar = np.array([bar @ LAPLACE @ u, bar.sum() * at.t / (4 + at.t)])
    return bar + at.dt * (p[0] * (LAPLACE @ bar) - 0.3 * u * u * bar), at.dt * p_bar


def energy(u, p, at):
    return at.dt * (u @ u)


def by_hand(function=advance, adjoint=advance_adjoint):
    step = tb.step(compile=False)(function)
    step.def_adjoint(adjoint)
    return step


def implicit(u, p, at):
    """A coarse step that is stable for any dt."""
    matrix = np.eye(SIZE) - at.dt * p[0] * LAPLACE
    return np.linalg.solve(matrix + at.dt * 0.1 * np.eye(SIZE), u + at.dt * p[1] * 0.7)


def grid(steps=128):
    return DT * np.arange(steps + 1)


def heat(step=advance, t=None):
    return tb.Problem(step, U0, grid() if t is None else t, energy)


def march(u, p, t, step=advance):
    """J and all states, by a plain loop."""
    states, total = [u], 0.0
    for i, dt in enumerate(np.diff(t)):
        at = tb.TimePoint(t[i], dt, i)
        states.append(step(states[-1], p, at))
        total += energy(states[-1], p, at)
    return total, np.array(states)


def slopes(function, x):
    """By the complex step, with the entries of `x` on the first axis."""
    return np.array([np.imag(function(x + 1e-30j * e)) * 1e30 for e in np.eye(len(x))])


@cache
def _answer(t, p):
    t, p = np.array(t), np.array(p)
    grad, grad_u0 = slopes(lambda q: march(U0, q, t)[0], p), slopes(lambda u: march(u, p, t)[0], U0)
    return *march(U0, p, t), grad, grad_u0


def answer(t=None, p=P):
    """J, the states, grad and grad_u0 of `heat`."""
    return _answer(tuple(grid() if t is None else t), tuple(p))


def assert_right(result, t=None, p=P, rtol=1e-8):
    objective, states, grad, grad_u0 = answer(t, p)
    assert result.converged
    assert_allclose(result.objective, objective, rtol=rtol)
    assert_allclose(result.final, states[-1], rtol=rtol)
    assert_allclose(result.grad, grad, rtol=rtol)
    assert_allclose(result.grad_u0, grad_u0, rtol=rtol)


@contextmanager
def pipelined(depth=4.0, expected=None):
    """Pipeline wherever that is allowed. Gives a list of the lengths of the bursts of states."""
    bursts, burst = [], PipelinedIteration._burst_of_states

    def noting(self, count):
        bursts.append(count)
        burst(self, count)

    with (
        mock.patch.object(CostModel, "pace", lambda *_: Pace(depth, expected)),
        mock.patch.object(PipelinedIteration, "_burst_of_states", noting),
    ):
        yield bursts
