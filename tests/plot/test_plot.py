"""The pictures show the right numbers, on labelled axes."""

import autograd.numpy as anp
import loops
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import tapebraid as tb
from tapebraid import models, plot


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def fisher():
    problem = models.fisher(200)
    result = tb.solve(problem, 3.0, tb.MGRIT(2), rtol=1e-10)
    return result, np.array(loops.states(problem, 3.0))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_shows_both_histories(fisher):
    result, _ = fisher
    ax = plot.convergence(result)
    assert_array_equal(ax.lines[0].get_ydata(), result.history.state)
    assert_array_equal(ax.lines[1].get_ydata(), result.history.adjoint)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("iteration", "residual", "log")
    assert plot.convergence(result, ax, label="again") is ax
    assert legend(ax) == ["state", "adjoint", "again: state", "again: adjoint"]


@pytest.mark.filterwarnings("error")
def test_convergence_says_when_there_is_nothing_to_show():
    ax = plot.convergence(tb.solve(models.decay(), -1.0, tb.Sequential()))
    assert [text.get_text() for text in ax.texts] == ["no residuals above zero"]


def test_space_time_samples_the_solution(fisher):
    result, states = fisher
    x = np.arange(1, 33) / 65
    ax = plot.space_time(result, field=lambda u: u[:32], x=x, samples=21)
    assert_allclose(ax.collections[0].get_array(), states[::10, :32].T, atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("t", "x", (0, 4))
    assert plot.space_time(result).collections[0].get_array().shape == (64, 201)


def test_a_small_nested_complex_state_gives_named_curves():
    def step(u, p, at):
        return {"wave": u["wave"] * anp.exp(1j * at.dt), "mass": u["mass"] * p}

    problem = tb.Problem(tb.step(step), {"wave": np.array([3j, 4]), "mass": 1.0}, range(5))
    ax = plot.space_time(tb.solve(problem, 0.5, tb.Sequential(), gradient=False))
    assert legend(ax) == ["|u['wave'][0]|", "|u['wave'][1]|", "|u['mass']|"]
    assert_allclose(ax.lines[0].get_ydata(), 3)
    assert_allclose(ax.lines[2].get_ydata(), 0.5 ** np.arange(5))


def test_space_time_gathers_from_all_ranks(mpirun):
    script = """
        import numpy as np
        import tapebraid as tb
        from tapebraid import models, plot

        result = tb.solve(models.decay(), -1.0, comm=tb.world(), rtol=1e-12)
        [curve] = plot.space_time(result, samples=11).lines
        np.testing.assert_allclose(curve.get_ydata(), 1.5 ** -np.arange(0, 51, 5), atol=1e-10)
    """
    mpirun(2, script)


def test_scaling_sorts_and_marks_what_is_simulated():
    ax = plot.scaling([2, 1], [5.0, 8.0], label="adjoint", ideal=True)
    plot.scaling([4, 16], [3.0, 1.0], ax, label="adjoint", simulated=True)
    assert legend(ax) == ["adjoint", "ideal", "adjoint (simulated)"]
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 8], [2, 5]])
    assert_array_equal(ax.lines[1].get_ydata(), [8, 4])
    assert ax.get_ylabel() == "time (s)"


def test_ideal_speedup_grows_with_the_ranks():
    ax = plot.scaling([2, 8], [0.5, 1.5], kind="speedup", simulated=True, ideal=True)
    assert_array_equal(ax.lines[1].get_ydata(), [0.5, 2])
    assert (ax.get_ylabel(), legend(ax)) == ("speed-up", ["simulated", "ideal"])


def test_bad_arguments_are_refused(fisher):
    result, _ = fisher
    with pytest.raises(ValueError, match=r"x must have shape \(64,\)"):
        plot.space_time(result, x=[0, 1])
    with pytest.raises(ValueError, match="samples"):
        plot.space_time(result, samples=1)
    with pytest.raises(TypeError, match="Pass field="):
        plot.space_time(result, field=lambda u: object())
    with pytest.raises(ValueError, match=r"\(2,\) and \(1,\)"):
        plot.scaling([1, 2], [1.0])
    with pytest.raises(ValueError, match="values must be positive"):
        plot.scaling([1, 2], [1.0, 0.0])
    with pytest.raises(ValueError, match="kind"):
        plot.scaling([1], [1.0], kind="efficiency")
