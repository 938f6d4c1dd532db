"""The random grid programs that other tests trust: their complex step, against differences."""

import pytest
import stencils


@pytest.mark.parametrize("seed", range(40))
def test_the_slope_is_that_of_the_run(seed):
    stencil = stencils.draw(seed, 9)
    dp, du0 = stencil.direction(seed)

    def moved(h):
        other = stencils.Stencil(stencil.source)
        other.p = stencils._map(lambda x, d: x + h * d, other.p, dp)
        other.u0 = stencils._map(lambda x, d: x + h * d, other.u0, du0)
        return other.run()[0]

    difference = (moved(1e-7) - moved(-1e-7)) / 2e-7
    assert stencil.slope(dp, du0) == pytest.approx(difference, rel=1e-5, abs=1e-5)
