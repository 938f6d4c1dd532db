"""Matrix products and linear solves that a time step can be differentiated through."""

from tapebraid.linalg._banded import solve_banded
from tapebraid.linalg._constant import factorize, matvec

__all__ = ["factorize", "matvec", "solve_banded"]
