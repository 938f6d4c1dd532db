"""Grid and Block against plain loops, on any number of ranks, and what they refuse."""

import numpy as np
import pytest
from damped import by_hand
from hypothesis import given, settings
from hypothesis import strategies as st

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.scheme import Scheme
from tapebraid._model.bound import bind
from tapebraid.testing import assert_method, problems


@tb.step(vectorized=True)
def wobble(u, p, at):
    return np.sin(u + at.t + at.index) * at.dt + at.level


class Written(tb.Method):
    """A method from a function."""

    def __init__(self, iterate, spacing=4):
        self._iterate, self._spacing = iterate, spacing

    def spacing(self, steps):
        return self._spacing

    def iterate(self, grid, u):
        return self._iterate(grid, u)


def evaluate(operation, steps, spacing, size):
    """{index: state} of ``operation(grid, u)``, where u holds cos(i) at every point i."""

    def on_rank(comm):
        with connect(comm) as channel, channel.together():
            bound = bind(tb.Problem(wobble, 0.0, np.arange(steps + 1) / 8), 0.0, channel)
            scheme, points = Scheme(bound, Written(None, spacing)), range(steps + 1)
            data = bound.space.block(np.cos(scheme.partition.own(points)))
            out = operation(*scheme.open(points, data, recording=False))
            return list(zip(scheme.partition.own(out.points), out._var.data[:, 0], strict=True))

    return dict(pair for pairs in run_ranks(size, on_rank) for pair in pairs)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(["step", "sweep", "fill", "advance"]),
    st.integers(1, 70),
    st.tuples(st.integers(1, 5), st.integers(1, 6)),
    st.integers(1, 3),
    st.builds(
        slice, st.integers(0, 5), st.none() | st.integers(-9, 20), st.sampled_from([1, 2, 3, 17])
    ),
    st.booleans(),
    st.none() | st.integers(0, 9),
)
def test_operations_are_those_of_a_loop(name, steps, layout, factor, part, forced, limit):
    level = range(0, steps + 1, factor)
    points = level[part]
    if not points and name == "sweep":
        return

    def run(i, count):
        """The states from point i on, for at most `count` steps."""
        states = {i: np.cos(i)}
        for k in level[level.index(i) + 1 :][:count]:
            at = tb.TimePoint((k - factor) / 8, factor / 8, k - factor, 1)
            states[k] = wobble(states[k - factor], 0.0, at) + forced * 2 * np.cos(k)
        return states

    length = part.step
    expected = {
        "step": lambda: {k: x for i in points for k, x in run(i, 1).items() if k != i},
        "sweep": lambda: run(points[0], limit),
        "fill": lambda: {k: x for i in points for k, x in run(i, length - 1).items()},
        "advance": lambda: {k: run(k - points.step, length)[k] for k in points[1:]},
    }[name]()

    def operation(grid, u):
        coarse = grid.coarsen(factor)
        options = {"steps": limit} if name == "sweep" else {}
        return getattr(coarse, name)(u.at(level)[part], 2 * u if forced else None, **options)

    assert evaluate(operation, steps, *layout) == pytest.approx(expected, rel=1e-12, abs=1e-14)


@settings(max_examples=60)
@given(st.integers(1, 20), st.integers(1, 4), st.integers(1, 4), st.integers(1, 5))
def test_merging_undoes_slicing(steps, stride, cut, size):
    def operation(grid, u):
        head, *strands = u[:cut], *(u[cut + i :: stride] * (i + 1) for i in range(stride))
        return strands[-1].merge(head, *strands[:-1])

    expected = {i: np.cos(i) * (1 if i < cut else (i - cut) % stride + 1) for i in range(steps + 1)}
    assert evaluate(operation, steps, 2, size) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("code", "points"),
    [
        ("grid.coarsen(4).sweep(u)", [0, 4, 8]),
        ("grid.coarsen(4).step(u)", [4, 8]),
        ("u[:1].merge(grid.measure(u))", [0, 4, 8]),
        ("grid.step(u)", [1, 5, 9]),
        ("grid.fill(u)", range(11)),
        ("grid.fill(u[:2])", range(8)),
        ("grid.sweep(u[1:], steps=2)", [4, 5, 6]),
    ],
)
def test_the_points_of_results(code, points):
    found = evaluate(lambda grid, u: eval(code, {"grid": grid, "u": u[::4]}), 10, 4, 2)
    assert list(found) == list(points)


def in_place(grid, u):
    coarse = grid.coarsen(4)
    defect, v = grid.measure(u), coarse.restrict(u)
    defect -= coarse.step(u)
    v *= 0
    return coarse.sweep(u, defect)


@pytest.mark.slow
@settings(max_examples=3)
@given(problems())
def test_in_place_operators_change_no_other_block(case):
    assert_method(Written(in_place), *case)


@pytest.mark.slow
@settings(max_examples=6)
@given(problems().map(by_hand), st.integers(1, 5))
def test_a_method_need_not_measure(case, spacing):
    assert_method(Written(lambda grid, u: u[:1].merge(grid.advance(u)), spacing), *case)


def test_a_lone_c_point_is_measured_whatever_made_it():
    def iterate(grid, u):
        grid.measure(grid.fill(u)[:1])
        return u

    problem = tb.Problem(wobble, 1.0, range(4))
    expected = tb.solve(problem, 0.0, tb.Sequential()).final
    assert tb.solve(problem, 0.0, Written(iterate)).final == expected


HALF = tb.Transfer(lambda u, level: u[:1], lambda u, level: np.repeat(u, 2))
MISUSE = [
    (TypeError, "must return a block at the C-points", ["grid.measure(u)", "None"]),
    (ValueError, "once in an iteration", ["grid.measure(u) + grid.measure(u)"]),
    (ValueError, "once in an iteration", ["grid.measure(u[1:])", "grid.coarsen(4).measure(u)"]),
    (ValueError, "different points", ["u + u[1:]", "u[:-1] - u[1:]"]),
    (TypeError, "Expected a block", ["u + 1", "u.merge(1)"]),
    (TypeError, "another recorded value", ["u * u"]),
    (TypeError, "NumPy", ["np.sum(u)"]),
    (TypeError, "with a slice", ["u[0]"]),
    (ValueError, "increasing range", ["u[::-1]", "u.at([0, 4])"]),
    (ValueError, "has no states", ["u.at(range(3))", "grid.step(u, u)", "grid.sweep(u, u)"]),
    (ValueError, "cannot be merged", ["u.merge(u)", "u[:2].merge(u[3:])", "u[:1].merge(u[:1])"]),
    (ValueError, "does not lie on level 1", ["grid.coarsen(3).step(u)"]),
    (ValueError, "empty", ["grid.sweep(u[:0])"]),
    (ValueError, "at least", ["grid.coarsen(0)", "grid.sweep(u, steps=-1)"]),
    (TypeError, "whole number", ["grid.coarsen(2.0)"]),
    (TypeError, "must be a tb.Transfer", ["grid.coarsen(4, len)"]),
    (TypeError, "works on blocks", ["grid.step(np.ones(2))"]),
    (TypeError, "grid.step", ["same(u, 0.0, tb.TimePoint(0, 1))"]),
    (ValueError, "restrict or prolong", ["small.step(u)", "small.prolong(u)"]),
    (ValueError, "restrict or prolong", ["u + small.restrict(u)", "small.restrict(u)"]),
]


@tb.step
def same(u, p, at):
    return u


def solve_with(iterate):
    tb.solve(tb.Problem(same, np.ones(2), range(17)), 0.0, Written(iterate), guess=np.zeros(2))


@pytest.mark.parametrize(
    ("error", "message", "code"),
    [pytest.param(e, m, code, id=code) for e, m, codes in MISUSE for code in codes],
)
def test_misuse_is_refused(error, message, code):
    def iterate(grid, u):
        return eval(code, globals() | {"grid": grid, "u": u, "small": grid.coarsen(4, HALF)})

    with pytest.raises(error, match=message):
        solve_with(iterate)


def test_a_block_cannot_be_kept_for_the_next_iteration():
    kept = []

    def iterate(grid, u):
        kept.append(u)
        return 0.5 * (u + kept[0])

    with pytest.raises(ValueError, match="the iteration, that made it"):
        solve_with(iterate)
