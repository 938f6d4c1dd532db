"""Recover a diffusion coefficient with 1000 unknown entries from measured temperatures.

    u_t = (k u_x)_x  on a ring,  by backward Euler

The step's matrix is sparse and depends on k. Its pattern is fixed, and its values are linear in k.
"""

import argparse

import numpy as np
from scipy import sparse

import tapebraid as tb


def main(n):
    # k[i] joins the cells i and i + 1, so the matrix is I + dt Dᵀ diag(k) D.
    d = n * sparse.csr_array(sparse.eye(n, k=1) + sparse.eye(n, k=1 - n) - sparse.eye(n))
    pattern = sparse.csr_array(d.T @ d)
    rows, columns = pattern.tocoo().row, pattern.tocoo().col
    assemble = d.T.tocsr()[rows].multiply(d.T.tocsr()[columns]).tocsr()

    @tb.step
    def backward_euler(u, log_k, at):
        values = (rows == columns) + at.dt * (assemble @ np.exp(log_k))
        return tb.linalg.factorize(tb.linalg.sparse(values, pattern))(u)

    # A rough start lets heat flow between all neighbours, so that the data tell of every entry.
    rng, x = np.random.default_rng(0), np.arange(n) / n
    u0, t = (-1.0) ** np.arange(n) + 0.1 * rng.normal(size=n), np.linspace(0, 0.5 / n**2, 17)
    truth = 1 + 0.5 * np.sin(2 * np.pi * x) + (abs(x - 0.6) < 0.1)
    data = tb.solve(tb.Problem(backward_euler, u0, t), np.log(truth)).states(slice(2, None, 2))

    problem = tb.Problem(backward_euler, u0, t, tb.least_squares(t, t[2::2], data))
    best = tb.minimize(problem, np.zeros(n), solve_options={"method": tb.Sequential()})
    error = np.max(abs(np.exp(best.p) / truth - 1))
    print(best)
    print(f"{n} coefficients recovered, with a largest relative error of {error:.1e}")
    return 0 if best.converged and error < 1e-3 else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="50 unknown entries")
    raise SystemExit(main(50 if parser.parse_args().quick else 1000))
