"""Sums of large blocks are the same on any number of threads."""

import threading
import time

import numpy as np
import pytest

from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.threads import by_rows, spread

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


def test_the_gap_between_blocks_is_summed_in_pieces():
    space = ArraySpace(X[0], "u")
    space.threads = 2
    assert space.gap(X, Y) == pytest.approx(np.vdot(X - Y, X - Y), rel=1e-12)
    assert space.gap(X, Y, X) == pytest.approx(np.vdot(X - Y, X), rel=1e-12)


def test_rows_are_shared_out_unless_the_blocks_overlap():
    all_at_work = threading.Barrier(3, timeout=60)

    def look(x, y):
        all_at_work.wait()
        return len(x), np.geterr()["over"]

    with np.errstate(over="raise"):
        assert by_rows(look, 3, X, Y) == [(1667, "raise")] * 3
    assert by_rows(lambda x, y: len(x), 3, X[1:], X[:-1]) == [5000]


@pytest.mark.parametrize("in_caller", [False, True])
def test_an_error_on_any_thread_is_raised_once_all_have_stopped(in_caller):
    both_at_work, running = threading.Barrier(2, timeout=60), set()

    def work(i):
        running.add(i)
        try:
            if i < 2:
                both_at_work.wait()
            if (threading.current_thread() is caller) == in_caller:
                raise KeyError(i)
            time.sleep(0.01)
        finally:
            running.remove(i)

    caller = threading.current_thread()
    with pytest.raises(KeyError):
        spread(work, range(50), 2)
    assert not running
