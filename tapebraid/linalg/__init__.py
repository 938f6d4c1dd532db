"""Matrix products and linear solves that a time step can be differentiated through."""

from tapebraid.linalg._banded import solve_banded
from tapebraid.linalg._constant import factorize, matvec
from tapebraid.linalg._exponential import expm
from tapebraid.linalg._sparse import sparse

__all__ = ["expm", "factorize", "matvec", "solve_banded", "sparse"]
