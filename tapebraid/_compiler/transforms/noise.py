"""How much round-off can change the results of a step, found by running it with random errors.

The size of a result does not tell: (288 + u)⁴ - 288⁴ is tiny for a small u, and yet carries the
round-off of 288⁴. So the arguments and the result of every operation are moved by a few dozen units
in their last place, while all decisions stand. This is known as stochastic arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tapebraid._compiler.ir.core import Program
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc, Where
from tapebraid._compiler.primitives.gather import Gather
from tapebraid._compiler.transforms.rounding import DISCONTINUOUS

_UNITS = 64


def noisy_run(
    program: Program, inputs: Sequence[Any], noisy_inputs: Sequence[Any], rng: np.random.Generator
) -> tuple[list[Any], list[Any]]:
    """The outputs of `Program.run` on `inputs`, and those of a run with random errors."""

    def moved(x: Any) -> Any:
        if type(x) is tuple or x.dtype.kind not in "fc":  # a tuple holds the results of a loop
            return x
        error = _UNITS * np.finfo(x.dtype).eps * rng.uniform(-1, 1, x.shape)
        return (x * (1 + error)).astype(x.dtype)

    clean, noisy = list(inputs), list(noisy_inputs)
    for (op, args, _, dtype), (_, _, dead) in zip(program.body, program.schedule, strict=True):
        clean.append(op.evaluate(*[clean[i] for i in args]))
        given = [noisy[i] for i in args]
        if dtype.kind in "biu" or (isinstance(op, Ufunc) and op.function.__name__ in DISCONTINUOUS):
            noisy.append(clean[-1])
        elif not args or isinstance(op, (StaticGather, Gather, Where, Cast)):
            noisy.append(op.evaluate(*given))
        else:
            noisy.append(moved(op.evaluate(*map(moved, given))))
        for i in dead:
            clean[i] = noisy[i] = None
    return [clean[i] for i in program.outputs], [noisy[i] for i in program.outputs]
