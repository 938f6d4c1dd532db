"""Ordinary differential equations: steps from a right-hand side, and grids from a tolerance."""

from tapebraid._ode.grid import adaptive_grid
from tapebraid._ode.step import ode

__all__ = ["adaptive_grid", "ode"]
