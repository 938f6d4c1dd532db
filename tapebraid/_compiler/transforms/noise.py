"""Estimates how far round-off can change the results of a program, by running it with random
errors.

The size of a result does not tell: (288 + u)⁴ - 288⁴ is tiny for a small u, and yet carries the
round-off of 288⁴. So the arguments and the result of every operation are moved by a few dozen units
in their last place, while each decision keeps the outcome that it has without errors. This is known
as stochastic arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc, Where
from tapebraid._compiler.primitives.gather import Gather
from tapebraid._compiler.transforms.rounding import DISCONTINUOUS

_UNITS = 64
"""The largest error that is added, in units of the last place."""


def noisy_run(
    program: Program,
    inputs: Sequence[NDArray],
    noisy_inputs: Sequence[NDArray],
    rng: np.random.Generator,
) -> tuple[list[NDArray], list[NDArray]]:
    """The outputs of `Program.run` on `inputs`, and those of a run with random errors."""

    def moved(x: Any) -> Any:
        # The results in a tuple are moved when they are read from it.
        if type(x) is tuple or x.dtype.kind not in "fc":
            return x
        error = _UNITS * np.finfo(x.dtype).eps * rng.uniform(-1, 1, x.shape)
        return (x * (1 + error)).astype(x.dtype)

    clean: list[Any] = list(inputs)
    noisy: list[Any] = list(noisy_inputs)
    for (op, args, _, dtype), (_, _, dead) in zip(program.body, program.schedule, strict=True):
        clean.append(op.evaluate(*[clean[i] for i in args]))
        given = [noisy[i] for i in args]
        if dtype.kind in "biu" or (isinstance(op, Ufunc) and op.function.__name__ in DISCONTINUOUS):
            noisy.append(clean[-1])
        elif not args or isinstance(op, (StaticGather, Rearrange, Gather, Where, Cast)):
            noisy.append(op.evaluate(*given))
        else:
            noisy.append(moved(op.evaluate(*map(moved, given))))
        for i in dead:
            clean[i] = noisy[i] = None
    return [clean[i] for i in program.outputs], [noisy[i] for i in program.outputs]
