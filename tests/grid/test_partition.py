"""Every time point has one owner, and each rank knows which."""

from hypothesis import given
from hypothesis import strategies as st

from tapebraid._grid.partition import Partition


@given(st.integers(1, 200), st.integers(1, 40), st.integers(1, 40), st.integers(1, 9))
def test_the_stretches_cover_the_grid_in_order(steps, spacing, size, group):
    points = range(steps + 1)
    ranks = [Partition(steps, spacing, size, rank).grouped(group) for rank in range(size)]
    owned = [(index, each.rank) for each in ranks for index in each.own(points)]
    assert owned == [(index, ranks[-1].owner(index)) for index in points]
