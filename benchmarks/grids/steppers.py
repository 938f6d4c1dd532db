"""Problems on large grids in plain NumPy, as their users would write them.

Each function takes the points along a side and the number of steps, and gives (problem, p), where
p is a whole field. Cells have a width of 1, except in `vorticity`.

`elastic` and `cahn_hilliard` are held out: they were written without regard to the compiler, and
it was not tuned on them. Tuning on one, or rewriting it for speed, takes it out of `rows.HELD_OUT`.
"""

from typing import Any

import numpy as np

import tapebraid as tb

from . import inputs
from .inputs import COURANT, GRAVITY, OPPOSITE, VELOCITIES, VISCOSITY, WEIGHTS

Posed = tuple[tb.Problem, Any]


def seismic(side: int, steps: int) -> Posed:
    """Acoustic waves to fourth order in space, by the velocity. J is the energy at receivers."""
    c, damp, source = inputs.seismic(side, steps)

    def step(u: Any, c: Any, at: tb.TimePoint) -> Any:
        now, before = u
        laplace = (
            -5 * now[2:-2, 2:-2]
            + 4 / 3 * (now[2:-2, 1:-3] + now[2:-2, 3:-1] + now[1:-3, 2:-2] + now[3:-1, 2:-2])
            - 1 / 12 * (now[2:-2, :-4] + now[2:-2, 4:] + now[:-4, 2:-2] + now[4:, 2:-2])
        )
        inside = np.s_[2:-2, 2:-2]
        new = np.zeros_like(now)
        new[inside] = damp[inside] * (2 * now[inside] - before[inside] + c[inside] ** 2 * laplace)
        new[4, side // 2] += source[at.index]
        return new, now

    def misfit(u: Any, c: Any, at: tb.TimePoint) -> Any:
        return np.sum(u[0][3, 2:-2] ** 2)

    u0 = np.zeros((side, side)), np.zeros((side, side))
    return tb.Problem(step, u0, np.arange(steps + 1.0), misfit), c


def maxwell(side: int, steps: int) -> Posed:
    """Yee's scheme in a metal box, by the permittivity. J is the intensity along a line."""
    eps, source = inputs.maxwell(side, steps)

    def step(u: Any, eps: Any, at: tb.TimePoint) -> Any:
        ez, hx, hy = u
        hx -= COURANT * (ez[:, 1:] - ez[:, :-1])
        hy += COURANT * (ez[1:, :] - ez[:-1, :])
        curl = (hy[1:, 1:-1] - hy[:-1, 1:-1]) - (hx[1:-1, 1:] - hx[1:-1, :-1])
        ez[1:-1, 1:-1] += COURANT / eps[1:-1, 1:-1] * curl
        ez[side // 2, side // 2] += source[at.index]
        return ez, hx, hy

    def intensity(u: Any, eps: Any, at: tb.TimePoint) -> Any:
        return np.sum(u[0][5 * side // 8] ** 2)

    u0 = np.zeros((side, side)), np.zeros((side, side - 1)), np.zeros((side - 1, side))
    return tb.Problem(step, u0, COURANT * np.arange(steps + 1), intensity), eps


def conduction(side: int, steps: int) -> Posed:
    """Heat in a cube whose faces keep their temperature, by the conductivity. J is Σ T² at last."""
    k, start = inputs.conduction(side)

    def step(T: Any, k: Any, at: tb.TimePoint) -> Any:
        qx = 0.5 * (k[1:] + k[:-1]) * (T[1:] - T[:-1])
        qy = 0.5 * (k[:, 1:] + k[:, :-1]) * (T[:, 1:] - T[:, :-1])
        qz = 0.5 * (k[:, :, 1:] + k[:, :, :-1]) * (T[:, :, 1:] - T[:, :, :-1])
        new = T.copy()
        new[1:-1, 1:-1, 1:-1] += at.dt * (
            (qx[1:, 1:-1, 1:-1] - qx[:-1, 1:-1, 1:-1])
            + (qy[1:-1, 1:, 1:-1] - qy[1:-1, :-1, 1:-1])
            + (qz[1:-1, 1:-1, 1:] - qz[1:-1, 1:-1, :-1])
        )
        return new

    t = inputs.HEAT_DT * np.arange(steps + 1)
    return tb.Problem(step, start, t, terminal=lambda T, k, at: np.sum(T**2)), k


def boltzmann(side: int, steps: int) -> Posed:
    """D2Q9 past a cylinder on 2·side × side periodic cells, by the rate of relaxation.

    J is the sum of the squared momentum across the flow at the end.
    """
    omega, solid, start = inputs.boltzmann(side)
    cx, cy = np.array(VELOCITIES, float).T[:, :, None, None]
    w = np.array(WEIGHTS)[:, None, None]

    def step(f: Any, omega: Any, at: tb.TimePoint) -> Any:
        rho = f.sum(axis=0)
        ux = (cx * f).sum(axis=0) / rho
        uy = (cy * f).sum(axis=0) / rho
        cu = cx * ux + cy * uy
        equilibrium = w * rho * (1 + 3 * cu + 4.5 * cu**2 - 1.5 * (ux**2 + uy**2))
        out = np.where(solid, f[OPPOSITE], f - omega * (f - equilibrium))
        for i, velocity in enumerate(VELOCITIES):
            out[i] = np.roll(out[i], velocity, axis=(0, 1))
        return out

    def crossflow(f: Any, omega: Any, at: tb.TimePoint) -> Any:
        return np.sum((cy * f).sum(axis=0) ** 2)

    return tb.Problem(step, start, np.arange(steps + 1.0), terminal=crossflow), omega


def shallow_water(side: int, steps: int) -> Posed:
    """Periodic finite volumes by MUSCL, minmod, Rusanov's flux and Heun's method, by the bed.

    J is the sum of the surface's squared displacement at the end.
    """
    bed, start = inputs.shallow_water(side)

    def minmod(a: Any, b: Any) -> Any:
        return np.where(a * b > 0, np.where(np.abs(a) < np.abs(b), a, b), 0.0)

    def flux(q: Any, axis: int) -> Any:
        h, hu, hv = q
        speed, pressure = q[axis] / h, 0.5 * GRAVITY * h**2
        if axis == 1:
            f = np.array([hu, hu * speed + pressure, hv * speed])
        else:
            f = np.array([hv, hu * speed, hv * speed + pressure])
        return f, np.abs(speed) + np.sqrt(GRAVITY * h)

    def rate(q: Any, bed: Any) -> Any:
        dq = np.zeros_like(q)
        for axis in (1, 2):
            slope = minmod(q - np.roll(q, 1, axis), np.roll(q, -1, axis) - q)
            left, right = q + 0.5 * slope, np.roll(q - 0.5 * slope, -1, axis)
            (f_left, a_left), (f_right, a_right) = flux(left, axis), flux(right, axis)
            face = 0.5 * (f_left + f_right) - 0.5 * np.maximum(a_left, a_right) * (right - left)
            dq -= face - np.roll(face, 1, axis)
            incline = 0.5 * (np.roll(bed, -1, axis - 1) - np.roll(bed, 1, axis - 1))
            dq[axis] -= GRAVITY * q[0] * incline
        return dq

    def step(q: Any, bed: Any, at: tb.TimePoint) -> Any:
        predicted = q + at.dt * rate(q, bed)
        return 0.5 * (q + predicted + at.dt * rate(predicted, bed))

    def displacement(q: Any, bed: Any, at: tb.TimePoint) -> Any:
        return np.sum((q[0] + bed - 1) ** 2)

    t = inputs.WATER_DT * np.arange(steps + 1)
    return tb.Problem(step, start, t, terminal=displacement), bed


def vorticity(side: int, steps: int) -> Posed:
    """Pseudo-spectral flow on a periodic square, by the forcing. J is Σ ω² at the end.

    Viscosity is stepped by Crank–Nicolson, and the dealiased advection by Adams–Bashforth.
    """
    forcing, start = inputs.vorticity(side)
    kx, ky, k2, inverse, dealias = inputs.wavenumbers(side)

    def advection(w_hat: Any) -> Any:
        psi_hat = inverse * w_hat
        u, v = np.fft.irfft2(1j * ky * psi_hat), np.fft.irfft2(-1j * kx * psi_hat)
        wx, wy = np.fft.irfft2(1j * kx * w_hat), np.fft.irfft2(1j * ky * w_hat)
        return -np.fft.rfft2(u * wx + v * wy) * dealias

    def step(state: Any, forcing: Any, at: tb.TimePoint) -> Any:
        w_hat, before = state
        now = advection(w_hat)
        explicit = 1.5 * now - 0.5 * before + np.fft.rfft2(forcing)
        half = 0.5 * at.dt * VISCOSITY * k2
        return ((1 - half) * w_hat + at.dt * explicit) / (1 + half), now

    def enstrophy(state: Any, forcing: Any, at: tb.TimePoint) -> Any:
        return np.sum(np.fft.irfft2(state[0]) ** 2)

    w_hat = np.fft.rfft2(start)
    t = inputs.FLOW_DT * np.arange(steps + 1)
    return tb.Problem(step, (w_hat, advection(w_hat)), t, terminal=enstrophy), forcing


def elastic(side: int, steps: int) -> Posed:
    """P-SV waves on Virieux's staggered grid, by the shear modulus. J is the misfit of traces.

    Axis 0 is depth. Row 0 is a free surface with the receivers, and the other edges have a sponge.
    """
    mu, lam, rho, sponge, source, observed = inputs.elastic(side, steps)
    bx, bz = 2 / (rho[:, 1:] + rho[:, :-1]), 2 / (rho[1:] + rho[:-1])

    def step(u: Any, mu: Any, at: tb.TimePoint) -> Any:
        vx, vz, sxx, szz, sxz = u
        dt, inside, top = at.dt, np.s_[1:-1, 1:-1], np.s_[0, 1:-1]
        vx[1:-1] += dt * bx[1:-1] * (np.diff(sxx[1:-1], axis=1) + np.diff(sxz, axis=0))
        vx[0] += dt * bx[0] * (np.diff(sxx[0]) + 2 * sxz[0])  # Above the surface, sxz is -sxz[0].
        vz[:, 1:-1] += dt * bz[:, 1:-1] * (np.diff(sxz, axis=1) + np.diff(szz[:, 1:-1], axis=0))
        vz[2, side // 2] += dt * source[at.index]

        exx, ezz = np.diff(vx[1:-1], axis=1), np.diff(vz[:, 1:-1], axis=0)
        sxx[inside] += dt * (lam[inside] * (exx + ezz) + 2 * mu[inside] * exx)
        szz[inside] += dt * (lam[inside] * (exx + ezz) + 2 * mu[inside] * ezz)
        # At the surface szz stays zero, which eliminates ezz.
        modulus = 4 * mu[top] * (lam[top] + mu[top]) / (lam[top] + 2 * mu[top])
        sxx[top] += dt * modulus * np.diff(vx[0])
        mu_xz = 4 / (1 / mu[:-1, :-1] + 1 / mu[1:, :-1] + 1 / mu[:-1, 1:] + 1 / mu[1:, 1:])
        sxz += dt * mu_xz * (np.diff(vx, axis=0) + np.diff(vz, axis=1))

        for field in (vx, vz, sxx, szz, sxz):
            field *= sponge[: field.shape[0], : field.shape[1]]
        return vx, vz, sxx, szz, sxz

    def misfit(u: Any, mu: Any, at: tb.TimePoint) -> Any:
        return 0.5 * np.sum((u[1][0, inputs.RECEIVERS] - observed[at.index]) ** 2)

    u0 = tuple(np.zeros((side - i, side - j)) for i, j in inputs.STAGGERING)
    return tb.Problem(step, u0, inputs.ELASTIC_DT * np.arange(steps + 1), misfit), mu


def cahn_hilliard(side: int, steps: int) -> Posed:
    """A blend that separates in a closed box, by Flory's χ. J is its distance from stripes at last.

    The free energy is Flory and Huggins's, the mobility is c(1 - c), and the method is RK4.
    """
    chi, start, target = inputs.cahn_hilliard(side)

    def rate(c: Any, chi: Any) -> Any:
        wide = np.pad(c, 1, mode="edge")
        laplace = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * c
        potential = np.log(c / (1 - c)) + chi * (1 - 2 * c) - inputs.KAPPA * laplace
        mobility = c * (1 - c)
        jx = -0.5 * (mobility[1:] + mobility[:-1]) * np.diff(potential, axis=0)
        jy = -0.5 * (mobility[:, 1:] + mobility[:, :-1]) * np.diff(potential, axis=1)
        jx, jy = np.pad(jx, ((1, 1), (0, 0))), np.pad(jy, ((0, 0), (1, 1)))
        return -np.diff(jx, axis=0) - np.diff(jy, axis=1)

    def step(c: Any, chi: Any, at: tb.TimePoint) -> Any:
        k1 = rate(c, chi)
        k2 = rate(c + 0.5 * at.dt * k1, chi)
        k3 = rate(c + 0.5 * at.dt * k2, chi)
        k4 = rate(c + at.dt * k3, chi)
        return c + at.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def distance(c: Any, chi: Any, at: tb.TimePoint) -> Any:
        return np.mean((c - target) ** 2)

    t = inputs.BLEND_DT * np.arange(steps + 1)
    return tb.Problem(step, start, t, terminal=distance), chi
