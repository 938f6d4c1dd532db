"""Random stencil programs, on any number of threads and in any budget."""

import numpy as np
import pytest
import stencils
from grids import as_if_large, step_sweeps
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tapebraid as tb
from tapebraid._comm.channel import connect
from tapebraid._compiler.ir.boxes import LARGE
from tapebraid._compiler.nests.axes import LONGEST_SHORT
from tapebraid._engines.chains import Bars, Keep
from tapebraid._model.bound import BoundProblem
from tapebraid._model.inputs import Inputs

pytest.importorskip("llvmlite")


def leaves(tree):
    if isinstance(tree, dict):
        return [tree[key] for key in sorted(tree)]
    return list(tree) if isinstance(tree, tuple) else [tree]


def inner(a, b):
    return sum(np.sum(x * y) for x, y in zip(leaves(a), leaves(b), strict=True))


def solved(stencil, threads, states):
    memory = states and states * sum(np.asarray(x).nbytes for x in leaves(stencil.u0))
    with step_sweeps() as made:
        result = tb.solve(stencil.problem(), stencil.p, threads=threads, memory=memory)
    assert made and all(sweeps.is_on_grid for sweeps in made)
    assert not [note for note in result.notes if "called" in note or "NumPy" in note]
    return result


def check_against_numpy(stencil, result):
    total, final = stencil.run()
    assert result.objective == pytest.approx(total, rel=1e-11)
    for found, expected in zip(leaves(result.final), leaves(final), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    dp, du0 = stencil.direction(1)
    slope = inner(result.grad, dp) + inner(result.grad_u0, du0)
    assert slope == pytest.approx(stencil.slope(dp, du0), rel=1e-9, abs=1e-11)


def check_adjoint_identity(stencil, threads, states):
    """⟨Jx, y⟩ = ⟨x, Jᵀy⟩, where J takes (u0, p) to the last state and the objective's sum."""
    rng, problem = np.random.default_rng(0), stencil.problem()
    with connect(None, "a test") as channel:
        bound = BoundProblem(Inputs(problem, stencil.p), channel, threads)
        memory, steps = states and states * bound.space.nbytes, bound.timeline.steps
        chain = bound.step.bounded_chain(bound.once, steps, bound.p, bound.objective, memory)
        du, dp, end_bar = (rng.normal(size=x.shape) for x in (bound.u0, bound.p, bound.u0))
        end_dot, u_bar, p_bar = (np.zeros_like(x) for x in (du, du, dp))
        chain.forward(bound.u0, None, None, np.empty_like(du), Keep.DERIVATIVES)
        chain.vjp(Bars(0.7, None, end_bar, (u_bar, False), None, p_bar))
        total_dot = chain.jvp(du, None, dp, None, end_dot)
    scale = np.linalg.norm(end_dot) * np.linalg.norm(end_bar) + abs(total_dot)
    pushed, pulled = (
        np.vdot(end_dot, end_bar) + 0.7 * total_dot,
        np.vdot(du, u_bar) + np.vdot(dp, p_bar),
    )
    assert abs(pushed - pulled) <= 1e-12 * scale


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@example(seed=1080, side=33, threads=1, states=None)
@example(seed=2089, side=80, threads=2, states=2)
@given(
    seed=st.integers(0, 10**6),
    side=st.sampled_from([17, 26, 45, 71]),
    threads=st.integers(1, 5),
    states=st.sampled_from([None, 1, 2, 5]),
)
def test_a_random_program_agrees_with_numpy_and_with_its_tangent(seed, side, threads, states):
    stencil = stencils.draw(seed, side)
    with as_if_large():
        check_against_numpy(stencil, solved(stencil, threads, states))
        check_adjoint_identity(stencil, threads, states)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_no_bit_depends_on_the_threads_or_the_budget(seed):
    """Half of these grids are large in earnest."""
    stencil = stencils.draw(seed, 90 if seed % 2 else 190)
    with as_if_large() if seed % 2 else as_if_large(LARGE, LONGEST_SHORT):
        first, *others = (solved(stencil, *x) for x in [(1, None), (2, 1), (3, 4), (7, None)])
    check_against_numpy(stencil, first)
    for other in others:
        assert other.objective == first.objective
        for name in ("final", "grad", "grad_u0"):
            np.testing.assert_equal(leaves(getattr(other, name)), leaves(getattr(first, name)))
