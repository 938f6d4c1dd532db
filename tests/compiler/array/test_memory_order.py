"""Whether a reshaped array is a view depends on its order in memory, which a trace may not know."""

import copy

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from engines import check_step

import tapebraid as tb

U = np.random.default_rng(5).uniform(0.2, 0.8, (3, 3))
NAMES = {
    "np": np,
    "copy": copy,
    "scipy": scipy,
    "F": np.asfortranarray(U + np.eye(3)),
    "A": scipy.sparse.csr_matrix(U),
}

# Each makes v from u. The number p is 0.6, and i is at.index.
KNOWN = """
u
u.copy()
u.T.copy()
F.copy()
F * 2
np.zeros((3, 3))
np.zeros((3, 3), order="F")
np.zeros_like(u)
np.zeros_like(u.T, order="C")
np.full((3, 3), p)
np.full_like(u, p)
np.array(u)
np.array([u[0], u[2]])
np.array(u.T, order="C")
np.asarray(u.T, order="C")
np.asarray(u, order="F")
np.asfortranarray(u)
np.ascontiguousarray(u.T * 2)
copy.copy(u)
u.conj()
u.astype(complex)
np.sin(u[::-1, 1:]) * p + u[:, :1]
u[0] * u[1][:, None]
np.where(u > 0.5, u, p)
np.roll(u, 1, 0) + np.clip(u, 0.3, 0.7) + np.cumsum(u, 0)
u @ u + np.dot(u, u) + np.outer(u[0], u[1])
np.pad(u, 1)
np.stack([u[0], u[1]], 1)
np.concatenate([u, u], 1)
np.stack([u, u]).sum(1)
np.stack([u, u])[i % 2]
(u.T * 2).flatten().reshape(3, 3)
u.T
u[:, 0]
"""
UNKNOWN = """
u.T * 2
np.exp(u.T)
u[0] * F
u.copy(order="F")
u.copy("F")
np.copy(u.T)
copy.copy(u.T)
np.array(u.T)
np.array(u, order="F")
np.array(np.broadcast_to(u[0], (3, 3)))
np.asarray(u.T, complex)
u.T.astype(complex)
u.astype(float, order="F")
np.multiply(u, 2, order="F")
np.zeros_like(u.T)
np.ones_like(u, order="F") * 2
np.full_like(u.T, p)
np.full((3, 3), p, order="F")
np.asfortranarray(u) + 1
np.where(u.T > 0.5, u.T, p)
np.roll(u.T, 1, 0)
np.pad(u.T, 1)
np.concatenate([u.T, u.T])
u[:, [0, 2]]
u[:, np.argsort(u[0])]
u.T.reshape(1, 9).reshape(3, 3, order="F") * 2
(u.T * 2)[0]
(u * 2)[:, i % 3]
(u * 1j).imag
u @ A
scipy.linalg.solve(F, u)
"""
USES = {
    "written through": "v.ravel()[1] = p * p; w = v",
    "written through reshape": "v.reshape(-1)[1] = p * p; w = v",
    "seen through": "w = v.ravel(); v[...] = v * p + 1",
    "made contiguous": "np.ascontiguousarray(v)[0] = p * p; w = v",
}
HARMLESS = "w = v.ravel(); w[1] = p * p", "v.ravel().sum(); v[0] = p; w = v.reshape(-1)"


def step_of(made, use):
    names = dict(NAMES)
    body = f"i = at.index; v = {made}; {use}; return u + np.sin(w).sum().real"
    exec(f"def step(u, p, at):\n    {body}", names)
    return names["step"]


@pytest.mark.parametrize("name", ["numpy", "autograd"])
@pytest.mark.parametrize("made", KNOWN.strip().splitlines())
def test_a_known_order_is_followed(made, name):
    for use in USES.values():
        check_step(name, step_of(made, use), U, 0.6, tangent=False)


@pytest.mark.parametrize("made", UNKNOWN.strip().splitlines())
def test_an_unknown_order_does_not_matter_to_one_array_alone(made):
    for use in HARMLESS:
        check_step("numpy", step_of(made, use), U, 0.6, tangent=False)


def late(step, compile=None):
    """A problem that takes `step` only where no trial call goes, and its J by a plain loop."""

    def sometimes(u, p, at):
        return step(u, p, at) if at.index == 5 else 0.9 * u

    def loop(p):
        u = U.copy()
        for i in range(8):
            u = sometimes(u, p, tb.TimePoint(i, 1.0, i))
        return u.sum()

    chosen = tb.step(compile=compile)(sometimes)
    return tb.Problem(chosen, U, np.arange(9.0), terminal=lambda u, p, at: u.sum()), loop


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("made", UNKNOWN.strip().splitlines())
def test_an_unknown_order_is_not_guessed(made, use):
    problem, loop = late(step_of(made, USES[use]))
    assert tb.solve(problem, 0.6, tb.Sequential(), gradient=False).objective == pytest.approx(
        loop(0.6), rel=1e-12
    )
    try:
        grad = tb.solve(problem, 0.6, tb.Sequential()).grad
    except tb.AdjointError as error:
        assert "order in memory" in str(error)
    else:
        assert grad == pytest.approx((loop(0.6 + 1e-6) - loop(0.6 - 1e-6)) / 2e-6, abs=1e-7)


def test_the_refusal_names_a_remedy():
    problem, _ = late(step_of("u.T * 2", USES["written through"]), compile=True)
    with pytest.raises(tb.AdjointError, match=r"order in memory.*\.copy\(\).*\.flat"):
        tb.solve(problem, 0.6, tb.Sequential())
    check_step("numpy", step_of("u.T * 2", "v.flat[1] = p * p; w = v"), U, 0.6)


def test_the_stages_of_a_scheme_have_a_known_order():
    def rate(t, u, p):
        change = -p * u
        change.ravel()[0] = 0
        return change

    problem = tb.Problem(
        tb.ode(rate), U.T, np.linspace(0, 1, 41), terminal=lambda u, p, at: u.sum()
    )
    result = tb.solve(problem, 0.5, tb.Sequential())
    assert result.stats.engine != "autograd"
    assert result.grad == pytest.approx(-np.exp(-0.5) * (U.sum() - U[0, 0]))


def test_a_column_of_a_table_may_be_flattened():
    check_step("numpy", step_of("F.T[:, i % 3]", "w = v.ravel(); u *= p"), U, 0.6, chains=3)


@pytest.mark.parametrize("copies", [False, True])
def test_a_write_to_what_a_library_has_made_of_constants(copies):
    A = NAMES["A"]

    def step(u, p, at):
        v = A @ np.zeros(3)
        v = np.array(v) if copies else v
        if at.index == 2:
            np.ascontiguousarray(v)[0] = p * p
        return u + 2 * v

    problem = tb.Problem(step, np.ones(3), range(5), terminal=lambda u, p, at: u[0])
    if copies:
        result = tb.solve(problem, 3.0)
        assert (result.objective, result.grad, result.stats.engine) == (19, 12, "llvm")
    else:
        with pytest.raises(tb.AdjointError, match="a copy of that array"):
            tb.solve(problem, 3.0)
