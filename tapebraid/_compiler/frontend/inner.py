"""`tb.root`, `tb.fixed_point` and `tb.linalg` on traced values.

Those public functions look up the module that has the rules for their arguments. For traced arrays
it is this one, which therefore offers all the names in `__all__`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import XP, with_short_cut
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.array.traced import Traced, is_plain, plain, wrap
from tapebraid._compiler.frontend.branches import merged
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.numpy import solvers
from tapebraid._compiler.numpy.solvers import solve_sparse, sparse_product
from tapebraid._compiler.primitives import linear_algebra
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.transforms.implicit import implicit, traced_equation
from tapebraid._compiler.transforms.iterations import JacobianInverse, iterated, replayed
from tapebraid._numerics.equation import Equation, Layout
from tapebraid._numerics.inner import conjugate
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree

__all__ = [
    "conjugate",
    "constant",
    "expm",
    "product",
    "solution",
    "solve",
    "solve_banded",
    "solve_sparse",
    "sparse_product",
]

EAGER_SOLVE = "inner solve in an eager trace"
"""The key in `FUNCTIONS` of the rule in `eager/roots.py`, which this layer may not import."""

expm = with_short_cut(linear_algebra.expm)
product = with_short_cut(solvers.product)
solution = with_short_cut(solvers.solution)
solve_banded = with_short_cut(solvers.solve_banded)


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    """The root or the fixed point of ``function(x, *args)``, with its implicit derivative.

    A symbolic trace records the iteration as a loop. An eager trace runs it on plain values, and
    then traces the function once, at the solution.
    """
    with (trace := current.get()).internal_arithmetic():
        rule = _recorded if trace.symbolic else FUNCTIONS[EAGER_SOLVE]
        return rule(function, x0, args, settings)


def _recorded(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    trace, equation = current.get(), Equation(merged(function), x0, args, settings, XP)
    layout = equation.layout
    program, given = traced_equation(equation, equation.start)
    x = iterated(program, list(map(detach, given)), equation.start, layout.precision, settings)
    rtol, atol = trace.tolerance
    trace.tolerance = max(rtol, settings.rtol, layout.precision.noise), max(atol, settings.atol)
    inverse, zero = JacobianInverse(program, layout.precision, settings), nought(layout, x0)
    whole, given_too = traced_equation(lambda y: replayed(program, y, *given) + zero, x)
    return layout.unpack(wrap(implicit(whole, given_too, x, inverse, [x, *given])))


def nought(layout: Layout, x0: Tree) -> Array:
    """A zero that depends on the guess `x0`, to be added to the equation.

    The solution does not depend on the guess, unless the Jacobian is singular. This term makes a
    derivative pass solve with the Jacobian whenever the guess is traced, so that a singular one is
    noticed.
    """
    guess = sum(np.sum(np.real(g)) for g in layout.structure.leaves(x0) if type(g) is Traced)
    return cast(guess - guess, layout.dtype)


def constant(value: Any) -> Any:
    """`value` as a NumPy array, or None if it is not a constant."""
    value = plain(as_array(plain(value)))
    return value if is_plain(value) else None
