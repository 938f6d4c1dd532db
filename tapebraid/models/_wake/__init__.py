"""The wake behind a bluff body: one discretisation, and a module for each backend."""

from __future__ import annotations

import importlib

import numpy as np

import tapebraid as tb
from tapebraid._extras import require
from tapebraid.models._common import grid
from tapebraid.models._wake.scheme import END, SIZE

BACKENDS = ("autograd", "jax", "manual")


def wake(steps: int = 60000, backend: str = "autograd", *, composed: bool = False) -> tb.Problem:
    """The model problem of Günther, Gauger and Schroder's paper on XBraid's adjoint.

    A Van der Pol oscillator z' = w, w' = ρ(1 − z²)w − z feeds an advection-diffusion equation
    for v on 100 points. Crank-Nicolson advances both, from all ones, over [0, 30]. J is the time
    mean of z² + w² + ∫ v² dx. The state (z, w, v) has shape (102,), and `p` is the number ρ.

    Parameters
    ----------
    steps : int
        The number of time steps.
    backend : {"autograd", "jax", "manual"}
        Where derivatives come from. Those of "manual" are written by hand, and need only NumPy.
    composed : bool
        On coarse levels, advance v by the product of the fine steps' matrices in place of one
        long step. That is still one matrix, and lets deep hierarchies converge. J is the same.
    """
    t = grid(END, steps)
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")
    if backend != "manual":
        require(backend, backend, f"The wake model with backend={backend!r}")
    step, objective = importlib.import_module(f"{__name__}.{backend}").functions(
        END / steps if composed else 0.0
    )
    return tb.Problem(step, np.ones(SIZE), t, objective)
