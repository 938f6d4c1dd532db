"""The contender that is tapebraid, with the default method."""

from functools import partial
from typing import Any

import tapebraid as tb

from . import steppers
from .contender import Work


def _solve(name: str, side: int, steps: int, threads: int) -> Work:
    problem, p = getattr(steppers, name)(side, steps)

    def work() -> dict[str, Any]:
        result = tb.solve(problem, p, threads=threads)
        found = {"objective": result.objective, "grad": result.grad, "stats": result.stats}
        # The state of `vorticity` is complex, and no peer gives it.
        return found if name == "vorticity" else found | {"final": result.final}

    return work


seismic = partial(_solve, "seismic")
maxwell = partial(_solve, "maxwell")
conduction = partial(_solve, "conduction")
boltzmann = partial(_solve, "boltzmann")
shallow_water = partial(_solve, "shallow_water")
vorticity = partial(_solve, "vorticity")
elastic = partial(_solve, "elastic")
cahn_hilliard = partial(_solve, "cahn_hilliard")
