"""Dataclasses, static parts and decreasing times in restart files."""

import enum
from dataclasses import dataclass, replace

import numpy as np
import pytest

import tapebraid as tb

METHOD = tb.MGRIT(levels=2)
T = np.linspace(0, 1, 41)


class Scheme(enum.Enum):
    IMPLICIT = 1


@dataclass(frozen=True)
class State:
    x: np.ndarray
    unit: str = "mol"


@dataclass
class Settings:
    k: float
    _order: np.ndarray
    count: int = 2
    damped: bool = True
    name: str = "run"


def advance(u, p, at):
    x = u.x[p._order]
    for _ in range(p.count):
        x = x / (1 + p.damped * p.k * at.dt / p.count)
    return State(x)


def problem(step=advance, t=T):
    return tb.Problem(step, State(np.ones(2)), t, terminal=lambda u, p, at: (u.x[0] - 0.5) ** 2)


def slope(k, dt, count=2):
    factor = 1 + k * dt / count
    x = factor ** (-40 * count)
    return 2 * (x - 0.5) * -40 * dt * x / factor


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("t", [T, T[::-1], T[::-1].astype(np.float32)])
def test_the_saved_p_and_guess_give_the_solution_at_once(path, t):
    p = Settings(0.3, np.array([1, 0]))
    tb.solve(problem(t=t), p, METHOD, rtol=1e-12).save(path)
    saved = tb.load(path)
    assert repr(saved.p) == repr(p)
    result = tb.solve(problem(t=t), saved.p, METHOD, guess=saved)
    assert max(result.history.state[0], result.history.adjoint[0]) < 1e-10
    assert result.grad.k == pytest.approx(slope(0.3, float(t[-1] - t[0]) / 40), rel=1e-8)
    with pytest.raises(ValueError, match="other times"):
        tb.solve(problem(t=t[::-1]), p, METHOD, guess=saved)


def test_static_parts_may_change_and_fields_may_not(path):
    tb.solve(problem(), Settings(0.3, np.array([1, 0])), METHOD).save(path)
    saved = tb.load(path)
    result = tb.solve(problem(), replace(saved.p, count=3, name="next"), METHOD, guess=saved)
    assert result.grad.k == pytest.approx(slope(0.3, 1 / 40, 3), rel=1e-7)
    with pytest.raises(ValueError, match="does not fit this problem: its p is"):
        tb.solve(problem(), replace(saved.p, k=np.ones(2)), METHOD, guess=saved)


def by_scheme(u, p, at):
    z = p["k"] * at.dt
    return State(u.x[p["order"]] * (1 / (1 + z) if p["scheme"] is Scheme.IMPLICIT else 1 - z))


def test_a_part_that_was_not_saved_is_refused_until_it_is_put_back(path):
    p = {"k": 0.3, "order": np.array([1, 0]), "scheme": Scheme.IMPLICIT}
    tb.solve(problem(by_scheme), p, METHOD).save(path)
    saved = tb.load(path)
    with pytest.raises(ValueError, match="<Scheme, not saved>.*Put your own object back"):
        tb.solve(problem(by_scheme), saved.p, METHOD)
    whole = saved.p | {"scheme": Scheme.IMPLICIT}
    result = tb.solve(problem(by_scheme), whole, METHOD, guess=saved)
    assert result.grad["k"] == pytest.approx(slope(0.3, 1 / 40, 1), rel=1e-7)


@pytest.mark.parametrize(
    ("step", "p0", "count"),
    [
        (advance, Settings(0.3, np.array([1, 0])), 2),
        (by_scheme, {"k": 0.3, "order": np.array([1, 0]), "scheme": Scheme.IMPLICIT}, 1),
    ],
)
def test_a_minimisation_resumes(path, step, p0, count):
    tb.minimize(problem(step), p0, checkpoint=path, max_iter=1)
    best = tb.minimize(problem(step), p0, checkpoint=path)
    assert best.message.startswith("Resumed") and type(best.p) is type(p0)
    k = best.p["k"] if isinstance(p0, dict) else best.p.k
    assert k == pytest.approx(40 * count * (2 ** (1 / (40 * count)) - 1), rel=1e-4)


def test_an_integer_that_is_found_to_be_static_only_late(path):
    def step(u, p, at):
        for _ in range(p["count"] if at.t > 0.5 else 0):
            u = u / (1 + p["k"] * at.dt)
        return u

    late, p = tb.Problem(step, 1.0, T, terminal=lambda u, p, at: u), {"k": 0.3, "count": 2}
    first = tb.solve(late, p, tb.Sequential())
    first.save(path)
    for guess in (first, tb.load(path)):
        result = tb.solve(late, p, METHOD, guess=guess)
        assert result.objective == pytest.approx((1 + 0.3 / 40) ** -38, rel=1e-8)
