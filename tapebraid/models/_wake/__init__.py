"""The wake behind a bluff body: one discretisation, with derivatives generated or by hand."""

from __future__ import annotations

import numpy as np

import tapebraid as tb
from tapebraid._extras import require
from tapebraid.models._common import array_library, grid
from tapebraid.models._wake import generated, manual
from tapebraid.models._wake.scheme import END, SIZE

BACKENDS = ("numpy", "autograd", "jax", "manual")


def wake(steps: int = 60000, backend: str = "autograd", *, composed: bool = False) -> tb.Problem:
    """The model problem of Günther, Gauger and Schroder's paper on XBraid's adjoint.

    A Van der Pol oscillator z' = w, w' = ρ(1 − z²)w − z feeds an advection-diffusion equation
    for v on 100 points. Crank-Nicolson advances both, from all ones, over [0, 30]. J is the time
    mean of z² + w² + ∫ v² dx. The state (z, w, v) has shape (102,), and `p` is the number ρ.

    Parameters
    ----------
    steps : int
        The number of time steps.
    backend : {"numpy", "autograd", "jax", "manual"}
        What the step is written in: plain NumPy for one point; ``autograd.numpy``, vectorized;
        JAX; or NumPy, vectorized and with derivatives written by hand.
    composed : bool
        On coarse levels, advance v by the product of the fine steps' matrices in place of one
        long step. That is still one matrix, and lets deep hierarchies converge. J is the same.
    """
    t = grid(END, steps)
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {backend!r}")
    fine = END / steps if composed else 0.0
    if backend == "manual":
        step, objective = manual.functions(fine)
    elif backend == "jax":
        jnp = require("jax.numpy", "jax", 'The wake model with backend="jax"')
        step, objective = generated.functions(fine, jnp, backend="jax")
    elif backend == "autograd":
        step, objective = generated.functions(fine, array_library(), vectorized=True)
    else:
        step, objective = generated.functions(fine, np)
    return tb.Problem(step, np.ones(SIZE), t, objective)
