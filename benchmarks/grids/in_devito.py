"""The seismic gradient in Devito, with an adjoint written by hand and all states stored."""

import resource
from typing import Any

import numpy as np

from ..sample import Unavailable
from . import inputs
from .contender import Work


def seismic(side: int, steps: int) -> Work:
    """The grid is the inside of `steppers.seismic`, and its halo is the rim that stays zero.

    The states are allocated once for all calls, as they would be in an inversion.
    """
    try:
        from devito import Eq, Function, Grid, Operator, TimeFunction, configuration
    except ImportError:
        raise Unavailable("needs Devito: pip install devito, or pass --devito PYTHON") from None
    needed, cap = 8 * (steps + 2) * side**2, resource.getrlimit(resource.RLIMIT_DATA)[0]
    if cap != resource.RLIM_INFINITY and needed > cap:
        raise Unavailable(f"its states would take {needed / 2**30:.1f} GiB, which is over the cap")
    configuration["log-level"] = "ERROR"

    grid = Grid((side - 4, side - 4), dtype=np.float64)
    (x, y), time, t = grid.dimensions, grid.time_dim, grid.stepping_dim
    u = TimeFunction(name="u", grid=grid, time_order=2, space_order=2, save=steps + 2)
    w = TimeFunction(name="w", grid=grid, time_order=2, space_order=2)
    c, damp, image = (Function(name=name, grid=grid) for name in ("c", "damp", "image"))
    source = Function(name="source", dimensions=(time,), shape=(steps + 2,), dtype=np.float64)
    velocity, damping, source.data[1:-1] = inputs.seismic(side, steps)
    c.data[:], damp.data[:] = velocity[2:-2, 2:-2], damping[2:-2, 2:-2]

    def laplace(f: Any) -> Any:
        """Devito's own has its weights rounded to nine digits, which would change the answer."""
        near, far = (
            sum(f.subs(d, d + shift * d.spacing) for d in (x, y) for shift in (-reach, reach))
            for reach in (1, 2)
        )
        return -5 * f + near * 4 / 3 - far / 12

    shot = u[time + 1, 2, side // 2 - 2]
    forward = Operator(
        [
            Eq(u.forward, damp * (2 * u - u.backward + c**2 * laplace(u))),
            Eq(shot, shot + source),
        ]
    )
    # The bar of u, times c² and the damping, is w. It obeys the same scheme backwards in time.
    receivers = w[t - 1, 1, y]
    backward = Operator(
        [
            Eq(w.backward, damp * (2 * w - w.forward + c**2 * laplace(w))),
            Eq(image, image + w * laplace(u)),
            Eq(receivers, receivers + 2 * c[1, y] ** 2 * damp[1, y] * u[time, 1, y]),
        ]
    )

    def work() -> dict[str, Any]:
        w.data[:], image.data[:] = 0, 0
        forward.apply(time_m=1, time_M=steps)
        backward.apply(time_m=1, time_M=steps + 1)
        grad = np.pad(2 * np.asarray(image.data) / np.asarray(c.data), 2)
        return {"objective": np.sum(np.asarray(u.data)[:, 1] ** 2), "grad": grad}

    return work
