"""The data of the problems in `steppers`, which all contenders share.

Only NumPy is imported, so that a peer neither needs tapebraid nor pays for its memory.
"""

from typing import Any

import numpy as np

COURANT = 0.5
"""The time step of Maxwell's equations, in cells crossed by light in a vacuum."""

HEAT_DT = 0.08
"""The time step of conduction, which is stable for conductivities up to 2."""

VELOCITIES = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, 1), (-1, -1), (1, -1)]
WEIGHTS = [4 / 9, *[1 / 9] * 4, *[1 / 36] * 4]
OPPOSITE = [0, 3, 4, 1, 2, 7, 8, 5, 6]

GRAVITY, WATER_DT = 1.0, 0.2
VISCOSITY, FLOW_DT = 1e-4, 1e-3
KAPPA, BLEND_DT = 1.0, 0.1

ELASTIC_DT = 0.4
"""The time step of elastic waves, which is stable for speeds up to 1.7."""

STAGGERING = [(0, 1), (1, 0), (0, 0), (0, 0), (1, 1)]
"""Along which axes vx, vz, sxx, szz and sxz lie between the nodes."""

RECEIVERS = np.s_[2:-2:4]


def ricker(steps: int) -> Any:
    """A pulse that peaks at step 60."""
    phase = (np.arange(steps) - 60) / 15
    return (1 - 2 * phase**2) * np.exp(-(phase**2))


def waves(shape: tuple[int, ...], seed: int) -> Any:
    """A smooth periodic field between -1 and 1. It has no symmetry, so a limiter meets no ties."""
    random = np.random.default_rng(seed)
    axes = np.ix_(*(2 * np.pi * np.arange(n) / n for n in shape))
    field = np.zeros(shape)
    for _ in range(6):
        numbers = random.integers(1, 4, len(shape)) * random.choice([-1, 1], len(shape))
        phase = sum(k * x for k, x in zip(numbers, axes, strict=True))
        field += np.sin(phase + random.uniform(0, 2 * np.pi)) / 6
    return field


def seismic(side: int, steps: int) -> tuple[Any, Any, Any]:
    """The velocity, the damping along all edges but the surface, and the source."""
    edge = np.minimum(np.arange(side), np.arange(side)[::-1])
    distance = np.minimum.outer(side - 1 - np.arange(side), edge)
    damp = np.exp(-((0.015 * np.maximum(20 - distance, 0)) ** 2))
    c = 0.3 + 0.2 * np.linspace(0, 1, side)[:, None] + np.zeros((side, side))
    return c, damp, ricker(steps)


def maxwell(side: int, steps: int) -> tuple[Any, Any]:
    """The permittivity and the source."""
    return 2 + waves((side, side), 1), ricker(steps)


def conduction(side: int) -> tuple[Any, Any]:
    """The conductivity and the initial temperature."""
    return 1 + 0.5 * waves((side,) * 3, 2), 1 + waves((side,) * 3, 3)


def boltzmann(side: int) -> tuple[Any, Any, Any]:
    """The rate of relaxation, a cylinder's mask, and the populations of a uniform flow."""
    shape = 2 * side, side
    x, y = np.indices(shape)
    solid = (x - side / 2) ** 2 + (y - 0.48 * side) ** 2 < (side / 8) ** 2
    along = 0.08 * np.array(VELOCITIES)[:, 0]
    uniform = np.array(WEIGHTS) * (1 + 3 * along + 4.5 * along**2 - 1.5 * 0.08**2)
    return 1.5 + 0.2 * waves(shape, 4), solid, uniform[:, None, None] * np.ones(shape)


def shallow_water(side: int) -> tuple[Any, Any]:
    """The height of the bed, and the initial depth and momenta."""
    bed, h, hu, hv = (waves((side, side), seed) for seed in range(5, 9))
    return 0.1 * bed, np.array([1 + 0.3 * h, 0.2 * hu, 0.2 * hv])


def vorticity(side: int) -> tuple[Any, Any]:
    """The forcing and the initial vorticity."""
    return waves((side, side), 9), 10 * waves((side, side), 10)


def wavenumbers(side: int) -> tuple[Any, Any, Any, Any, Any]:
    """For `rfft2`: kx, ky, k², its inverse with 0 for the mean, and the two-thirds rule's mask."""
    kx, ky = np.fft.fftfreq(side, 1 / side)[:, None], np.fft.rfftfreq(side, 1 / side)[None, :]
    k2 = kx**2 + ky**2
    inverse = np.divide(1, k2, out=np.zeros_like(k2), where=k2 > 0)
    return kx, ky, k2, inverse, (abs(kx) < side / 3) & (ky < side / 3)


def elastic(side: int, steps: int) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Lamé's μ and λ, the density, the sponge, the source, and the traces at every time point."""
    depth = np.linspace(0, 1, side)[:, None]
    vp = 1 + 0.4 * depth + 0.1 * waves((side, side), 11)
    vs = 0.55 * vp + 0.05 * waves((side, side), 12)
    rho = 2 + 0.5 * depth + 0.1 * waves((side, side), 13)
    _, sponge, source = seismic(side, steps)
    offsets = abs(np.arange(side)[RECEIVERS] - side // 2)
    phase = (np.arange(steps + 1)[:, None] - 60 - offsets / (0.5 * ELASTIC_DT)) / 15
    observed = 0.01 * phase * np.exp(-(phase**2))
    observed[0] = 0
    return rho * vs**2, rho * (vp**2 - 2 * vs**2), rho, sponge, source, observed


def cahn_hilliard(side: int) -> tuple[Any, Any, Any]:
    """Flory's interaction parameter, a noisy even mixture, and the stripes that it should form."""
    noise = np.random.default_rng(14).uniform(-1, 1, (side, side))
    stripes = 0.5 + 0.35 * np.cos(2 * np.pi * np.arange(side) / 8) * np.ones((side, 1))
    return 2.7 + 0.2 * waves((side, side), 15), 0.5 + 0.1 * noise, stripes
