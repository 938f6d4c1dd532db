"""What a method says of itself: its candidates, its cost and its levels."""

from dataclasses import dataclass

import loops
import numpy as np
import pytest

import tapebraid as tb
from tapebraid import models
from tapebraid._comm.threads import run_ranks
from tapebraid.testing import assert_method


@dataclass
class Halving(tb.Method):
    """Parareal that halves its slices when it fails, and then turns to `last`."""

    length: int
    last: tb.Method

    def spacing(self, steps):
        return self.length

    def iterate(self, grid, u):
        coarse = grid.coarsen(self.length)
        return coarse.sweep(u, grid.measure(u) - coarse.step(u))

    def candidates(self, steps):
        return [self, Halving(self.length // 2, self.last), self.last]


def limited_to(longest):
    def step(u, p, at):
        if at.dt > longest:
            raise RuntimeError("the step is too long")
        return u / (1 + p * at.dt)

    return tb.Problem(step, 1.0, np.linspace(0, 4, 257), lambda u, p, at: at.dt * u**2)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("longest", "last", "chosen", "failures"),
    [
        (1.0, tb.Sequential(), Halving(16, tb.Sequential()), 0),
        (0.2, tb.Sequential(), Halving(8, tb.Sequential()), 1),
        (0.1, tb.Sequential(), tb.Sequential(), 2),
        (0.1, tb.MGRIT(), tb.MGRIT(2), 3),
    ],
)
def test_own_method_backs_off_after_an_error(longest, last, chosen, failures, ranks):
    problem = limited_to(longest)
    result = run_ranks(ranks, lambda comm: tb.solve(problem, 1.0, Halving(16, last), comm=comm))[0]
    assert result.method == chosen
    assert sum("the step is too long" in note for note in result.notes) == failures
    assert result.grad == pytest.approx(loops.sequential(problem, 1.0)[1], rel=1e-8)


def test_own_method_backs_off_when_it_is_slow():
    class Jacobi(tb.Method):
        def spacing(self, steps):
            return 4

        def iterate(self, grid, u):
            return u[:1].merge(grid.measure(u))

        def candidates(self, steps):
            return [self, tb.Sequential()]

    problem = models.van_der_pol(512)
    result = tb.solve(problem, 0.8, Jacobi())
    assert "from Jacobi() to sequential stepping, because the state converges" in result.notes[1]
    assert result.grad == pytest.approx(loops.sequential(problem, 0.8)[1], rel=1e-12)


def test_a_guess_skips_the_candidates_that_failed_for_it():
    problem, method = limited_to(0.2), Halving(16, tb.Sequential())
    again = tb.solve(problem, 1.1, method, guess=tb.solve(problem, 1.0, method))
    assert again.method.length == 8
    assert not any("too long" in note for note in again.notes)


def test_an_error_of_the_last_candidate_is_raised():
    with pytest.raises(RuntimeError, match="too long"):
        tb.solve(limited_to(0.001), 1.0, Halving(16, tb.Sequential()))


@pytest.mark.parametrize("listed", [[], None, tb.Sequential(), [tb.Sequential]], ids=repr)
def test_candidates_must_be_a_list_of_methods(listed):
    method = Halving(16, tb.Sequential())
    method.candidates = lambda steps: listed
    with pytest.raises(TypeError, match="Halving.candidates must return a list"):
        tb.solve(limited_to(1.0), 1.0, method)


def test_every_method_has_levels():
    methods = tb.Sequential(), tb.Parareal(8), tb.MGRIT(), Halving(16, tb.Sequential())
    found = [tb.solve(limited_to(1.0), 1.0, method).method.levels for method in methods]
    assert found == [1, 2, 3, None]


def test_own_dataclass_may_require_levels():
    @dataclass
    class Deep(tb.Method):
        levels: int
        factor: int
        spacing = iterate = None

    assert Deep(3, 4).levels == 3


@pytest.mark.parametrize(
    "method",
    [
        tb.Sequential(),
        tb.Parareal(8),
        tb.MGRIT(1),
        tb.MGRIT(3),
        tb.MGRIT(4, [4, 2, 2], ["F", "FCFCF"], "F"),
        tb.MGRIT(2, coarsest="FCFCF"),
    ],
    ids=repr,
)
def test_cost_counts_the_steps_of_an_iteration(method):
    options = {"gradient": False, "rtol": 0, "max_iter": 1, "strict": False, "guess": 1.0}
    problem = limited_to(1.0)
    assert method.cost(256) == sum(tb.solve(problem, 1.0, method, **options).stats.steps)


def test_cost_shares_out_all_but_the_sweep():
    assert tb.Sequential().cost(1000, 50) == 1000
    assert tb.Parareal(10).cost(1000, 5) == 2 * 100 + 2 + 10
    assert tb.MGRIT(2, 10).cost(1000, 100) == 2 * 10 + 1 + 100


@pytest.mark.parametrize(
    "method",
    [
        tb.MGRIT(3, 2, ["F", "FCFCF"], "F", [0.9, 1.2]),
        tb.MGRIT(2, [2, 3], weight=[1.0, 0.9], coarsest="FCF"),
        tb.MGRIT(3, 3, coarsest="FCFCF", nested=True),
    ],
    ids=repr,
)
def test_options_for_each_level_keep_the_gradient_on_several_ranks(method):
    problem = limited_to(9.0)
    assert_method(method, tb.Problem(problem.step, 1.0, problem.t[:24], problem.objective), 1.0)


@pytest.mark.parametrize(
    "options",
    [{"relaxation": []}, {"relaxation": ["F", "C"]}, {"weight": [1, 0]}, {"coarsest": True}],
    ids=repr,
)
def test_bad_options_for_each_level_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tb.MGRIT(**options)


def test_a_subclass_of_mgrit_keeps_the_candidates_that_it_lists():
    class Shallow(tb.MGRIT):
        def __init__(self):
            super().__init__()

        def candidates(self, steps):
            return [tb.MGRIT(2), tb.Sequential()]

    problem = tb.Problem(lambda u, p, at: u - at.dt * p * u, 1.0, np.linspace(0, 32, 1025))
    assert tb.solve(problem, 60.0, Shallow()).method == tb.Sequential()
