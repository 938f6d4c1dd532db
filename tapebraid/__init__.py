"""Gradients of long time integrations, parallel in time.

Decorate a time step with `step`, describe the integration as a `Problem`, and `solve` it.
"""

from tapebraid import linalg
from tapebraid._comm.launch import world
from tapebraid._comm.threads import simulate
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import (
    AdjointError,
    BatchError,
    ConvergenceError,
    NonFiniteError,
    TapebraidError,
)
from tapebraid._frameworks import as_jax, as_torch
from tapebraid._grid.block import Block
from tapebraid._grid.grid import Grid
from tapebraid._methods.method import Method
from tapebraid._methods.mgrit import MGRIT
from tapebraid._methods.parareal import Parareal
from tapebraid._methods.sequential import Sequential
from tapebraid._methods.shooting import Shooting
from tapebraid._model.function import objective, step
from tapebraid._model.implicit import fixed_point, root
from tapebraid._model.ode import ode
from tapebraid._model.problem import Problem
from tapebraid._model.transfer import Transfer
from tapebraid._optimize import hessian_vector, least_squares, minimize, time_grid, value_and_grad
from tapebraid._optimize.adaptive.grid import adaptive_grid
from tapebraid._optimize.fit import Experiment, fit
from tapebraid._report import check
from tapebraid._restart import load
from tapebraid._tape.tape import Tape
from tapebraid._vectors.opaque import VectorSpace

__version__ = "0.1.0"

__all__ = [
    "MGRIT",
    "AdjointError",
    "BatchError",
    "Block",
    "ConvergenceError",
    "Experiment",
    "Grid",
    "Method",
    "NonFiniteError",
    "Parareal",
    "Problem",
    "Result",
    "Sequential",
    "Shooting",
    "Tape",
    "TapebraidError",
    "TimePoint",
    "Transfer",
    "VectorSpace",
    "adaptive_grid",
    "as_jax",
    "as_torch",
    "check",
    "fit",
    "fixed_point",
    "hessian_vector",
    "least_squares",
    "linalg",
    "load",
    "minimize",
    "objective",
    "ode",
    "root",
    "simulate",
    "solve",
    "step",
    "time_grid",
    "value_and_grad",
    "world",
]
