"""Recover ρ = 3 of the wake problem from one number, its mean energy, by one-shot optimisation.

The energy is not monotone in ρ, so bounds keep the search where the answer is unique.
Run it alone, or as: mpiexec -n 2 python examples/wake_recovery.py. Writes wake_recovery.png.
"""

import sys

import matplotlib.pyplot as plt

import tapebraid as tb
from tapebraid import models

TRUE, START, BOUNDS = 3.0, 2.6, (2.5, 3.05)

comm = tb.world()
problem = models.wake(400 if "--quick" in sys.argv else 12_000, backend="manual")


def simulate(rho):
    return tb.solve(problem, rho, tb.Sequential(), gradient=False, comm=comm)


target = simulate(TRUE).objective
# The adjoint is written out, as is the model's, so that no backend is needed.
problem.postprocess = (
    lambda energy, rho: (energy - target) ** 2,
    lambda energy, rho, bar: (2 * (energy - target) * bar, 0.0),
)
best = tb.minimize(problem, START, "one-shot", bounds=BOUNDS, comm=comm)

z = {rho: simulate(rho).states()[:, 0] for rho in (TRUE, START, best.p)}
if comm.rank == 0:
    print(f"{best}\nρ = {best.p:.6f}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(problem.t, z[TRUE], color="0.8", lw=5, label=f"truth, ρ = {TRUE:g}")
    left.plot(problem.t, z[START], "C1--", label=f"start, ρ = {START:g}")
    left.plot(problem.t, z[best.p], "C0", label="recovered")
    left.set(xlabel="t", ylabel="z", ylim=(-2.3, 3.1), title="The oscillator that drives the wake")
    left.legend(loc="upper center", ncols=3, fontsize="small")
    right.semilogy(best.history, "o-")
    right.set(xlabel="design update", ylabel="(energy − target)²", title=f"{best.cycles} cycles")
    right.locator_params(axis="x", integer=True)
    figure.savefig("wake_recovery.png")
