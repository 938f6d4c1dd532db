"""Records the iterations that solve an equation, and the linear solves for its derivatives.

Newton's method and the others are written once, in `_numerics`, over an abstract `Point`. Here they
are run on symbolic values, so that their loops become loops of the IR and can be compiled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import node_of
from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives import linear_algebra
from tapebraid._compiler.primitives.elementwise import cast, detach
from tapebraid._compiler.primitives.loops import loop
from tapebraid._compiler.transforms.derivatives import Linearized, recorded
from tapebraid._numerics.linear import DIRECT, solve_by_iteration, solve_dense, solve_plain
from tapebraid._numerics.newton import invert, newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.points import Function, Point, State, eliminate
from tapebraid._numerics.settings import Precision, Settings


class _SymbolicPoint(Point):
    """Turns the branches and loops of an iteration into `Loop` operations."""

    xp = XP

    def when(self, condition: Any, compute: Callable[[], State], default: Any) -> Any:
        """A branch is a loop that runs once if `condition` holds, and otherwise not at all."""
        return loop(lambda _: (False, *compute()), (condition, *default), whole=True)[1:]  # type: ignore[misc]

    def repeat(self, active: Function, body: Callable[[Any], Any], state: Any) -> Any:
        def advance(old: Any) -> Any:
            new = body(old[1:])
            return active(new), *new

        return loop(advance, (active(state), *state))[1:]

    def apply(self, matrix: Any, vector: Any) -> Any:
        return matrix @ vector

    def invert(self, matrix: Any) -> Any:
        return eliminate(XP, matrix) if len(matrix) <= 3 else linear_algebra.invert(matrix)


POINT = _SymbolicPoint()

_MOST_UNROLLED = 1500
"""The most operations in a Jacobian that is written out. A larger one is made in a loop."""


def replayed(program: Program, *values: Array) -> Array:
    """Record a program with one output on these `values`."""
    return recorded(program.replay(list(map(node_of, values)))[0])


def iterated(
    program: Program, given: Sequence[Array], start: Array, precision: Precision, settings: Settings
) -> Array:
    """Record the search for a root or a fixed point of ``program(x, *given)``, from `start`.

    If it does not converge, the trace reports a fault.
    """

    def f(x: Array) -> Array:
        return replayed(program, x, *given)

    def linearize(x: Array, r: Array) -> Any:
        return invert(POINT, jacobian(program, [x, *given]), x, r)

    start = detach(start)
    if settings.is_root:
        outcome = newton(POINT, precision, settings, f, linearize, start, f(start))
    else:
        outcome = picard(POINT, precision, settings, f, start, f(start))
    require(outcome.converged)
    return outcome.solution


def jacobian(program: Program, values: Sequence[Array]) -> Array:
    """The Jacobian of a program's one output in its first input. Both must be vectors."""
    linear, x = Linearized(program, values, [0]), values[0]
    n = len(x)
    if n * len(program.body) <= _MOST_UNROLLED and n <= 16:
        return XP.stack([linear.jvp(unit)[0] for unit in np.eye(n, dtype=x.dtype)], axis=1)

    def add_column(state: Sequence[Array]) -> Sequence[Array]:
        _, j, rows = state
        unit = np.arange(n) == j
        return j + 1 < n, j + 1, np.where(unit[:, None], linear.jvp(cast(unit, x.dtype))[0], rows)

    return loop(add_column, (True, 0, np.zeros((n, n), x.dtype)))[2].T


@dataclass(frozen=True)
class JacobianInverse:
    """The `ApplyInverse` for a root or a fixed point of `program`. Its aids are the program's
    inputs.

    A symbolic trace forms the Jacobian for a root, and for a small fixed point. Otherwise the
    system is solved from products with the Jacobian.
    """

    program: Program
    precision: Precision
    settings: Settings
    linearized: type[Linearized] = Linearized

    def __call__(self, b: Array, transposed: bool, *values: Array) -> Array:
        precision, settings, n = self.precision, self.settings, len(b)
        if current.get().symbolic and (settings.is_root or n <= DIRECT):
            matrix = jacobian(self.program, values)
            matrix = matrix if settings.is_root else matrix - np.eye(n, dtype=b.dtype)
            matrix = matrix.T if transposed else matrix
            return solve_dense(POINT, precision, settings, matrix, -b)[0]
        linear = self.linearized(self.program, values, [0])

        def product(w: Array) -> Array:
            return (linear.vjp if transposed else linear.jvp)(w)[0]

        if not current.get().symbolic:
            return solve_plain(precision, settings, product, b, transposed)
        limit = max(settings.max_iter, 10000)
        w, converged = solve_by_iteration(
            POINT, precision, settings, product, b, limit, not transposed
        )
        return np.where(converged, w, np.nan)
