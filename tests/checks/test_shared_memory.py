"""An objective cannot take values from the step on the side."""

import numpy as np
import pytest

import tapebraid as tb

T = np.linspace(0, 1, 101)


class Tank:
    def __init__(self):
        self.flux, self.fluxes = 0.0, np.zeros(2)

    def step(self, u, p, at):
        self.flux = p * u[0]
        self.fluxes[:] = p * u
        return u - at.dt * self.fluxes

    def by_attribute(self, u, p, at):
        return self.flux

    def by_array(self, u, p, at):
        return self.fluxes[0]

    def in_the_same_scratch(self, u, p, at):
        self.fluxes[:] = p * u
        return self.fluxes[0]


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("role", ["objective", "terminal"])
@pytest.mark.parametrize("name", ["by_attribute", "by_array"])
def test_what_the_step_leaves_behind_is_refused(name, role, compile):
    tank = Tank()
    step = tb.step(compile=compile)(tank.step)
    problem = tb.Problem(step, np.ones(2), T, **{role: getattr(tank, name)})
    for _ in range(2):
        with pytest.raises(ValueError, match="reads something that .* leaves behind"):
            tb.solve(problem, 0.5)


def test_scratch_may_be_shared():
    tank = Tank()
    result = tb.solve(tb.Problem(tank.step, np.ones(2), T, terminal=tank.in_the_same_scratch), 0.5)
    assert result.grad == pytest.approx(0.995**100 - 0.5 * 0.995**99, rel=1e-12)
