"""A published stiff fit by tapebraid, SciPy and diffrax: ``python -m benchmarks.fit stat5.csv``.

The model of STAT5 dimerisation is that of Boehm et al., J. Proteome Res. 13 (2014), as in the PEtab
benchmark collection. The file holds its measurements: a header, then rows of a time and three
percentages. Their least objective is 188.2259. Without a file, the data are made up from the
published parameters. Times are seconds of CPU, over all threads.

The peers have the quickest tolerances and schemes that we found to end close to the optimum.
"""

import importlib.util
import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import tapebraid as tb

U0 = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
START = np.array([0.01, 1e-3, 0.01, 0.03, 1e3, 1e4, 10, 10, 10])
PUBLISHED = np.array([0.02698, 1e-5, 0.00617, 0.01637, 1e5, 15767, 3.853, 6.591, 3.153])
BOUNDS = 1e-5, 1e5
SHIFT = 10  # keeps the logarithms from 0, since SciPy's differences take relative steps

Array = Any


def rate(t, y, p, exp=np.exp):
    a, b, ab, aa, bb, nuclear_aa, nuclear_ab, nuclear_bb = y
    k, volumes = 1.25e-7 * exp(-p[0] * t) * p[5], 0.45 / 1.4
    out_aa, out_ab, out_bb = p[2] * nuclear_aa, p[1] * nuclear_ab, p[2] * nuclear_bb
    in_aa, in_ab, in_bb = p[4] * aa, p[3] * ab, p[4] * bb
    return [
        -k * a * (2 * a + b) + volumes * (2 * out_aa + out_ab),
        -k * b * (2 * b + a) + volumes * (2 * out_bb + out_ab),
        k * a * b - in_ab,
        k * a * a - in_aa,
        k * b * b - in_bb,
        in_aa / volumes - out_aa,
        in_ab / volumes - out_ab,
        in_bb / volumes - out_bb,
    ]


def percentages(u, p):
    a, b, ab, aa, bb = u[:5]
    active_a, active_b = ab + 2 * 0.107 * aa, ab + 2 * 0.893 * bb
    all_a, all_b = active_a + 0.107 * a, active_b + 0.893 * b
    return [100 * active_a / all_a, 100 * active_b / all_b, 100 * all_a / (all_a + all_b)]


def by_lsoda(times: Array, p: Array, rtol: float = 1e-10, atol: float = 1e-12) -> Array:
    """``odeint`` on Python's floats, which is the quickest way to SciPy's LSODA."""
    rates = p.tolist()

    def slope(y: Array, t: float) -> list[float]:
        return rate(t, y.tolist(), rates, math.exp)

    states = odeint(slope, U0, times, rtol=rtol, atol=atol, mxstep=5000)
    return np.transpose(percentages(states.T, p))


def objective(times: Array, data: Array, p: Array) -> float:
    """At the best noise levels for the rates `p`, by one accurate solver for every fit."""
    variances = np.mean((by_lsoda(times, p) - data) ** 2, axis=0)
    return float(len(times) * np.sum(1 + np.log(variances)))


def residuals(misfit: Array, xp: Any = np) -> Array:
    """Their sum of squares grows with `objective`, so the peers search for the six rates only.

    That is many times as fast as giving them the three noise levels to fit as well.
    """
    sigma = xp.sqrt(xp.mean(misfit**2, axis=0))
    return xp.ravel(misfit / sigma * xp.prod(sigma) ** (1 / 3))


def descend(function: Callable[[Array], Array], **options: Any) -> Array:
    """The rates, by a search for their logarithms plus `SHIFT`."""
    start, box = np.log10(START[:6]) + SHIFT, np.log10(BOUNDS) + SHIFT
    return 10 ** (least_squares(function, start, bounds=box, x_scale="jac", **options).x - SHIFT)


def with_tapebraid(times: Array, data: Array) -> Callable[[], Array]:
    run = tb.Experiment(U0, times, data, observe=percentages, sigma=lambda p: p[6:])
    options = {"bounds": BOUNDS, "log": True, "rtol": 1e-6, "atol": 1e-9, "progress": False}
    return lambda: tb.fit(tb.ode(rate, "radau5"), run, START, **options).p


def with_scipy(times: Array, data: Array) -> Callable[[], Array]:
    def function(z: Array) -> Array:
        return residuals(by_lsoda(times, 10 ** (z - SHIFT), 1e-6, 1e-6) - data)

    return lambda: descend(function, diff_step=1e-3, ftol=1e-6)


def with_diffrax(times: Array, data: Array) -> Callable[[], Array]:
    import diffrax
    import jax
    import jax.numpy as jnp

    from .scans import configure

    configure()
    term = diffrax.ODETerm(lambda t, y, p: jnp.array(rate(t, y, p, jnp.exp)))
    options = {
        "saveat": diffrax.SaveAt(ts=times),
        "stepsize_controller": diffrax.PIDController(rtol=1e-4, atol=1e-6),
        "adjoint": diffrax.ForwardMode(),
        "throw": False,
    }

    def function(z: Array) -> Array:
        p, scheme = 10 ** (z - SHIFT), diffrax.Kvaerno3()
        states = diffrax.diffeqsolve(term, scheme, 0, times[-1], None, jnp.array(U0), p, **options)
        return residuals(jnp.array(percentages(states.ys.T, p)).T - data, jnp)

    values, slopes = jax.jit(function), jax.jit(jax.jacfwd(function))
    return lambda: descend(
        lambda z: np.array(values(z)), jac=lambda z: np.array(slopes(z)), ftol=1e-4
    )


def measurements(path):
    if path is not None:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        return table[:, 0], table[:, 1:]
    times = np.r_[0, np.geomspace(2.5, 240, 15)]
    return times, np.random.default_rng(0).normal(by_lsoda(times, PUBLISHED), PUBLISHED[6:])


def main(path: str | None = None) -> None:
    fits = {"`tb.fit`": with_tapebraid, "`least_squares` and `odeint`": with_scipy}
    if importlib.util.find_spec("diffrax"):
        fits["`least_squares` and diffrax, with its Jacobian"] = with_diffrax
    times, data = measurements(path)
    print("| Fit by | Objective | First call | Later calls |\n|---|---:|---:|---:|")
    for name, prepare in fits.items():
        fit, seconds = prepare(times, data), []
        for _ in range(4):
            start = time.process_time()
            p = fit()
            seconds.append(time.process_time() - start)
        least, later = objective(times, data, p), statistics.median(seconds[1:])
        print(f"| {name} | {least:.3f} | {seconds[0]:.2f} s | {later:.2f} s |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
