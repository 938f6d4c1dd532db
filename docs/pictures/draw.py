"""Draw the manual's pictures from real runs: python docs/pictures/draw.py [FOLDER]."""

import re
import sys
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import tapebraid as tb
from tapebraid import models, plot

STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "tapebraid",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def panels(count, height, **options):
    figure = Figure(figsize=(8, height), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def parareal():
    """The slices of a damped oscillator, as they come to meet."""

    def spring(u, p, at):  # backward Euler, whose long steps damp too much
        speed = (u[1] - at.dt * u[0]) / (1 + p * at.dt + at.dt**2)
        return np.array([u[0] + at.dt * speed, speed])

    slices, length = 10, 30
    t = np.linspace(0, 9, slices * length + 1)
    problem = tb.Problem(spring, np.array([1.0, 0.0]), t)
    exact = tb.solve(problem, 0.1, tb.Sequential()).states()[:, 0]
    figure, axes = panels(3, 2.3, sharey=True)
    for ax, count in zip(axes, (1, 3, 6), strict=True):
        result = tb.solve(problem, 0.1, tb.Parareal(slices), max_iter=count, strict=False)
        pieces = result.states()[:-1, 0].reshape(slices, length).T
        times = t[:-1].reshape(slices, length).T
        ax.plot(t, exact, color="0.85", linewidth=4, label="a plain loop")
        ax.plot(times, pieces, color="C0")
        ax.plot(times[0], pieces[0], "o", color="C0", markersize=3.5, label="start of a slice")
        ax.set(title=f"Iteration {count}", xlabel="time", ylim=(-1.05, 1.45))
    axes[0].set_ylabel("position")
    axes[0].legend(frameon=False, loc="upper right", borderaxespad=0)
    return figure


def calls_of_one_iteration(method, steps):
    """(is it an adjoint, level, indices) for each call that one iteration makes of the step."""
    calls, starts = [], []

    @tb.step(vectorized=True)
    def decay(u, p, at):
        calls.append((False, at.level, np.ravel(at.index).copy()))
        return u / (1 + p * at.dt)

    @decay.def_adjoint
    def decay_adjoint(u, p, at, bar):
        calls.append((True, at.level, np.ravel(at.index).copy()))
        return bar / (1 + p * at.dt), -np.sum(at.dt * bar * u / (1 + p * at.dt) ** 2)

    class Watched(tb.Method):
        spacing = staticmethod(method.spacing)

        def iterate(self, grid, u):
            starts.append(len(calls))
            return method.iterate(grid, u)

    problem = tb.Problem(decay, 1.0, np.linspace(0, 4, steps + 1), lambda u, p, at: u**2)
    tb.solve(problem, 1.0, Watched(), adjoint="piggyback", rtol=0, max_iter=3, strict=False)
    if len(starts) == 1:  # sequential stepping
        return calls[starts[0] :][: 2 * steps]
    return calls[starts[1] : starts[2]]  # in the first iteration, most adjoints are still zero


def mgrit():
    """The points that each level steps from, and the residuals on Fisher's equation."""
    figure, (left, right) = panels(2, 2.4, width_ratios=(3, 2))
    calls = calls_of_one_iteration(tb.MGRIT(levels=3), 48)
    grids = [
        np.unique([48, *(i for _, at, indices in calls if at == level for i in indices)])
        for level in range(3)
    ]
    for level, points in enumerate(grids):
        left.axhline(level, color="0.85", zorder=0)
        left.plot(points, 0 * points + level, "|", color=f"C{level}", markersize=8)
        for coarse in grids[level + 1 : level + 2]:
            left.plot(coarse, 0 * coarse + level, "o", color=f"C{level}")
    left.set(title="C-points (dots) make up the next level", xlabel="time index", ylabel="level")
    left.set(yticks=range(3), ylim=(2.5, -0.5), xticks=grids[2])
    plot.convergence(tb.solve(models.fisher(1024), 3.0, tb.MGRIT(levels=3)), right)
    right.set_title("Fisher's equation, on three levels")
    return figure


def order():
    """Which steps each call takes, forwards and then backwards."""
    methods = {"Sequential": tb.Sequential(), "Parareal": tb.Parareal(8), "MGRIT": tb.MGRIT(3)}
    figure, axes = panels(3, 4.2)
    for ax, (name, method) in zip(axes, methods.items(), strict=True):
        calls = calls_of_one_iteration(method, 64)
        points = [(back, at, i, row) for row, (back, at, some) in enumerate(calls) for i in some]
        back, level, index, row = np.array(points).T
        for is_back, at in sorted(set(zip(back, level, strict=True)), key=lambda pair: pair[1]):
            chosen = (back == is_back) & (level == at)
            style = {"marker": ".x"[is_back], "color": f"C{at}", "markersize": 3, "linestyle": ""}
            label = f"{'adjoint' if is_back else 'step'}, level {at}"
            ax.plot(index[chosen], row[chosen], label=label, **style)
        ax.set(title=name, xlabel="time index")
        ax.invert_yaxis()
    axes[0].set_ylabel("calls, in order")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def save(figure, path):
    """As SVG, without a date and with coordinates cut to two decimals."""
    figure.savefig(path, metadata={"Date": None, "Creator": None})
    text = re.sub(r"(\.\d\d)\d{3,}", r"\1", path.read_text(encoding="utf-8"))
    path.write_text(re.sub(r"\s*\n\s*", "\n", text), encoding="utf-8")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    with matplotlib.rc_context(STYLE):
        for draw in (parareal, mgrit, order):
            save(draw(), folder / f"{draw.__name__}.svg")
