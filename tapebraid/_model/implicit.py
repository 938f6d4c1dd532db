"""`root` and `fixed_point`: equations inside a step, with implicit derivatives."""

from collections.abc import Callable
from math import inf
from numbers import Integral, Real
from typing import Any

from tapebraid._engines import owners
from tapebraid._numerics.settings import Settings
from tapebraid._vectors.tree import Tree


def root(
    f: Callable[..., Tree],
    x0: Tree,
    *args: Any,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_iter: int = 200,
) -> Tree:
    """Solve ``f(x, *args) = 0`` by Newton's method, with implicit derivatives.

    The Jacobian is dense, so this suits up to a few hundred unknowns for each time point.

    Parameters
    ----------
    f : callable
        Returns the structure and shapes of x.
    x0 : number, array, or dict, tuple or list of these
        The guess. In a vectorized function, the points along its last axis are solved
        independently. A number is broadcast to the shape that `f` returns.
    *args
        Passed on to `f`. The solution is differentiated with respect to the values in them, and
        to those that `f` captures by closure.
    rtol, atol : float
        Stop once the estimated error of each unknown is below ``atol + rtol * abs(x)``. By
        default the iteration goes on to round-off.
    max_iter : int
        The most iterations.

    Returns
    -------
    x
        The solution, in the structure and precision of `x0`.

    Raises
    ------
    ConvergenceError
        If no root is found. Under JAX, x is NaN instead.
    """
    return _solve(f, x0, args, Settings(True, rtol, atol, max_iter))


def fixed_point(
    g: Callable[..., Tree],
    x0: Tree,
    *args: Any,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_iter: int = 10000,
) -> Tree:
    """Solve ``x = g(x, *args)`` by repeating `g`, with implicit derivatives.

    Parameters
    ----------
    g : callable
        A contraction, which returns the structure and shapes of x.
    x0 : number, array, or dict, tuple or list of these
        The guess. In a vectorized function, the points along its last axis are solved
        independently. A number is broadcast to the shape that `g` returns.
    *args
        Passed on to `g`. The solution is differentiated with respect to the values in them, and
        to those that `g` captures by closure.
    rtol, atol : float
        Stop once the estimated error of each unknown is below ``atol + rtol * abs(x)``. By
        default the iteration goes on to round-off.
    max_iter : int
        The most iterations.

    Returns
    -------
    x
        The solution, in the structure and precision of `x0`.

    Raises
    ------
    ConvergenceError
        If the iteration does not converge. Under JAX, x is NaN instead.
    """
    return _solve(g, x0, args, Settings(False, rtol, atol, max_iter))


def _solve(
    function: Callable[..., Tree], x0: Tree, args: tuple[Any, ...], settings: Settings
) -> Tree:
    if not callable(function):
        raise TypeError(
            f"{settings.name}: {settings.letter} is a {type(function).__name__}, but must be a "
            f"function: {settings.name}({settings.letter}, x0, *args)"
        )
    _, rtol, atol, max_iter = settings
    for name, value in (("rtol", rtol), ("atol", atol)):
        if not (isinstance(value, Real) and 0 <= value < inf):
            raise ValueError(
                f"{settings.name}: {name}={value!r}, but it must be a finite number, 0 or more"
            )
    if not (isinstance(max_iter, Integral) and max_iter >= 1):
        raise ValueError(
            f"{settings.name}: max_iter={max_iter!r}, but it must be an int, 1 or more"
        )
    return owners.solve(function, x0, args, settings)
