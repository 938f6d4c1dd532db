"""A rate in one of SciPy's other forms is refused at once, with the remedy."""

import pytest

import tapebraid as tb


@pytest.mark.parametrize("rate", [lambda t, y: -y, lambda t, y, a, b: a - b * y])
def test_a_rate_takes_its_parameters_together(rate):
    with pytest.raises(TypeError, match=r"three arguments \(t, y, p\)"):
        tb.ode(rate)
