"""A published stiff fit by tapebraid, SciPy and diffrax: ``python benchmarks/fit.py stat5.csv``.

The model of STAT5 dimerisation is that of Boehm et al., J. Proteome Res. 13 (2014), as in the PEtab
benchmark collection. The file holds its measurements: a header, then rows of a time and three
percentages. Their least objective is 188.2259. Without a file, the data are made up from the
published parameters. Times are seconds of CPU, over all threads.
"""

import importlib.util
import sys
import time

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import minimize

import tapebraid as tb

U0 = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
START = np.array([0.01, 1e-3, 0.01, 0.03, 1e3, 1e4, 10, 10, 10])
PUBLISHED = np.array([0.02698, 1e-5, 0.00617, 0.01637, 1e5, 15767, 3.853, 6.591, 3.153])
BOUNDS, RTOL, ATOL = (1e-5, 1e5), 1e-6, 1e-9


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


def by_lsoda(times, p):
    """Finite differences need tighter tolerances, or they are mostly noise."""
    options = {"rtol": RTOL / 100, "atol": ATOL / 10, "mxstep": 5000}
    return np.transpose(percentages(odeint(rate, U0, times, (p,), tfirst=True, **options).T, p))


def objective(observed, data, p, xp=np):
    return xp.sum(((observed - data) / p[6:]) ** 2 + xp.log(p[6:] ** 2))


def descend(function, **options):
    box = [np.log10(BOUNDS)] * len(START)
    return minimize(function, np.log10(START), method="L-BFGS-B", bounds=box, **options).fun


def with_tapebraid(times, data):
    run = tb.Experiment(U0, times, data, observe=percentages, sigma=lambda p: p[6:])
    options = {"bounds": BOUNDS, "log": True, "rtol": RTOL, "atol": ATOL, "progress": False}
    return lambda: tb.fit(tb.ode(rate, "radau5"), run, START, **options).objective


def with_scipy(times, data):
    return lambda: descend(
        lambda z: objective(by_lsoda(times, 10**z), data, 10**z), options={"eps": 1e-6}
    )


def with_diffrax(times, data):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, p: jnp.array(rate(t, y, p, jnp.exp)))
    options = {
        "saveat": diffrax.SaveAt(ts=times),
        "stepsize_controller": diffrax.PIDController(rtol=RTOL, atol=ATOL),
        "throw": False,
    }

    @jax.jit
    @jax.value_and_grad
    def both(z):
        p, scheme = 10**z, diffrax.Kvaerno5()
        states = diffrax.diffeqsolve(term, scheme, 0, times[-1], None, jnp.array(U0), p, **options)
        return objective(jnp.array(percentages(states.ys.T, p)).T, data, p, jnp)

    return lambda: descend(lambda z: tuple(map(np.asarray, both(z))), jac=True)


def measurements(path):
    if path is not None:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        return table[:, 0], table[:, 1:]
    times = np.r_[0, np.geomspace(2.5, 240, 15)]
    return times, np.random.default_rng(0).normal(by_lsoda(times, PUBLISHED), PUBLISHED[6:])


def main(path=None):
    peers = {"tapebraid": with_tapebraid, "SciPy, LSODA": with_scipy}
    if importlib.util.find_spec("diffrax"):
        peers["diffrax, Kvaerno5"] = with_diffrax
    print("| Fit by | Objective | First call | Second call |\n|---|---|---|---|")
    for name, prepare in peers.items():
        fit, seconds = prepare(*measurements(path)), []
        for _ in range(2):
            start = time.process_time()
            least = fit()
            seconds.append(time.process_time() - start)
        print(f"| {name} | {least:.4f} | {seconds[0]:.2f} s | {seconds[1]:.2f} s |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
