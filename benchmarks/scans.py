"""The gradients in JAX, each as a jitted ``lax.scan`` in the fastest form that we could find.

The form decides the time, by a factor of up to forty. A small state is a tuple of scalars, and
each side times all of `FORMS`. Unrolling, nested checkpoints, ``jax.jacfwd`` around the scan and
wider vectors gain nothing on these problems.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tapebraid.models._wake import scheme

from . import steppers
from .comparison import difference
from .problems import PARAMETERS
from .sample import Sample, answer, timed_in_jax

WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
"""Makes XLA compile a loop as one function, where it would dispatch each operation of each step."""


def configure() -> None:
    """Double precision and `WHOLE_LOOPS`. It must come before JAX's first computation."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {WHOLE_LOOPS}"
    jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class Scan:
    """``steps`` calls of ``step(u, p, datum)``, with J = `offset` + Σ `term` + `terminal`.

    `term` is taken after each step. `p` reaches the step as a tuple of scalars.
    """

    step: Callable[[Any, Any, Any], Any]
    steps: int
    term: Callable[[Any], Any] = lambda u: 0.0
    terminal: Callable[[Any], Any] = lambda u: 0.0
    offset: float = 0.0

    def advance(self, carry: Any, p: Any, datum: Any) -> Any:
        """The carry is the state and the sum so far."""
        u = self.step(carry[0], p, datum)
        return u, carry[1] + self.term(u)

    def objective(self, carry: Any) -> Any:
        """J from the last carry."""
        return self.offset + carry[1] + self.terminal(carry[0])


def _reverse(scan: Scan, p: Any, u0: Any, data: Any, checkpoint: bool = False) -> Any:
    def objective(p: Any) -> Any:
        def body(carry: Any, datum: Any) -> Any:
            return scan.advance(carry, p, datum), None

        stored = jax.checkpoint(body, prevent_cse=False) if checkpoint else body
        return scan.objective(jax.lax.scan(stored, (u0, 0.0), data, scan.steps)[0])

    total, grad = jax.value_and_grad(objective)(tuple(p))
    return jnp.stack([total, *grad])


def _forward(scan: Scan, p: Any, u0: Any, data: Any) -> Any:
    """One loop that carries a tangent for each parameter, and stores nothing."""
    p, directions = tuple(p), [tuple(row) for row in np.eye(len(p)).tolist()]

    def body(carries: Any, datum: Any) -> Any:
        advance = partial(scan.advance, datum=datum)
        pairs = zip(carries[1], directions, strict=True)
        moved = [jax.jvp(advance, (carries[0], p), pair) for pair in pairs]
        return (moved[0][0], [tangent for _, tangent in moved]), None

    zeros = [jax.tree.map(jnp.zeros_like, (u0, 0.0))] * len(p)
    last, tangents = jax.lax.scan(body, ((u0, 0.0), zeros), data, scan.steps)[0]
    grad = [jax.jvp(scan.objective, (last,), (tangent,))[1] for tangent in tangents]
    return jnp.stack([scan.objective(last), *grad])


FORMS: dict[str, Callable[..., Any]] = {
    "reverse": _reverse,
    "checkpointed": partial(_reverse, checkpoint=True),
    "forward": _forward,
}


def _fastest(scan: Scan, p: Any, u0: Any, data: Any = None) -> Sample:
    """The fastest form's sample, with the time of the fastest adjoint as ``reverse_seconds``."""
    configure()
    arguments = jax.device_put((np.array(p, float, ndmin=1), u0, data))

    def sample(name: str) -> Sample:
        compiled = jax.jit(partial(FORMS[name], scan))
        found, figures = timed_in_jax(lambda: np.asarray(compiled(*arguments)))
        return Sample(answer(objective=found[0], grad=found[1:]), figures, name)

    samples = sorted(map(sample, FORMS), key=lambda each: each.figures["seconds"])
    best, reverse = samples[0], next(each for each in samples if each.method != "forward")
    if (apart := difference(reverse.answer, best.answer)) > 1e-9:
        raise RuntimeError(f"the forms {best.method} and {reverse.method} differ by {apart:.1e}")
    best.figures["reverse_seconds"] = reverse.figures["seconds"]
    return best


def ode(model: str, steps: int) -> Sample:
    """One of `steppers.ODES`."""
    (u0, p, end), rate = steppers.ODES[model], steppers.RATES[model]
    dt = end(steps) / steps

    def rk4(u: Any, p: Any, f: Any) -> Any:
        x, y = u
        a = rate(x, y, p, f)
        b = rate(x + dt / 2 * a[0], y + dt / 2 * a[1], p, f)
        c = rate(x + dt / 2 * b[0], y + dt / 2 * b[1], p, f)
        d = rate(x + dt * c[0], y + dt * c[1], p, f)
        return tuple(u[k] + dt / 6 * (a[k] + 2 * b[k] + 2 * c[k] + d[k]) for k in range(2))

    scan = Scan(rk4, steps, lambda u: u[0] ** 2 * (1 / steps), offset=u0[0] ** 2 / steps)
    data = steppers.record(steps) if model in steppers.FORCED else None
    return _fastest(scan, p, tuple(map(np.float64, u0)), data)


def field(side: int, steps: int) -> Sample:
    """`steppers.field`. Rolls are faster than slices of a padded array."""
    problem, p = steppers.field(side, steps)
    dt = float(problem.t[1])

    def step(u: Any, p: Any, _: None) -> Any:
        return steppers.allen_cahn(u, p, dt, jnp.roll)

    return _fastest(Scan(step, steps, terminal=lambda u: jnp.sum(u * u)), p, problem.u0)


def wake(steps: int) -> Sample:
    """The wake, with two of Newton's iterations, and its propagator applied by diagonals."""
    dt, size = scheme.END / steps, scheme.POINTS
    inflow, matrix = scheme.propagator(dt)[2:, 0], scheme.propagator(dt)[2:, 4:]
    offsets = [k for k in range(1 - size, size) if np.diag(matrix, k).any()]
    diagonals = {k: np.pad(np.diag(matrix, k), (max(-k, 0), max(k, 0))) for k in offsets}

    def step(u: Any, p: Any, _: None) -> Any:
        (z, w, v), (rho,) = u, p
        a, b = scheme.explicit_half(z, w, rho, dt / 2)
        w1 = 2 * b - w
        for _iteration in range(2):
            w1 = w1 - scheme.newton_correction(w1, a, b, rho, dt / 2)
        z1, padded = a + dt / 2 * w1, jnp.pad(v, (-offsets[0], offsets[-1]))
        v = sum(d * padded[k - offsets[0] :][:size] for k, d in diagonals.items())
        return z1, w1, v + inflow * (z + z1)

    def term(u: Any) -> Any:
        return dt / scheme.END * (u[0] ** 2 + u[1] ** 2 + scheme.DX * jnp.sum(u[2] * u[2]))

    u0 = np.float64(1), np.float64(1), np.ones(size)
    return _fastest(Scan(step, steps, term), PARAMETERS["wake"], u0)
