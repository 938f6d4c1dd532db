"""Optimal control, with one control for each time step, free and then bounded.

Bring x' = y, y' = c - y to rest from (0, -1), at a price for the force c. This is the optimal
control example of XBraid. Writes control.png.
"""

import sys

import autograd.numpy as np
import matplotlib.pyplot as plt

import tapebraid as tb

STEPS = 20 if "--quick" in sys.argv else 256


@tb.step(vectorized=True)
def euler(u, p, at):
    return u + at.dt * np.array([u[1], p["c"] - u[1]])


@tb.objective(vectorized=True)
def cost(u, p, at):
    return at.dt * (u[0] ** 2 + u[1] ** 2 + 0.005 * p["c"] ** 2)


t = np.linspace(0, 1, STEPS + 1)
problem = tb.Problem(euler, np.array([0.0, -1.0]), t, cost, per_step="c")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, bounds, style in (("free", None, "-"), ("|c| ≤ 4", (-4, 4), "--")):
    best = tb.minimize(problem, {"c": np.zeros(STEPS)}, "one-shot", bounds=bounds)
    print(f"{name}: {best}")
    states = tb.solve(problem, best.p, gradient=False).states()
    left.stairs(best.p["c"], t, baseline=None, color="k", ls=style, label=name)
    right.plot(t, states[:, 0], "C0", ls=style, label=f"x, {name}")
    right.plot(t, states[:, 1], "C1", ls=style, label=f"y, {name}")
left.set(xlabel="t", ylabel="c", title="Optimal control")
right.set(xlabel="t", title="Position and velocity")
left.legend()
right.legend()
figure.savefig("control.png")
