"""The gradients in JAX, each in the fastest form that we could find with about 2√N stored states.

The form decides the time, by a factor of up to twenty, and each function names the slower ones.
Unrolling, ``optimization_barrier``, XLA's other emitters and `scans.WHOLE_LOOPS` gain nothing.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import inputs
from .contender import Work
from .inputs import COURANT, GRAVITY, OPPOSITE, VELOCITIES, VISCOSITY, WEIGHTS

_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"


def _gradient(
    step: Callable[[Any, Any, Any], tuple[Any, Any]],
    steps: int,
    p: Any,
    u0: Any,
    *,
    data: Any = None,
    prepare: Callable[[Any], Any] = lambda p: p,
    terminal: Callable[[Any, Any], Any] = lambda u, p: 0.0,
    checkpoint_steps: bool = False,
    wide_vectors: bool = False,
) -> Work:
    """A scan over checkpointed windows, each of which is a scan over steps.

    ``step(prepare(p), u, datum)`` gives the next state and its term of J. With `checkpoint_steps`,
    a window stores only states, and otherwise whatever the steps' adjoints read. JAX must not have
    computed anything yet, since XLA reads its flags once.
    """
    if wide_vectors:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_WIDE_VECTORS}"
    jax.config.update("jax_enable_x64", True)
    window = max(w for w in range(1, math.isqrt(steps) + 1) if steps % w == 0)
    checkpoint = partial(jax.checkpoint, prevent_cse=False)

    def objective(p: Any, u0: Any, data: Any) -> Any:
        body = partial(step, prepare(p))
        body = checkpoint(body) if checkpoint_steps else body
        u, terms = jax.lax.scan(checkpoint(lambda u, part: jax.lax.scan(body, u, part)), u0, data)
        return jnp.sum(terms) + terminal(u, p)

    data = np.zeros(steps) if data is None else data
    arguments = jax.device_put((p, u0, data.reshape(-1, window)))
    compiled = jax.jit(jax.value_and_grad(objective))

    def work() -> dict[str, Any]:
        total, grad = jax.block_until_ready(compiled(*arguments))
        return {"objective": total, "grad": grad}

    return work


def maxwell(side: int, steps: int) -> Work:
    """Adding a padded update is faster than ``.at[].add``, ``.at[].set`` or rolls."""
    eps, source = inputs.maxwell(side, steps)

    def step(factor: Any, u: Any, kick: Any) -> Any:
        ez, hx, hy = u
        hx = hx - COURANT * (ez[:, 1:] - ez[:, :-1])
        hy = hy + COURANT * (ez[1:] - ez[:-1])
        curl = (hy[1:, 1:-1] - hy[:-1, 1:-1]) - (hx[1:-1, 1:] - hx[1:-1, :-1])
        ez = (ez + jnp.pad(factor * curl, 1)).at[side // 2, side // 2].add(kick)
        return (ez, hx, hy), jnp.sum(ez[5 * side // 8] ** 2)

    u0 = np.zeros((side, side)), np.zeros((side, side - 1)), np.zeros((side - 1, side))
    return _gradient(step, steps, eps, u0, data=source, prepare=lambda e: COURANT / e[1:-1, 1:-1])


def conduction(side: int, steps: int) -> Work:
    """Fluxes and a padded update are faster than ``.at[]``, rolls or a seven-point stencil."""
    k, start = inputs.conduction(side)
    inside = np.s_[1:-1]

    def faces(k: Any) -> Any:
        kx, ky, kz = k[:, inside, inside], k[inside, :, inside], k[inside, inside]
        sums = kx[1:] + kx[:-1], ky[:, 1:] + ky[:, :-1], kz[:, :, 1:] + kz[:, :, :-1]
        return [0.5 * inputs.HEAT_DT * each for each in sums]

    def step(faces: Any, T: Any, _: Any) -> Any:
        lines = T[:, inside, inside], T[inside, :, inside], T[inside, inside]
        x, y, z = (jnp.diff(faces[a] * jnp.diff(lines[a], axis=a), axis=a) for a in range(3))
        return T + jnp.pad(x + y + z, 1), 0.0

    def terminal(T: Any, k: Any) -> Any:
        return jnp.sum(T**2)

    return _gradient(step, steps, k, start, prepare=faces, terminal=terminal, checkpoint_steps=True)


def boltzmann(side: int, steps: int) -> Work:
    """Nine arrays that are rolled are faster than one array, than halos or than streaming first."""
    omega, solid, start = inputs.boltzmann(side)

    def upwards(f: Any) -> Any:
        return f[2] + f[5] + f[6] - f[4] - f[7] - f[8]

    def step(omega: Any, f: Any, _: Any) -> Any:
        rho, out = sum(f), []
        ux, uy = (f[1] + f[5] + f[8] - f[3] - f[6] - f[7]) / rho, upwards(f) / rho
        for i, (cx, cy) in enumerate(VELOCITIES):
            cu = cx * ux + cy * uy
            equilibrium = WEIGHTS[i] * rho * (1 + 3 * cu + 4.5 * cu**2 - 1.5 * (ux**2 + uy**2))
            collided = jnp.where(solid, f[OPPOSITE[i]], f[i] - omega * (f[i] - equilibrium))
            out.append(jnp.roll(collided, (cx, cy), (0, 1)))
        return tuple(out), 0.0

    def terminal(f: Any, omega: Any) -> Any:
        return jnp.sum(upwards(f) ** 2)

    options = {"terminal": terminal, "checkpoint_steps": True, "wide_vectors": True}
    return _gradient(step, steps, omega, tuple(start), **options)


def shallow_water(side: int, steps: int) -> Work:
    """Three arrays with halos are faster than one array, than rolls or than a scan over stages."""
    (bed, start), dt, each = inputs.shallow_water(side), inputs.WATER_DT, jax.tree.map

    def inclines(bed: Any) -> Any:
        return [0.5 * GRAVITY * (jnp.roll(bed, -1, a) - jnp.roll(bed, 1, a)) for a in (0, 1)]

    def at_faces(field: Any, axis: int) -> Any:
        """The values to the left and to the right of all side + 1 faces."""
        cut = partial(jax.lax.slice_in_dim, axis=axis)
        wide = jnp.concatenate([cut(field, -2, None), field, cut(field, 0, 2)], axis)
        a, b = cut(wide, 1, -1) - cut(wide, 0, -2), cut(wide, 2, None) - cut(wide, 1, -1)
        slope = jnp.where(a * b > 0, jnp.where(abs(a) < abs(b), a, b), 0.0)
        left = cut(wide, 1, -2) + 0.5 * cut(slope, 0, -1)
        return left, cut(wide, 2, -1) - 0.5 * cut(slope, 1, None)

    def flux(q: Any, axis: int) -> Any:
        h, hu, hv = q
        speed, pressure = q[axis + 1] / h, 0.5 * GRAVITY * h * h
        f = [q[axis + 1], hu * speed, hv * speed]
        f[axis + 1] += pressure
        return f, abs(speed) + jnp.sqrt(GRAVITY * h)

    def rate(q: Any, inclines: Any) -> Any:
        dq = [jnp.zeros_like(q[0]), -q[0] * inclines[0], -q[0] * inclines[1]]
        for axis in (0, 1):
            left, right = zip(*(at_faces(field, axis) for field in q), strict=True)
            (f_left, a_left), (f_right, a_right) = flux(left, axis), flux(right, axis)
            fastest = jnp.maximum(a_left, a_right)
            for i in range(3):
                face = 0.5 * (f_left[i] + f_right[i]) - 0.5 * fastest * (right[i] - left[i])
                dq[i] -= jnp.diff(face, axis=axis)
        return tuple(dq)

    def step(inclines: Any, q: Any, _: Any) -> Any:
        predicted = each(lambda q, dq: q + dt * dq, q, rate(q, inclines))
        slopes = rate(predicted, inclines)
        return each(lambda q, r, dr: 0.5 * (q + r + dt * dr), q, predicted, slopes), 0.0

    def terminal(q: Any, bed: Any) -> Any:
        return jnp.sum((q[0] + bed - 1) ** 2)

    options = {"terminal": terminal, "checkpoint_steps": True, "wide_vectors": True}
    return _gradient(step, steps, bed, tuple(start), prepare=inclines, **options)


def vorticity(side: int, steps: int) -> Work:
    """Four inverse transforms are faster than one of a stack."""
    (forcing, start), dt = inputs.vorticity(side), inputs.FLOW_DT
    kx, ky, k2, inverse, dealias = inputs.wavenumbers(side)
    half = 0.5 * dt * VISCOSITY * k2

    def advection(w_hat: Any, fft: Any = jnp.fft) -> Any:
        psi_hat = inverse * w_hat
        spectra = 1j * ky * psi_hat, -1j * kx * psi_hat, 1j * kx * w_hat, 1j * ky * w_hat
        u, v, wx, wy = map(fft.irfft2, spectra)
        return -fft.rfft2(u * wx + v * wy) * dealias

    def step(forcing_hat: Any, state: Any, _: Any) -> Any:
        w_hat, before = state
        now = advection(w_hat)
        explicit = 1.5 * now - 0.5 * before + forcing_hat
        return ((1 - half) / (1 + half) * w_hat + dt / (1 + half) * explicit, now), 0.0

    def terminal(state: Any, forcing: Any) -> Any:
        return jnp.sum(jnp.fft.irfft2(state[0]) ** 2)

    w_hat = np.fft.rfft2(start)
    u0 = w_hat, advection(w_hat, np.fft)
    return _gradient(step, steps, forcing, u0, prepare=jnp.fft.rfft2, terminal=terminal)


def elastic(side: int, steps: int) -> Work:
    """``.at[].add`` is faster than padded differences, or than equal shapes rolled or shifted."""
    (mu, lam, rho, sponge, source, observed), dt = inputs.elastic(side, steps), inputs.ELASTIC_DT
    bx, bz = 2 * dt / (rho[:, 1:] + rho[:, :-1]), 2 * dt / (rho[1:] + rho[:-1])
    inside, top, diff = np.s_[1:-1, 1:-1], np.s_[0, 1:-1], jnp.diff
    lam_dt = dt * lam[inside]

    def moduli(mu: Any) -> Any:
        surface = 4 * mu[top] * (lam[top] + mu[top]) / (lam[top] + 2 * mu[top])
        mu_xz = 4 / (1 / mu[:-1, :-1] + 1 / mu[1:, :-1] + 1 / mu[:-1, 1:] + 1 / mu[1:, 1:])
        return 2 * dt * mu[inside], dt * surface, dt * mu_xz

    def step(moduli: Any, u: Any, n: Any) -> Any:
        (twice_mu, surface, mu_xz), (vx, vz, sxx, szz, sxz) = moduli, u
        vx = vx.at[1:-1].add(bx[1:-1] * (diff(sxx[1:-1], axis=1) + diff(sxz, axis=0)))
        vx = vx.at[0].add(bx[0] * (diff(sxx[0]) + 2 * sxz[0]))
        vz = vz.at[:, 1:-1].add(bz[:, 1:-1] * (diff(sxz, axis=1) + diff(szz[:, 1:-1], axis=0)))
        vz = vz.at[2, side // 2].add(dt * jnp.asarray(source)[n])
        exx, ezz = diff(vx[1:-1], axis=1), diff(vz[:, 1:-1], axis=0)
        sxx = sxx.at[inside].add(lam_dt * (exx + ezz) + twice_mu * exx)
        sxx = sxx.at[top].add(surface * diff(vx[0]))
        szz = szz.at[inside].add(lam_dt * (exx + ezz) + twice_mu * ezz)
        sxz = sxz + mu_xz * (diff(vx, axis=0) + diff(vz, axis=1))
        u = tuple(f * sponge[: f.shape[0], : f.shape[1]] for f in (vx, vz, sxx, szz, sxz))
        return u, 0.5 * jnp.sum((u[1][0, inputs.RECEIVERS] - jnp.asarray(observed)[n + 1]) ** 2)

    u0 = tuple(np.zeros((side - i, side - j)) for i, j in inputs.STAGGERING)
    return _gradient(step, steps, mu, u0, data=np.arange(steps), prepare=moduli)


def cahn_hilliard(side: int, steps: int) -> Work:
    """A scan over stages of fluxes is faster than stages written out or than padded neighbours.

    Carrying the potential from stage to stage is at least as fast as carrying only c.
    """
    chi, start, target = inputs.cahn_hilliard(side)
    # Of each stage's rate: its share in the next stage's argument, and in the step.
    shares = inputs.BLEND_DT * np.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])

    def divergence(x: Any, y: Any) -> Any:
        x, y = jnp.pad(x, ((1, 1), (0, 0))), jnp.pad(y, ((0, 0), (1, 1)))
        return jnp.diff(x, axis=0) + jnp.diff(y, axis=1)

    def potential(c: Any, chi: Any) -> Any:
        laplace = divergence(jnp.diff(c, axis=0), jnp.diff(c, axis=1))
        return jnp.log(c / (1 - c)) + chi * (1 - 2 * c) - inputs.KAPPA * laplace

    def rate(c: Any, mu: Any) -> Any:
        mobility = c * (1 - c)
        return divergence(
            0.5 * (mobility[1:] + mobility[:-1]) * jnp.diff(mu, axis=0),
            0.5 * (mobility[:, 1:] + mobility[:, :-1]) * jnp.diff(mu, axis=1),
        )

    def step(chi: Any, c: Any, _: Any) -> Any:
        def stage(carry: Any, share: Any) -> Any:
            argument, mu, new = carry
            k = rate(argument, mu)
            argument = c + share[0] * k
            return (argument, potential(argument, chi), new + share[1] * k), None

        (_, _, new), _ = jax.lax.scan(stage, (c, potential(c, chi), c), shares)
        return new, 0.0

    def terminal(c: Any, chi: Any) -> Any:
        return jnp.mean((c - target) ** 2)

    options = {"terminal": terminal, "checkpoint_steps": True, "wide_vectors": True}
    return _gradient(step, steps, chi, start, **options)
