"""Tracing NaN and infinity to the function, time index, level and rank where they arise."""

from collections.abc import Callable

import numpy as np

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._errors import NonFiniteError
from tapebraid._vectors.space import Data


def check_values(kernel: Kernel, u: Data, times: Times, out: Data) -> None:
    i = kernel.target.first_non_finite(out)
    if i is not None:
        size = np.sqrt(kernel.space.dot(u[i : i + 1], u[i : i + 1]))
        raise NonFiniteError(
            f"NaN or infinity came from {_place(kernel, times, i)}, given a state of norm "
            f"{size:.3g}. Look for an unstable step size, a division by zero, or a root or "
            "logarithm of a negative number."
        )


def check_adjoints(
    kernel: Kernel,
    vjp: Callable[..., None],
    arguments: tuple[Data, Times, Data, Data, Data, Data],
    *,
    sequential: bool = False,
) -> None:
    """Raise an error if ``vjp(*arguments)``, which has just run, gave NaN or infinity.

    A generated adjoint may have an infinite slope in the initial state, as under a root at zero.
    In `sequential` stepping it may have one in any state, as long as that does not reach p. What a
    user's own adjoint gives must always be finite.
    """
    u, times, p, bar, u_bar, p_bar = arguments
    space, parameters = kernel.space, kernel.parameters

    def finite(x_bar: Data, q_bar: Data, rows: range) -> bool:
        return space.first_non_finite(x_bar) is None and parameters.finite(q_bar, rows)

    if finite(u_bar, p_bar, times.rows):
        return
    if kernel.rules.hand_adjoint is None and parameters.finite(p_bar, times.rows):
        first = int(times.index[0] == 0 and times.grid is not None)
        if sequential or space.first_non_finite(u_bar[first:]) is None:
            return
    # p_bar is a sum over the batch, so find the culprit by going through it again.
    x_bar, q_bar = space.zeros(1), parameters.space.zeros(1)
    for i in reversed(range(len(u))):
        one = slice(i, i + 1)
        vjp(u[one], times[one], p, bar[one], x_bar, q_bar)
        if not finite(x_bar, q_bar, times[one].rows):
            break
    size = np.sqrt(kernel.target.dot(bar[one], bar[one]))
    raise NonFiniteError(
        f"NaN or infinity came from the adjoint of {_place(kernel, times, i)}, given a bar of "
        f"norm {size:.3g}. If that norm is moderate, the function has no derivative there, like "
        "a root at zero: write np.sum(r**2) for np.sqrt(np.sum(r**2))**2, or add a small number "
        "under the root. Nor have the vectors of equal eigenvalues or singular values one, or the "
        "solution of an equation whose Jacobian is singular."
    )


def _place(kernel: Kernel, times: Times, i: int) -> str:
    return (
        f"{kernel.rules.name} at index {times.index[i]} (t = {times.t[i]:.6g}) on level "
        f"{times.level}, rank {kernel.channel.rank}"
    )
