"""`solve_banded`: a matrix whose entries depend on the state or the parameters."""

from operator import index
from typing import Any

from tapebraid._engines.owners import owner
from tapebraid.linalg._arrays import as_operand, as_vectors


def solve_banded(l_and_u: tuple[int, int], ab: Any, b: Any) -> Any:
    """Solve with a band matrix, differentiably in both the matrix and the right-hand side.

    Parameters
    ----------
    l_and_u : (int, int)
        The numbers l and u of diagonals below and above the main one.
    ab : array, shape (l + u + 1, n) or (l + u + 1, n, k)
        The diagonals as for `scipy.linalg.solve_banded`: ``ab[u + i - j, j]`` is entry (i, j),
        and the unused corners are ignored. One matrix, or one for each of k time points.
    b : array, shape (n,) or (n, k)
        One right-hand side, or one for each of k time points.

    Returns
    -------
    array, shape (n,), or (n, k) if `ab` or `b` has time points
        The solution, in the precision of `b`. It is NaN where the matrix is not finite.

    Raises
    ------
    numpy.linalg.LinAlgError
        A `ValueError`, if a matrix is exactly singular. Under JAX the result is not finite instead.
    """
    name = "tb.linalg.solve_banded"
    try:
        lower, upper = map(index, l_and_u)
    except (TypeError, ValueError):
        lower = upper = -1
    if min(lower, upper) < 0:
        raise ValueError(
            f"{name}: l_and_u is {l_and_u!r}, but must be the numbers of diagonals below and "
            "above the main one, such as (1, 1) for a tridiagonal matrix"
        )
    ab = as_operand(ab, f"{name}: ab")
    rows = lower + upper + 1
    if ab.ndim not in (2, 3) or ab.shape[0] != rows or 0 in ab.shape:
        raise ValueError(
            f"{name}: ab has shape {ab.shape}, but l_and_u={l_and_u} needs ({rows}, n), or "
            f"({rows}, n, k) for k time points: a row for each diagonal, from the top one down"
        )
    b = as_vectors(b, ab.shape[1], f"{name}: b")
    if ab.ndim == 3 and b.ndim == 2 and ab.shape[2] != b.shape[1]:
        raise ValueError(
            f"{name}: ab, of shape {ab.shape}, and b, of shape {b.shape}, have different numbers "
            "of time points. Leave out the last axis of one that all points share"
        )
    return owner(ab, b).solve_banded((lower, upper), ab, b)
