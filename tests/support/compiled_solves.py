"""Holds a whole solve to a plain loop, and finds the lines that its messages should name."""

import inspect

import numpy as np
import pytest

import tapebraid as tb

U0 = np.linspace(1, 2, 6)
T = np.linspace(0, 1, 11)


def energy(u, p, at):
    return np.sum(u**2)


def by_loop(step, objective, u0, t, p):
    """The sum of `objective` over all points, and the `energy` at the last."""
    u, total = np.copy(u0), 0.0
    for i, time in enumerate(t.tolist()):
        if objective is not None:
            total += objective(u, p, tb.TimePoint(time, time - t[max(i - 1, 0)], i, t_next=time))
        if i + 1 < len(t):
            u = step(u.copy(), p, tb.TimePoint(time, t[i + 1] - time, i, t_next=t[i + 1]))
    return total + energy(u, p, None)


def solved(step, objective=None, *, u0=U0, t=T, p=0.7, method=None, **options):
    """The result of a solve, whose gradient has been compared with central differences."""
    ahead, behind = (by_loop(step, objective, u0, t, p + h) for h in (1e-6, -1e-6))
    problem = tb.Problem(step, u0, t, objective, terminal=energy)
    result = tb.solve(problem, p, method or tb.Sequential(), threads=1, **options)
    assert result.grad == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
    return result


def assert_compiled(step, objective=None, **options):
    result = solved(step, objective, **options)
    assert result.stats.engine == "llvm", result.notes
    assert not any("called" in note for note in result.notes), result.notes
    return result


def refusal(step, objective=None, u0=U0):
    """The message with which compile=True refuses the `step` or the `objective`."""
    problem = tb.Problem(tb.step(compile=True)(step), u0, T, objective, terminal=energy)
    with pytest.raises(tb.AdjointError) as caught:
        tb.solve(problem, 0.7, tb.Sequential())
    return str(caught.value)


def line_of(function, text):
    """How a message names the first line of `function` that has this `text`."""
    lines, first = inspect.getsourcelines(function)
    number = first + next(i for i, line in enumerate(lines) if text in line)
    return f"{inspect.getsourcefile(function)}:{number}\n"
