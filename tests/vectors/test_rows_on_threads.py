"""Sums of large blocks are the same on any number of threads."""

import threading

import numpy as np
import pytest

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.threads import by_rows

X, Y = np.random.default_rng(0).normal(size=(2, 5001, 100))


@pytest.mark.parametrize("a", [1, -1, 0.3])
def test_sums_on_three_threads(a):
    space = ArraySpace(X[0], "u")
    space.threads = 3
    y = space.zeros(len(X))
    space.accumulate(y, a, X)
    np.testing.assert_array_equal(y, a * X)
    space.assign(y, a, Y)
    np.testing.assert_array_equal(y, a * Y)
    np.testing.assert_array_equal(space.combine((1, X), (a, Y)), X + a * Y)
    assert space.dot(X, Y) == pytest.approx(np.vdot(X, Y), rel=1e-11)


def test_rows_are_shared_out_unless_the_blocks_overlap():
    def look(x, y):
        return len(x), threading.current_thread() is threading.main_thread(), np.geterr()["over"]

    with np.errstate(over="raise"):
        assert by_rows(look, 3, X, Y) == [(1667, False, "raise")] * 3
    assert [count for count, *_ in by_rows(look, 3, X[1:], X[:-1])] == [5000]
