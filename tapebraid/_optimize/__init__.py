"""From gradients to answers: optimisers, and the objective that fits measurements."""

from tapebraid._optimize.gradient import value_and_grad
from tapebraid._optimize.hessian import hessian_vector
from tapebraid._optimize.least_squares import least_squares
from tapebraid._optimize.minimize import minimize
from tapebraid._optimize.time_grid import time_grid

__all__ = ["hessian_vector", "least_squares", "minimize", "time_grid", "value_and_grad"]
