"""`tb.root`, `tb.fixed_point` and `tb.linalg` on traced values."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import (
    Traced,
    as_array,
    bind,
    is_plain,
    node_of,
    plain,
    require,
    traced,
    values_of,
    wrap,
)
from tapebraid._compiler.frontend.branches import merged
from tapebraid._compiler.frontend.proxies import world
from tapebraid._compiler.ir.graph import Array, Opaque, Untraceable, current
from tapebraid._compiler.ir.program import Program
from tapebraid._compiler.numpy.decompositions import expm
from tapebraid._compiler.numpy.elementwise import cast, complex_of, detach
from tapebraid._compiler.numpy.implicit import implicit, solved, traced_equation
from tapebraid._compiler.numpy.originals import may_fail
from tapebraid._compiler.numpy.products import sparse_times
from tapebraid._compiler.numpy.reductions import Linear
from tapebraid._compiler.numpy.sparse import solve_sparse, sparse_product
from tapebraid._compiler.transforms.derivatives import Linearized, recorded
from tapebraid._compiler.transforms.loops import POINT, XP, loop
from tapebraid._numerics import bands as banded
from tapebraid._numerics import factors as factored
from tapebraid._numerics import lapack
from tapebraid._numerics.bands import Bands
from tapebraid._numerics.batch import batch_size
from tapebraid._numerics.equation import Equation
from tapebraid._numerics.inner import conjugate
from tapebraid._numerics.linear import DIRECT, solve_by_iteration, solve_dense, solve_plain
from tapebraid._numerics.matrices import check_finite, is_sparse, result_dtype
from tapebraid._numerics.newton import invert, newton
from tapebraid._numerics.picard import picard
from tapebraid._numerics.plain import find
from tapebraid._numerics.settings import Precision, Settings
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

_MOST_UNROLLED = 1500
"""Operations in a Jacobian. Beyond that, its columns are made in a loop."""


def solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    with current.get().own_arithmetic():
        return _solve(function, x0, args, settings)


def _solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    if (trace := current.get()).symbolic:
        equation = Equation(merged(function), x0, args, settings, XP)
        layout = equation.layout
        program, given = traced_equation(equation, equation.start)
        x = _iterated(program, list(map(detach, given)), equation.start, layout.precision, settings)
        rtol, atol = trace.tolerance
        trace.tolerance = max(rtol, settings.rtol, layout.precision.noise), max(atol, settings.atol)
    else:

        def on_values(x: Tree) -> Tree:
            return values_of(function(wrap(x), *args) if twin is None else twin[0](x, *twin[1]))

        twin = world.get().on_values((function, args))
        layout, x = find(on_values, values_of(x0), (), settings, batch_size.get())

        def evaluate(x: Array) -> Array:
            return layout.pack(layout.structure.leaves(function(layout.unpack(x), *args)), XP)

        program, given = traced_equation(evaluate, x, x)
    inverse = _Inverse(program, layout.precision, settings)
    # The guess has no derivative, unless J is singular: that must then come to light.
    guess = sum(np.sum(np.real(g)) for g in layout.structure.leaves(x0) if type(g) is Traced)
    nought = cast(guess - guess, x.dtype)
    whole, given_too = traced_equation(lambda y: _replayed(program, y, *given) + nought, x)
    return layout.unpack(wrap(implicit(whole, given_too, x, inverse, [x, *given])))


def _replayed(program: Program, *values: Array) -> Array:
    return recorded(program.replay(list(map(node_of, values)))[0])


def _iterated(
    program: Program, given: Sequence[Array], start: Array, precision: Precision, settings: Settings
) -> Array:
    def f(x: Array) -> Array:
        return _replayed(program, x, *given)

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
    """The derivative of a program's one result by its first argument, which are vectors."""
    linear, x = Linearized(program, values, [0]), values[0]
    n = len(x)
    if n * len(program.body) <= _MOST_UNROLLED and n <= 16:
        return XP.stack([linear.push(unit)[0] for unit in np.eye(n, dtype=x.dtype)], axis=1)

    def add_column(state: Sequence[Array]) -> Sequence[Array]:
        _, j, rows = state
        unit = np.arange(n) == j
        return j + 1 < n, j + 1, np.where(unit[:, None], linear.push(cast(unit, x.dtype))[0], rows)

    return loop(add_column, (True, 0, np.zeros((n, n), x.dtype)))[2].T


@dataclass(frozen=True)
class _Inverse:
    program: Program
    precision: Precision
    settings: Settings

    def __call__(self, b: Array, transposed: bool, *values: Array) -> Array:
        precision, settings, n = self.precision, self.settings, len(b)
        if current.get().symbolic and (settings.is_root or n <= DIRECT):
            matrix = jacobian(self.program, values)
            matrix = matrix if settings.is_root else matrix - np.eye(n, dtype=b.dtype)
            return solve_dense(POINT, precision, settings, matrix.T if transposed else matrix, -b)[
                0
            ]
        linear = Linearized(self.program, values, [0])

        def product(w: Array) -> Array:
            return (linear.pull if transposed else linear.push)(w)[0]

        if not current.get().symbolic:
            return solve_plain(precision, settings, product, b, transposed)
        limit = max(settings.max_iter, 10000)
        w, converged = solve_by_iteration(
            POINT, precision, settings, product, b, limit, not transposed
        )
        return np.where(converged, w, np.nan)


def constant(value: Any) -> Any:
    value = plain(as_array(plain(value)))
    return value if is_plain(value) else None


def product(matrix: Any, x: Any, transposed: bool) -> Any:
    matrix, x = plain(matrix), wrap(as_array(x))
    if is_plain(matrix):
        check_finite(matrix)
    matrix = matrix.T if transposed else matrix
    result = sparse_times(matrix, x) if is_sparse(matrix) else matrix @ x
    return cast(result, result_dtype(matrix.dtype, x.dtype))


@dataclass(frozen=True)
class Solution(Linear):
    """A⁻¹b or A⁻ᵀb. The arguments are b, the factors of A, and A itself if it is a narrow band."""

    transposed: bool
    band: tuple[Bands, bool] | None
    """With whether A is diagonally dominant."""
    costly = True

    def evaluate(self, *x: Any) -> Any:
        b = x[0]
        return factored.solution(x[1].item(), b.reshape(len(b), -1), self.transposed).reshape(
            b.shape
        )

    def transpose(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Sequence[Any]:
        op = Solution(not self.transposed, self.band)
        return [np.conjugate(bind(op, [np.conjugate(bar), *x[1:]], bar.shape, bar.dtype))]


def solution(factors: factored.Factors, b: Any, transposed: bool) -> Any:
    b = as_array(b)
    dtype = result_dtype(factors.dtype, b.dtype)
    if b.dtype.kind == "c" and factors.dtype.kind != "c":
        return complex_of(*(solution(factors, part, transposed) for part in (b.real, b.imag)))
    if factors.band is None and factors.inverse is not None:
        return cast((factors.inverse.T if transposed else factors.inverse) @ b, dtype)
    op = Solution(transposed, factors.band and (factors.band[0], factors.band[2]))
    return bind(op, [cast(b, dtype), factors, *(factors.band or ())[1:2]], b.shape, dtype)


@dataclass(frozen=True)
class BandSolve(Opaque):
    """A⁻¹b. Both have a last axis of columns, of which A may have just one."""

    bands: Bands
    costly = True

    def evaluate(self, *x: Any) -> Any:
        ab, b = x
        shape = np.broadcast_shapes(ab.shape[1:], b.shape)
        b = np.broadcast_to(b, shape).reshape(len(b), -1)
        if ab[0, 0].size > 1:
            ab = np.broadcast_to(ab, (len(ab), *shape)).reshape(len(ab), *b.shape)
        return lapack.solve_banded(self.bands, ab if ab.ndim == 3 else ab[..., 0, 0], b).reshape(
            shape
        )


@dataclass(frozen=True)
class _BandInverse:
    bands: Bands

    def __call__(self, b: Array, transposed: bool, ab: Array) -> Array:
        bands = self.bands
        if transposed:
            bands, ab = banded.transpose(XP, bands, np.conjugate(ab))
        return bind(BandSolve(bands), [plain(ab), b], b.shape, b.dtype)


def solve_banded(bands: Bands, ab: Any, b: Any) -> Any:
    ab, b = as_array(ab), as_array(b)
    dtype, is_vector = result_dtype(ab.dtype, b.dtype), ab.ndim == 2 and b.ndim == 1
    working = np.result_type(dtype, float)
    ab, b = cast(ab, working).reshape(*ab.shape[:2], -1), cast(b, working).reshape(len(b), -1)
    b, inverse = np.broadcast_to(b, np.broadcast_shapes(b.shape, ab.shape[1:])), _BandInverse(bands)
    x = solved(
        lambda x: b - banded.multiply(XP, bands, ab, x), inverse(b, False, ab), inverse, [ab]
    )
    return traced(node_of(cast(x[:, 0] if is_vector else x, dtype)))


def _only(function: Callable[..., Any], count: int, *args: Any, **options: Any) -> Any:
    """SciPy's solvers take options that are only hints."""
    hints = {"check_finite", "overwrite_a", "overwrite_b", "overwrite_ab", "use_umfpack"}
    if len(args) != count or options.keys() - hints:
        raise Untraceable("it gives a solver of SciPy options that a trace does not know")
    return function(*args)


def _transform(function: Callable[..., Any], x: Array, *args: Any, **options: Any) -> Array:
    """`overwrite_x` and `workers`, which follow three other options, do not change the result."""
    options = {key: x for key, x in options.items() if key not in ("overwrite_x", "workers")}
    return function(x, *args[:3], **options)


def _solve_banded(*args: Any) -> Array:
    """Unlike that of `tb.linalg`, SciPy's raises an error if the matrix is singular."""
    return may_fail(importlib.import_module("scipy.linalg").solve_banded, solve_banded, *args)


def _spsolve(matrix: Any, b: Array) -> Array:
    x = solution(factored.factor(matrix), b, False)
    return x[:, 0] if x.shape[1:] == (1,) else x


def _lu_solve(factors: Any, b: Array) -> Array:
    lu, pivots = plain(tuple(factors))
    matrix = (np.tril(lu, -1) + np.eye(len(lu))) @ np.triu(lu)
    for i, j in reversed(list(enumerate(pivots))):
        matrix[[i, j]] = matrix[[j, i]]
    return solution(factored.factor(matrix), b, False)


def _superlu_solve(lu: Any, b: Array) -> Array:
    def solver(b: Any, transposed: bool) -> Any:
        return lu.solve(b, "T" if transposed else "N")

    return solution(factored.Factors(lu.shape[0], lu.U.dtype, solver, b"", None, None), b, False)


SCIPY: dict[str, Callable[..., Any]] = {
    "scipy.linalg.solve": partial(_only, np.linalg.solve, 2),
    "scipy.linalg.inv": partial(_only, np.linalg.inv, 1),
    "scipy.linalg.det": partial(_only, np.linalg.det, 1),
    "scipy.linalg.expm": expm,
    "scipy.linalg.norm": np.linalg.norm,
    "scipy.linalg.solve_banded": partial(_only, _solve_banded, 3),
    "scipy.linalg.lu_solve": partial(_only, _lu_solve, 2),
    "scipy.sparse.linalg.spsolve": partial(_only, _spsolve, 2),
    "SuperLU.solve": partial(_only, _superlu_solve, 2),
    **{
        f"scipy.fft.{name}": partial(_transform, getattr(np.fft, name))
        for name in dir(np.fft)
        if "fft" in name and not name.startswith("_")
    },
}
"""By name, since SciPy may be absent: what to do in place of its functions."""
