"""The contenders in C: the seismic gradient, and forward runs of three other problems."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import find_compiler
from . import inputs
from .contender import Work

SOURCES = Path(__file__).resolve().parent / "c"


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.dtype == float and value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_long(value) if isinstance(value, int) else ctypes.c_double(value)


def _function(name: str) -> Callable[..., float]:
    """Compile the file of this name, and return its function of the same name."""
    with tempfile.TemporaryDirectory() as scratch:
        library = Path(scratch, f"{name}.so")
        options = ["-shared", "-fPIC", SOURCES / f"{name}.c", "-o", library]
        subprocess.run([*find_compiler("CC", "cc"), *options], check=True)
        function = getattr(ctypes.CDLL(str(library)), name)
    function.restype = ctypes.c_double
    return lambda *values: function(*map(_argument, values))


def seismic(side: int, steps: int) -> Work:
    """The gradient. A checkpoint is two fields, so a window of √(2N) steps stores the least."""
    gradient, fields = _function("seismic"), inputs.seismic(side, steps)

    def work() -> dict[str, Any]:
        grad = np.zeros((side, side))
        objective = gradient(side, steps, math.isqrt(2 * steps), *fields, grad)
        return {"objective": objective, "grad": grad}

    return work


def maxwell(side: int, steps: int) -> Work:
    """A forward run."""
    run, (eps, source) = _function("maxwell"), inputs.maxwell(side, steps)

    def work() -> dict[str, Any]:
        u = np.zeros((side, side)), np.zeros((side, side - 1)), np.zeros((side - 1, side))
        objective = run(side, steps, inputs.COURANT, inputs.COURANT / eps, source, *u)
        return {"objective": objective, "final": u}

    return work


def conduction(side: int, steps: int) -> Work:
    """A forward run."""
    run, (k, start) = _function("conduction"), inputs.conduction(side)

    def work() -> dict[str, Any]:
        buffers = start.copy(), start.copy()
        objective = run(side, steps, inputs.HEAT_DT, k, *buffers)
        return {"objective": objective, "final": buffers[steps % 2]}

    return work


def boltzmann(side: int, steps: int) -> Work:
    """A forward run."""
    run, (omega, solid, start) = _function("boltzmann"), inputs.boltzmann(side)
    mask, padded = solid.astype(float), np.pad(start, [(0, 0), (0, 0), (1, 1)])

    def work() -> dict[str, Any]:
        buffers = padded.copy(), np.empty_like(padded)
        objective = run(*omega.shape, steps, omega, mask, *buffers)
        return {"objective": objective, "final": buffers[steps % 2][:, :, 1:-1]}

    return work
