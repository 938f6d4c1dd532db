"""Strategies and assertions for testing your own steps, objectives and methods.

The strategies need Hypothesis; the assertions also work without it.
"""

from tapebraid.testing._functions import assert_adjoint
from tapebraid.testing._methods import assert_method
from tapebraid.testing._strategies import problems, states, time_points

__all__ = ["assert_adjoint", "assert_method", "problems", "states", "time_points"]
