"""The action that takes whole chains of traced steps, in random programs of grid operations.

The answer comes from one rank that records each step by itself, with hand-written derivatives.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import pytest
from damped import by_hand, example
from engines import engine
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import tapebraid as tb
from tapebraid._checks.directions import minus, norm
from tapebraid._comm.threads import run_ranks
from tapebraid._engines.chains import Bars
from tapebraid._engines.compiled import chains, tiling
from tapebraid._grid.chain import Chain
from tapebraid._model.bound import BoundProblem
from tapebraid._model.inputs import Inputs
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.tree import tree_map
from tapebraid.testing import _methods, assert_method, problems

pytestmark = pytest.mark.slow

OPERATIONS = ["advance", "fill", "sweep", "coarse sweep", "coarse advance", "step"]


@dataclass(frozen=True)
class Program(tb.Method):
    """No method that converges: each operation's result is mixed into the iterate."""

    gap: int
    code: tuple

    def spacing(self, steps):
        return self.gap

    def iterate(self, grid, u):
        coarse, fine = grid.coarsen(self.gap), grid.fill(u)
        for operation, forced in self.code:
            g, coarse_g = (0.3 * fine, 0.3 * u) if forced else (None, None)
            match operation:
                case "advance":
                    new = grid.advance(u, g)
                case "fill":
                    fine = grid.fill(u, g) - 0.5 * fine
                    new = grid.step(fine).at(u.points[1:])
                case "sweep":
                    new = grid.sweep(u, g).at(u.points)
                case "coarse sweep":
                    new = coarse.sweep(u, coarse_g)
                case "coarse advance":
                    new = coarse.advance(u[::2], coarse_g).merge(u[1::2])
                case "step":
                    new = coarse.step(u, coarse_g)
            u = u[:1].merge(new.at(u.points[1:]) - 0.4 * u[1:])
        return u[:1].merge(grid.measure(u) + 0.2 * u[1:])


EVERYTHING = tuple((operation, forced) for operation in OPERATIONS for forced in (True, False))


def check(program, case, ranks, threads=1, cut=False, seed=0):
    """With `cut`, chains go in many tiles and windows, and the adjoint recomputes them."""
    problem = case[0]
    space = ArraySpace(problem.u0, "u0")
    count = len(problem.t[:: program.gap])
    u = space.jitter(space.block([problem.u0] * count), np.arange(count) + seed, 0.5)
    value, expected = _methods._iterate(program, *by_hand(case), u, seed, None)
    with ExitStack() as stack:
        patch = lambda *args, **kw: stack.enter_context(mock.patch.object(*args, **kw))  # noqa: E731
        patch(_methods, "bind", lambda *given: BoundProblem(Inputs(*given[:2]), given[2], threads))
        transposes = patch(Chain, "transpose", autospec=True, side_effect=Chain.transpose)
        if cut:
            sizes = {"_WINDOW_BYTES": 2**11, "_TILE_BYTES": 2**11, "_KEPT_BYTES": 0}
            for name, small in (sizes | {"_BATCH_STEPS": 2, "_BATCH_CHAINS": 2}).items():
                patch(tiling, name, small)
            patch(chains, "tiling", tiling.tiling.__wrapped__)
        ours, found = run_ranks(ranks, partial(_methods._iterate, program, *case, u, seed))[0]
    assert transposes.called
    allowed = 1e-12 if space.eps < 1e-12 else 100 * space.eps
    terms = zip([*found.jx, *found.x], [*found.y, *found.jty], strict=True)
    assert found.gap <= allowed * sum(norm(*a) * norm(*b) for a, b in terms), "the identity"
    pairs = {"values": (ours, value), "Jx": (found.jx, expected.jx)}
    for name, (a, b) in (pairs | {"Jᵀy": (found.jty, expected.jty)}).items():
        error = sum(norm(s, minus(s, x, y)) for (s, x), (_, y) in zip(a, b, strict=True))
        assert error <= allowed * sum(norm(*part) for part in b), name


def single(case):
    problem, p = case
    problem.u0 = tree_map(np.float32, problem.u0)
    return problem, p


CASES = {
    "uneven grid, per step": lambda n: example(n),
    "complex, periodic": lambda n: example(n, "complex", uniform=True, periodic=True),
    "nested, vectorized": lambda n: example(n, "nested", vectorized=True, per_step=False),
    "float32": lambda n: single(example(n, uniform=True, per_step=False)),
}


@pytest.mark.parametrize("name", ["llvm", "numpy"])
@pytest.mark.parametrize("case", CASES)
def test_each_operation(case, name):
    with engine(name):
        check(Program(3, EVERYTHING), CASES[case](23), ranks=1)
        # With more ranks than intervals, each interval lies on several.
        check(Program(6, EVERYTHING), CASES[case](14), ranks=4)


@pytest.mark.parametrize("name", ["llvm", "numpy"])
@pytest.mark.parametrize(("ranks", "threads"), [(1, 1), (1, 2), (2, 2)])
def test_many_tiles_and_windows(ranks, threads, name):
    code = ("advance", True), ("fill", True), ("sweep", True)
    with engine(name):
        check(Program(5, code), example(203), ranks, threads, cut=True)


def test_a_long_chain_saves_its_last_windows_and_recomputes_the_others(monkeypatch):
    pytest.importorskip("llvmlite")
    monkeypatch.setattr(chains, "tiling", tiling.tiling.__wrapped__)
    monkeypatch.setattr(tiling, "_WINDOW_BYTES", 2**9)
    case, sizes = example(1003, per_step=False), []
    expected = tb.solve(*by_hand(case), tb.Sequential())
    for limit in (0, 2**12, 2**26):
        monkeypatch.setattr(tiling, "_KEPT_BYTES", limit)
        result = tb.solve(*case, tb.Sequential())
        np.testing.assert_allclose(result.grad_u0, expected.grad_u0, rtol=1e-12)
        sizes.append(result.stats.tape_bytes)
    none, some, everything = sizes
    assert some - none == pytest.approx(2**12, rel=0.3)  # in whole windows, each with its ends
    assert everything > 2 * some


def test_nothing_counts_as_saved_unless_a_window_fits():
    sizes = {"steps": 1000, "lanes": 4, "size": 20, "saved": 2, "cost": 100, "tables": 0}
    assert tiling.tiling(chains=1000, **sizes).kept >= 1000
    assert tiling.tiling(chains=10_000, **sizes).kept == 0


@settings(max_examples=40, phases=[Phase.generate])
@given(
    st.integers(2, 7),
    st.lists(st.tuples(st.sampled_from(OPERATIONS), st.booleans()), min_size=1, max_size=4),
    st.sampled_from(list(CASES)),
    st.integers(2, 30),
    st.integers(1, 5),
    st.integers(1, 2),
    st.booleans(),
    st.integers(0, 99),
)
def test_random_programs(gap, code, case, steps, ranks, threads, cut, seed):
    check(Program(gap, tuple(code)), CASES[case](steps), ranks, threads, cut, seed)


@pytest.mark.parametrize("rule", ["vjp", "jvp"])
@pytest.mark.parametrize("argument", [0, 1, 2])
def test_a_flipped_sign_is_found(rule, argument):
    """Backwards, in the bar of the objective, the states or the ends; forwards in du, dg or dp."""
    right = getattr(chains.TracedChains, rule)

    def wrong(self, *args):
        given = args[0] if rule == "vjp" else args
        flipped = [-x if i == argument and x is not None else x for i, x in enumerate(given)]
        return right(self, Bars(*flipped)) if rule == "vjp" else right(self, *flipped)

    with (
        mock.patch.object(chains.TracedChains, rule, wrong),
        pytest.raises(AssertionError, match="the identity"),
    ):
        check(Program(3, EVERYTHING[:4]), example(11), ranks=1)


METHODS = (
    st.builds(tb.MGRIT, st.integers(2, 3), st.integers(2, 4), st.sampled_from(["F", "FCF"]))
    | st.builds(tb.Parareal, st.integers(1, 6))
    | st.builds(tb.Sequential, st.none() | st.integers(1, 3))
)


@settings(max_examples=10, phases=[Phase.generate])
@given(METHODS, problems(16) | problems(8, periodic=True), st.integers(2, 5))
def test_methods_on_traced_problems(method, case, ranks):
    with engine("numpy"):
        assert_method(method, *case, ranks=[ranks])


@pytest.mark.parametrize("method", [tb.MGRIT(3, 2), tb.Parareal(2), tb.Sequential(2)], ids=repr)
def test_methods_on_compiled_problems(method):
    assert_method(method, *example(13))
