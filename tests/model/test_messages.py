"""A newcomer's slips are named by their true cause, with a remedy."""

import autograd.numpy as np
import numpy
import pytest
import scipy.special

import tapebraid as tb

T = np.linspace(0, 1, 9)
U0 = np.array([1.0, 2.0, 3.0])


def solve(step, p=0.3, u0=U0, **options):
    problem = tb.Problem(step, u0, T, lambda u, p, at: np.sum(u**2), **options)
    return tb.solve(problem, p, tb.Sequential())


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", [list, tuple])
def test_a_sequence_for_an_array_state(kind, vectorized):
    @tb.step(vectorized=vectorized)
    def step(u, p, at):
        return kind([u[1], p * u[0], u[2]])

    with pytest.raises(ValueError, match=rf"^The step returned a {kind.__name__} .* np\.array"):
        solve(step)


@pytest.mark.parametrize("term", [lambda u, w: 0.5 * w, lambda u, w: 2 * w])
def test_a_list_used_as_an_array(term):
    p = {"c": np.zeros(8), "w": [1.0, 2.0, 3.0]}
    with pytest.raises(TypeError, match=r"list or tuple .*: p\['w'\]\. Give np\.array"):
        solve(lambda u, p, at: u + term(u, p["w"]) + p["c"], p, per_step="c")


@pytest.mark.parametrize("term", [lambda u, w: w + u, lambda u, w: np.sin(w)])
def test_a_list_that_numpy_takes_as_an_array_has_its_gradient(term):
    def step(u, w, at):
        return u + term(u, w)

    listed, whole = (solve(step, kind([1.0, 2.0, 3.0])).grad for kind in (list, numpy.array))
    assert listed == pytest.approx(whole) and whole.all()


def test_a_list_is_not_blamed_for_another_fault():
    with pytest.raises(tb.AdjointError, match="the call of dawsn"):
        solve(lambda u, p, at: p[0] * scipy.special.dawsn(1 + numpy.sin(u) ** 2), [1.0, 2.0])


def test_a_search_says_where_it_stopped_and_that_it_resumed(tmp_path):
    problem = tb.Problem(lambda u, p, at: p, 0.0, T[:2], terminal=lambda u, p, at: np.cosh(u - 3))
    options = {"checkpoint": tmp_path / "fit.npz", "solve_options": {"method": tb.Sequential()}}
    part = tb.minimize(problem, 1.0, max_iter=1, **options)
    assert "stopped at max_iter=1: raise it" in part.message
    assert "esum" not in part.message + repr(part)
    rest = tb.minimize(problem, 1.0, **options)
    assert rest.message.startswith(f"Resumed from {tmp_path / 'fit.npz'}")
    assert "converged after resuming" in repr(rest)


def test_a_list_as_a_per_step_control():
    with pytest.raises(ValueError, match=r"p\['c'\] is per_step.* not a list of rows.*np\.array"):
        solve(lambda u, p, at: u + p["c"], {"c": [0.0] * 8}, per_step="c")


@pytest.mark.skipif(not hasattr(Exception, "add_note"), reason="notes need Python 3.11")
def test_the_note_on_an_error_at_one_point():
    with pytest.raises(KeyError) as failure:
        solve(lambda u, p, at: {}["missing"])
    assert failure.value.__notes__[0].endswith("at index 0.")
