"""The plain loop that other tests trust, against central differences of a loop written out."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest

import tapebraid as tb

TIMES = [0.0, 0.1, 0.3, 0.4, 0.8]


def step(u, p, at):
    wave, mass = u["wave"], u["rest"][0]
    turned = wave * anp.exp(1j * p["rate"] * at.dt) + at.dt * p["push"] * mass
    return {"wave": turned, "rest": (mass * anp.cos(at.t) + anp.real(wave[0]) * at.index,)}


def running(u, p, at):
    return (at.dt + 0.1) * anp.sum(anp.abs(u["wave"]) ** 2, axis=0) * p["push"][1]


def terminal(u, p, at):
    return u["rest"][0] * at.t * p["push"][0]


def start(p):
    return {"wave": p["seed"] * np.array([1.0, 2.0]), "rest": (p["rate"] ** 2,)}


def postprocess(total, p):
    return total**2 + anp.sum(p["push"] ** 2)


def written_out(p, shift=0.0):
    u = start(p)
    u["wave"] = u["wave"] + np.array([shift, 0.0])
    total = running(u, p | {"push": p["push"][0]}, tb.TimePoint(0.0, 0.0))
    for i, dt in enumerate(np.diff(TIMES)):
        seen = p | {"push": p["push"][i]}
        u = step(u, seen, tb.TimePoint(TIMES[i], dt, i))
        total += running(u, seen, tb.TimePoint(TIMES[i + 1], dt, i + 1))
    return postprocess(total + terminal(u, seen, tb.TimePoint(0.8, dt, 4)), p)


def slope(function):
    return pytest.approx((function(1e-6) - function(-1e-6)) / 2e-6, rel=1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
def test_sequential_handles_every_part_of_a_problem(vectorized):
    problem = tb.Problem(
        tb.step(vectorized=vectorized)(step),
        start,
        TIMES,
        tb.objective(vectorized=vectorized)(running),
        terminal=terminal,
        postprocess=postprocess,
        per_step=("push",),
    )
    p = {"rate": 2, "seed": 0.3 + 0.4j, "push": np.linspace(-1, 1, 8).reshape(4, 2)}
    value, grad, grad_u0 = loops.sequential(problem, p)

    assert value == loops.objective(problem, p) == pytest.approx(written_out(p), rel=1e-14)
    directions = [("rate", 1), ("seed", 1), ("seed", 1j), ("push", np.arange(8.0).reshape(4, 2))]
    for key, d in directions:
        expected = slope(lambda h, key=key, d=d: written_out(p | {key: p[key] + h * d}))
        assert np.vdot(grad[key], d).real == expected
    assert grad_u0["wave"][0].real == slope(lambda h: written_out(p, h))
    assert grad_u0["wave"][0].imag == slope(lambda h: written_out(p, 1j * h))
