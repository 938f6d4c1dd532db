"""Trying the user's functions before a solve, and their derivatives on its solution."""

from tapebraid._driver.setup import Setup
from tapebraid._grid.trajectory import Trajectory


def before(setup: Setup, *, gradient: bool) -> None:
    for kernel in (setup.model.step(setup.space), setup.model.objective):
        if kernel is not None:
            kernel.bare = kernel.rules.vectorized


def after(setup: Setup, states: Trajectory) -> None:
    pass
