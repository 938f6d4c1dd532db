"""Counts the loops and the stored arrays of typical steps, so that lost fusion shows."""

import tracemalloc

import numpy as np
import pytest
from grids import large_nests, routines

import tapebraid as tb
from benchmarks.grids import steppers
from tapebraid._comm.channel import connect
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.nests.buffers import Assignment
from tapebraid._compiler.nests.fields import LibraryCall
from tapebraid._compiler.nests.regions import cells
from tapebraid._compiler.nests.skewing import phases
from tapebraid._engines.compiled.tracing import Signature, trace
from tapebraid._model.bound import bind

pytest.importorskip("llvmlite")


def large(routine, fields):
    return [x for x in set(fields) if not routine.frames[x.shape].is_small]


def new_buffers(routine, steps=8):
    fresh = Assignment(routine, steps, keeps=False, consumes=True).fresh.values()
    return sum(not getattr(frame, "is_small", True) for frame in fresh)


def calls(routine):
    return [str(x.op) for x in routine.actions if isinstance(x, LibraryCall)]


# For each: the nests forwards and backwards, the buffers that each needs beyond its state, and the
# fields that a step saves.
@pytest.mark.parametrize(
    ("name", "side", "nests", "buffers", "saved"),
    [
        ("seismic", 150, (1, 2), (0, 1), 1),
        ("maxwell", 150, (2, 2), (0, 0), 1),
        ("conduction", 40, (1, 1), (1, 1), 1),
        ("boltzmann", 70, (1, 1), (9, 8), 9),
    ],
)
def test_stencils_are_fused_and_updated_in_place(name, side, nests, buffers, saved):
    both = routines(*getattr(steppers, name)(side, 3))
    assert tuple(len(large_nests(routine)) for routine in both) == nests
    assert tuple(map(new_buffers, both)) == buffers
    assert len(large(both[0], both[0].kept)) == saved
    assert not any(map(calls, both))


def test_the_adjoint_of_a_stencil_only_gathers():
    _, backward = routines(*steppers.seismic(150, 3))
    outputs = [x for nest in large_nests(backward) for x in nest.outputs]
    assert len(outputs) == 4
    assert all(x.access.is_own and x.combine is None for x in outputs)


def test_nearly_all_points_are_computed_without_tests():
    for routine in routines(*steppers.seismic(150, 3)):
        for nest in large_nests(routine):
            rows = sum(high - low for variant, ((low, high), _) in cells(nest, 8) if variant.row)
            assert rows >= 140


def test_only_the_transforms_of_a_spectral_step_are_left_to_numpy():
    forward, backward = routines(*steppers.vorticity(192, 3))
    assert sorted(calls(forward)) == ["irfft[0, 1]"] * 4 + ["rfft[0, 1]"]
    assert sorted(calls(backward)) == ["irfft[0, 1]"] + ["rfft[0, 1]"] * 4


def test_a_flat_state_is_stepped_in_the_shape_of_its_grid():
    n = 130

    def rate(t, y, p):
        u, v = y.reshape(2, n, n)
        spread = sum(np.roll(u, by, axis) for by in (1, -1) for axis in (0, 1)) - 4 * u
        return np.concatenate([(p * spread - u * v).ravel(), (u - v).ravel()])

    problem = tb.Problem(
        lambda y, p, at: y + at.dt * rate(at.t, y, p),
        np.linspace(0, 1, 2 * n * n),
        [0, 0.1, 0.2],
        terminal=lambda y, p, at: y @ y,
    )
    forward, backward = routines(problem, 0.5)
    assert [nest.frame.shape for nest in large_nests(forward)] == [(n, n)]
    assert not calls(forward) + calls(backward)


MIXING = np.array([[0.0, 1, -1], [1, 0.5, 0], [0, 0.25, 1]])


@pytest.mark.parametrize(
    "mixed",
    [
        lambda f: np.tensordot(MIXING, f, 1),
        lambda f: np.dot(MIXING, f.transpose(1, 0, 2)),
        lambda f: np.einsum("ij,jxy->ixy", MIXING, f),
        lambda f: (f.T @ MIXING.T).T,
        lambda f: (MIXING @ f.reshape(3, -1)).reshape(f.shape),
    ],
)
def test_a_small_matrix_that_mixes_components_is_fused(mixed):
    f, k = np.random.default_rng(0).random((3, 90, 70)), np.ones((90, 70))
    problem = tb.Problem(
        lambda f, k, at: k * mixed(f), f, [0, 1], terminal=lambda f, k, at: np.sum(f**2)
    )
    for routine in routines(problem, k):
        assert len(large_nests(routine)) == 1 and not calls(routine)
    np.testing.assert_allclose(tb.solve(problem, k).grad, 2 * np.sum(mixed(f) ** 2, axis=0), 1e-13)


def test_an_assignment_through_a_mask_needs_no_indirect_loads():
    solid = np.random.default_rng(0).random((120, 60)) < 0.2

    def step(f, p, at):
        f = np.stack([np.roll(f[..., i], i - 1, 0) for i in range(3)], axis=-1)
        reflected = f[solid][:, ::-1]
        f += p * (f.mean(axis=-1, keepdims=True) - f)
        f[solid] = reflected
        return f

    problem = tb.Problem(
        step, np.ones((120, 60, 3)), range(3), terminal=lambda f, p, at: np.sum(f**2)
    )
    for routine in routines(problem, 0.5):
        assert not calls(routine)
        assert not any(term.table for nest in large_nests(routine) for term in nest.terms)


@pytest.mark.parametrize(("name", "side"), [("seismic", 400), ("boltzmann", 200)])
@pytest.mark.parametrize("threads", [1, 2])
def test_several_steps_cross_the_grid_between_two_meetings(name, side, threads):
    """The second grid is periodic."""
    for routine in routines(*getattr(steppers, name)(side, 3)):
        tasks = Assignment(routine, 4, keeps=True, consumes=False).tasks
        body, seam = (
            x
            for x in phases(tasks, threads)
            if not x[0].stretches[0].is_whole or len(x[0].fronts) > 1
        )
        assert len(body) == len(seam) == threads
        assert all({x.task.run for x in share.stretches} == {0, 1, 2, 3} for share in body)


@pytest.mark.parametrize("name", ["maxwell", "conduction"])
def test_a_trace_holds_no_table_of_the_grid(name):
    problem, p = getattr(steppers, name)(80 if name == "conduction" else 700, 2)
    with connect(None, "a test") as channel:
        bound = bind(problem, p, channel)
    space = bound.space
    times = bound.timeline.for_steps(range(1), 1, 0)
    signature = Signature(bound.step.direct.rules, space, space, bound.parameters, times, ())
    tracemalloc.start()
    try:
        program = trace(signature).program
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert all(x.op.codes.array.size < 10 for x in program.body if isinstance(x.op, StaticGather))
    # The blank layouts, which are never touched, count for a byte per entry.
    assert peak < 1.5 * space.nbytes
