"""Inner solves on NumPy arrays."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from tapebraid._errors import AdjointError, ConvergenceError
from tapebraid._implicit import differences
from tapebraid._implicit.layout import (
    LEAF,
    Layout,
    check_results,
    describe,
    guess_leaves,
    layout_for,
    result_leaves,
    vector_layout,
)
from tapebraid._implicit.newton import newton
from tapebraid._implicit.picard import picard
from tapebraid._implicit.points import BATCH, POINT, Point, splits, weights
from tapebraid._implicit.quick import quick_newton, quick_scalar
from tapebraid._implicit.settings import Outcome, Settings, precision_of
from tapebraid._traced import hides_traced, is_box, is_jax
from tapebraid._vectors.tree import Structure, Tree

MAX_DENSE = 4096
"""The most unknowns of one point for which a dense Jacobian is formed."""

_DOUBLE = np.dtype(float)
_PRECISION = precision_of(_DOUBLE)


class ForeignResultError(AdjointError):
    """The user's function returned a value of autograd or JAX, so it has captured one."""

    def __init__(self, settings: Settings, jax: bool = False) -> None:
        f = settings.letter
        super().__init__(
            f"{settings.name}: {f} uses a traced value that it gets from an object's attribute, "
            "a global or a nonlocal variable, so the derivative through it would be lost. Pass it "
            f"as an argument, alone or in a dict, tuple or list: {settings.name}({f}, x0, u, p)"
        )
        self.jax = jax


class Equation:
    """The user's function on packed vectors."""

    def __init__(
        self, function: Callable[..., Tree], args: Sequence[Any], settings: Settings, layout: Layout
    ) -> None:
        self.function, self.args, self.settings, self.layout = function, args, settings, layout
        self._direct = layout.is_one_real_array and layout.shapes[0] == layout.shape
        self._scalar = layout.is_one_real_array and not layout.shapes[0]

    def __call__(self, x: Any) -> Any:
        # Copies go in and out, since the function may work in place or reuse a buffer.
        layout = self.layout
        if self._direct:
            result = self.function(x.copy(), *self.args)
            if type(result) is np.ndarray and result.dtype is x.dtype and result.shape == x.shape:
                return result.copy()
        elif self._scalar:
            result = self.function(x[0], *self.args)
            if isinstance(result, float):
                return np.array([result], layout.dtype)
        else:
            result = self.function(layout.unpack(x), *self.args)
        results = _arrays(layout.structure, result, self.settings)
        check_results(layout, results, self.settings)
        return layout.pack(results)


def find(
    function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings, k: int | None
) -> Tree:
    """The solution, by the shortest way that suits `x0`."""
    if type(x0) is np.ndarray and x0.ndim == 1 and x0.dtype is _DOUBLE and x0.size and not k:
        result = function(x0.copy(), *args)
        if type(result) is np.ndarray and result.dtype is x0.dtype and result.shape == x0.shape:
            equation = Equation(function, args, settings, vector_layout(x0.size))
            return solve(equation, x0.copy(), result.copy())
    elif isinstance(x0, float) and settings.is_root and not (settings.rtol or settings.atol):
        result = function(x0, *args)
        if type(result) in (float, np.float64):
            x = quick_scalar(_PRECISION, settings, function, args, np.float64(x0), result)
            if x is not None:
                return x
    equation, x, value = prepare(function, x0, args, settings, k)
    return equation.layout.unpack(solve(equation, x, value))


def prepare(
    function: Callable[..., Tree], x0: Tree, args: Sequence[Any], settings: Settings, k: int | None
) -> tuple[Equation, Any, Any]:
    """The equation, its packed guess, and its value there."""
    guesses, structure = guess_leaves(x0, settings)
    result = function(structure.build(map(copy, guesses)), *args)
    results = _arrays(structure, result, settings)
    layout = layout_for(structure, guesses, results, k)
    equation = Equation(function, args, settings, layout)
    check_results(layout, results, settings)
    if layout.shapes == tuple([getattr(leaf, "shape", ()) for leaf in guesses]):
        return equation, layout.pack(guesses), layout.pack(results)
    x = pack_guess(layout, guesses)
    return equation, x, equation(x)


def pack_guess(layout: Layout, guesses: Sequence[Any]) -> Any:
    return layout.pack([np.full(s, leaf) for s, leaf in zip(layout.shapes, guesses, strict=True)])


def solve(equation: Equation, x: Any, value: Any) -> Any:
    """The packed solution, from the guess `x` at which the equation gives `value`."""
    layout, settings = equation.layout, equation.settings
    if settings.is_root and layout.n > MAX_DENSE:
        raise too_large(layout.n)
    if not layout.batch:
        return _solve_point(equation, x, value)
    # The last axis of x may only happen to be as long as the batch. A glance nearly always
    # tells; the full search is kept for when the iteration casts doubt.
    masks = splits(x.shape[1])
    if not _mixes_points(equation, x, value, masks if len(masks) < 5 else masks[1:2]):
        outcome = _iterate(BATCH, equation, x, value)
        converged = outcome.converged.all()
        sure = converged and not outcome.stalled.any()
        if sure and np.array_equal(equation(outcome.x), outcome.value):
            return outcome.solution
        if not _mixes_points(equation, x, value, masks):
            if converged:
                return outcome.solution
            raise _failure(settings, x, value, outcome)
    whole = Equation(equation.function, equation.args, settings, layout.unbatched())
    y = repack(x, layout, whole.layout)
    return repack(solve(whole, y, whole(y)), whole.layout, layout)


def _solve_point(equation: Equation, x: Any, value: Any) -> Any:
    if equation.settings.is_root:
        solution = quick_newton(equation.layout.precision, equation.settings, equation, x, value)
        if solution is not None:
            return solution
    outcome = _iterate(POINT, equation, x, value)
    if not outcome.converged:
        raise _failure(equation.settings, x, value, outcome)
    return outcome.solution


def _iterate(on: Point, equation: Equation, x: Any, value: Any) -> Outcome:
    precision, settings = equation.layout.precision, equation.settings
    if not settings.is_root:
        return picard(on, precision, settings, equation, x, value)
    linearize = partial(differences.linearize, on, precision, settings, equation)
    return newton(on, precision, settings, equation, linearize, x, value)


def repack(packed: Any, old: Layout, new: Layout) -> Any:
    return new.pack([old.leaf(packed, i) for i in range(len(old.shapes))])


def too_large(n: int) -> ValueError:
    return ValueError(
        f"tb.root: x has {n} unknowns for each time point, but the Jacobian is dense, which limits "
        f"them to {MAX_DENSE}. Give tb.fixed_point an iteration that uses tb.linalg.factorize or "
        "tb.linalg.solve_banded"
    )


def _arrays(structure: Structure, result: Tree, settings: Settings) -> list[Any]:
    if structure is LEAF and type(result) is np.ndarray and result.dtype.kind == "f":
        return [result]
    leaves = [result] if is_box(result) else result_leaves(structure, result, settings)
    for i, leaf in enumerate(leaves):
        if is_box(leaf) or is_jax(leaf):
            raise ForeignResultError(settings, jax=is_jax(leaf))
        leaves[i] = np.asarray(leaf)
        if leaves[i].dtype.kind not in "biufc":
            if hides_traced(leaf):
                raise ForeignResultError(settings)
            raise TypeError(
                f"{settings.name}: {settings.letter} returned {describe(leaf)}, but must return "
                "numbers in the structure of x0"
            )
    return leaves


def _mixes_points(equation: Equation, x: Any, value: Any, masks: Sequence[Any]) -> bool:
    """Whether moving the points outside one of the `masks` changes the value at those inside."""
    moved = x + equation.layout.precision.quarter * abs(x + (x == 0)) * weights(x)
    for kept in masks:
        result = equation(np.where(kept, x, moved))
        if ((result != value) & kept & np.isfinite(value)).any():
            return True
    return False


def _failure(settings: Settings, x: Any, value: Any, outcome: Outcome) -> ConvergenceError:
    converged = outcome.converged
    residual = outcome.value if settings.is_root else outcome.value - outcome.x
    f, place = settings.letter, ""
    if x.ndim == 2:
        failed = np.flatnonzero(~converged)
        place = f" at {len(failed)} of the {len(converged)} time points of a batch"
        x, value, residual = x[:, failed[0]], value[:, failed[0]], residual[:, failed[0]]
    if not (np.isfinite(x).all() and np.isfinite(value).all()):
        return ConvergenceError(
            f"{settings.name} cannot start{place}: x0 or {f}(x0) holds NaN or infinity. Check the "
            f"guess, the arguments and the domain of {f}"
        )
    measure = "|f(x)|" if settings.is_root else "|g(x) - x|"
    if np.isfinite(residual).all():
        state = f"{measure} is still {abs(residual).max():.2e} (max_iter={settings.max_iter})"
    else:
        state = "the iterates reached NaN or infinity"
    cause = (
        "There may be no root near x0, or the Jacobian is singular. Improve x0"
        if settings.is_root
        else "g must be a contraction. Use tb.root, which needs none"
    )
    return ConvergenceError(
        f"{settings.name} did not converge{place}: {state}. {cause}; take smaller steps (coarse "
        f"levels take larger ones); raise max_iter; or, if {f} is inexact, set rtol or atol"
    )
