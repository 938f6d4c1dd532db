"""Chains of slices and assignments on large arrays, against NumPy on the same numbers."""

import numpy as np
from grids import as_if_large
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.lib.stride_tricks import sliding_window_view

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import node_of, traced
from tapebraid._compiler.ir.core import placeholder
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.transforms.derivatives import or_zeros, recorded, vjp
from tapebraid._engines import compiled  # noqa: F401  It fills the table of NumPy's functions.


@st.composite
def keys(draw, shape):
    """Slices and integers, of which one may be replaced by a list."""
    key = draw(hnp.basic_indices(shape, min_dims=1, allow_newaxis=True))
    key = list(key) if isinstance(key, tuple) else [key]
    plain = [i for i, part in enumerate(key) if part is not None and part is not ...]
    if plain and draw(st.booleans()):
        size = min(shape)
        key[draw(st.sampled_from(plain))] = draw(
            st.lists(st.integers(0, size - 1), min_size=1, unique=True)
        )
    return tuple(key)


@st.composite
def moves(draw, shape):
    """A function (xp, x) that moves the entries of an array of this shape."""
    rank = len(shape)
    key, axis, by = draw(keys(shape)), draw(st.integers(-rank, rank - 1)), draw(st.integers(-9, 9))
    order, mode = (
        draw(st.permutations(range(rank))),
        draw(st.sampled_from(["constant", "edge", "wrap", "reflect"])),
    )

    def assigned(xp, x):
        x[key] = 2 * xp.flip(x[key])
        x[key] += x[(0,) * rank]
        return x

    return draw(
        st.sampled_from(
            [
                assigned,
                assigned,
                lambda xp, x: x[key],
                lambda xp, x: x[key],
                lambda xp, x: x.transpose(order),
                lambda xp, x: x.reshape(shape[::-1]),
                lambda xp, x: xp.roll(x, by, axis),
                lambda xp, x: xp.roll(x, by),
                lambda xp, x: xp.pad(x, (abs(by) % 3, 1), mode),
                lambda xp, x: xp.concatenate([x, xp.flip(x, axis)], axis),
                lambda xp, x: xp.stack([x, -x], axis),
                lambda xp, x: xp.broadcast_to(x, (2, *shape)).copy(),
                lambda xp, x: sliding_window_view(x, min(2, shape[axis]), axis).copy(),
            ]
        )
    )


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.data(), hnp.array_shapes(min_side=2, max_side=9), st.sampled_from([4, 30]))
def test_moves_and_their_transposes(data, shape, large):
    rng, chain = np.random.default_rng(0), []
    start = rng.normal(size=shape)
    expected = start.copy()
    while len(chain) < 4 and 0 < expected.size < 3000 and 0 < expected.ndim < 5:
        chain.append(data.draw(moves(expected.shape)))
        expected = chain[-1](np, expected)
    with as_if_large(large), Recording(symbolic=True):
        x, bar = placeholder(shape, float), placeholder(expected.shape, float)
        result = traced(x)
        for move in chain:
            result = move(XP, result)
        result = node_of(result)
        [x_bar] = or_zeros(vjp([x], [result], [traced(bar)], recorded), [x])
        program = extract_program([x, bar], [result, node_of(x_bar)], since=0)[0]
    seed = rng.normal(size=expected.shape)
    found, pulled = (y[..., 0] for y in program.run([start[..., None], seed[..., None]]))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(np.vdot(pulled, start), np.vdot(seed, expected), atol=1e-10)
