"""Pictures of a solve. Each function draws on Matplotlib axes, new by default, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tapebraid._extras import require
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import flatten, items_of, tree_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tapebraid import Result

__all__ = ["convergence", "fit", "scaling", "space_time"]

_MOST_CURVES = 6


def convergence(result: Result, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Plot the residuals of state and adjoint against the iteration, on a log scale.

    Parameters
    ----------
    result : Result
        What `tapebraid.solve` returned. Residuals of exactly zero are left out.
    ax : Axes, optional
        Where to draw.
    label : str, optional
        Added to the legend's entries, to tell several solves apart on the same axes.
    """
    ax = _axes(ax)
    drawn = False
    for name, style in (("state", "o-"), ("adjoint", "s--")):
        residuals = np.asarray(getattr(result.history, name), dtype=float)
        visible = np.isfinite(residuals) & (residuals > 0)
        if visible.any():
            iterations = np.arange(1, len(residuals) + 1)
            entry = name if label is None else f"{label}: {name}"
            ax.plot(iterations, np.where(visible, residuals, np.nan), style, ms=4, label=entry)
            drawn = True
    if drawn:
        ax.set_yscale("log")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.legend()
    elif not ax.lines:
        ax.text(0.5, 0.5, "no residuals above zero", ha="center", transform=ax.transAxes)
    ax.set(xlabel="iteration", ylabel="residual")
    ax.grid(alpha=0.3)
    return ax


def space_time(
    result: Result,
    ax: Axes | None = None,
    *,
    field: Callable[[Any], Any] | None = None,
    x: ArrayLike | None = None,
    label: str = "u",
    samples: int = 512,
) -> Axes:
    """Draw the solution over time: as a colour map, or as curves if it has six entries or fewer.

    Under MPI this gathers states, so every rank must call it. Complex entries are shown by
    their modulus.

    Parameters
    ----------
    result : Result
        What `tapebraid.solve` returned.
    ax : Axes, optional
        Where to draw.
    field : callable, optional
        Takes one state to the n numbers to show, such as ``lambda u: u["v"][:, 0]``. The default
        is every entry of the state, in order. An opaque state needs a `field`.
    x : array of shape (n,), optional
        The places of those numbers. With `x` the picture is always a colour map.
    label : str
        The name of what is shown.
    samples : int
        The most time points to fetch, spread evenly over the grid.
    """
    if not isinstance(samples, Integral) or samples < 2:
        raise ValueError(f"samples must be an integer of at least 2, got {samples!r}")
    times = np.asarray(result.t)
    indices = np.linspace(0, len(times) - 1, min(samples, len(times))).round().astype(int)
    times, stacked = times[indices], result.states(indices)
    nested = type(stacked) is type(result.final) and items_of(stacked) is not None
    states = [_pick(stacked, i) if nested else stacked[i] for i in range(len(times))]
    shown = states if field is None else [field(u) for u in states]
    values = np.array([_entries(u) for u in shown]).T
    bars = "|{}|" if np.iscomplexobj(values) else "{}"
    values = np.abs(values) if np.iscomplexobj(values) else values

    places = np.arange(len(values)) if x is None else np.asarray(x)
    if places.shape != (len(values),):
        raise ValueError(
            f"x must have shape ({len(values)},), a place for each entry shown, got {places.shape}"
        )
    ax = _axes(ax)
    if x is None and len(values) <= _MOST_CURVES:
        for curve, path in zip(values, _paths(shown[0]), strict=True):
            ax.plot(times, curve, label=bars.format(label + path))
        if len(values) > 1:
            ax.legend()
        ax.set_ylabel(bars.format(label))
    else:
        low, high = values.min(), values.max()
        reach = max(-low, high)
        # Use a diverging colour map only if both signs matter, and not for a slight undershoot.
        signed = min(-low, high) > 0.05 * reach
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        mesh = ax.pcolormesh(
            times, places, values, shading="nearest", rasterized=True, **(colours if signed else {})
        )
        ax.figure.colorbar(mesh, ax=ax, label=bars.format(label))
        ax.set_ylabel("entry of the state" if x is None else "x")
    ax.set(xlabel="t", xlim=(times.min(), times.max()))
    return ax


def fit(
    best: Any,
    experiment: int = 0,
    axes: Sequence[Axes] | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> tuple[Axes, Axes]:
    """Plot an experiment's data with the fitted curves, and the residuals below them.

    Parameters
    ----------
    best
        What `tapebraid.fit` returned.
    experiment : int
        Its place in the list of experiments.
    axes : pair of Axes, optional
        Where to draw, such as those that an earlier call returned.
    labels : sequence of str, optional
        The name of each observed quantity, for the legend.
    """
    run = best._run(experiment)
    table, both = run.table, np.stack([run.table.data, best.residuals[experiment]])
    data, residuals = both[:, table.rows].reshape(2, len(table.times), -1)
    names = [labels] if isinstance(labels, str) else labels
    if names is not None and len(names) != data.shape[1]:
        raise ValueError(f"labels must name the {data.shape[1]} observed quantities, got {labels}")
    # Measurements are usually dense where the solution changes quickly. So the curves are drawn at
    # times that follow their density, and on a uniform grid as well.
    knots = np.unique(
        [table.start, *table.times, *table.breaks.clip(table.start, max(table.times))]
    )
    between = np.interp(np.linspace(0, len(knots) - 1, 200), range(len(knots)), knots)
    t = np.unique([*knots, *between, *np.linspace(knots[0], knots[-1], 300)])
    curves = best.predict(t, experiment).reshape(len(t), -1)
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        shares = {"height_ratios": [3, 1]}
        axes = pyplot.subplots(2, sharex=True, gridspec_kw=shares, layout="constrained")[1]
    above, below = axes
    for i, name in enumerate([None] * data.shape[1] if names is None else names):
        [line] = above.plot(t, curves[:, i], label=name)
        for ax, values in ((above, data), (below, residuals)):
            ax.plot(table.times, values[:, i], "o", ms=4, color=line.get_color())
    if names is not None:
        above.legend()
    above.set_ylabel("observed")
    below.axhline(0.0, color="black", linewidth=0.6)
    below.set(xlabel="t", ylabel="residual / σ" if run.has_sigma else "residual")
    return above, below


def scaling(
    ranks: ArrayLike,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    kind: Literal["seconds", "speedup"] = "seconds",
    label: str | None = None,
    simulated: bool = False,
    ideal: bool = False,
) -> Axes:
    """Plot run times or speed-ups against the number of ranks, on log scales.

    Parameters
    ----------
    ranks, values : arrays of shape (n,)
        The numbers of ranks, and the time or speed-up on each.
    ax : Axes, optional
        Where to draw.
    kind : {"seconds", "speedup"}
        What `values` are. Speed-ups get a line at 1, where running in parallel starts to pay.
    label : str, optional
        The curve's entry in the legend.
    simulated : bool
        The values were not measured. The curve is dashed, and the legend says so.
    ideal : bool
        Add the line of perfect strong scaling through the point with the fewest ranks.
    """
    if kind not in ("seconds", "speedup"):
        raise ValueError(f'kind must be "seconds" or "speedup", got {kind!r}')
    counts, heights = np.asarray(ranks, dtype=float), np.asarray(values, dtype=float)
    if counts.ndim != 1 or not counts.size or counts.shape != heights.shape:
        raise ValueError(
            "ranks and values must both have shape (n,) with n >= 1, "
            f"got {counts.shape} and {heights.shape}"
        )
    for name, array in (("ranks", counts), ("values", heights)):
        if not np.all(np.isfinite(array) & (array > 0)):
            raise ValueError(f"{name} must be positive and finite for a log scale, got {array}")
    order = np.argsort(counts)
    counts, heights = counts[order], heights[order]

    ax = _axes(ax)
    if simulated:
        entry = f"{label} (simulated)" if label else "simulated"
        ax.plot(counts, heights, "o--", markerfacecolor="none", label=entry)
    else:
        ax.plot(counts, heights, "o-", label=label)
    if ideal:
        perfect = heights[0] * (counts / counts[0]) ** (1 if kind == "speedup" else -1)
        named = "ideal" in ax.get_legend_handles_labels()[1]
        ax.plot(counts, perfect, ":", color="gray", label=None if named else "ideal")
    if kind == "speedup":
        ax.axhline(1.0, color="black", linewidth=0.6)
    ax.set_xscale("log", base=2)
    ax.set_yscale("log")
    ticker = require("matplotlib.ticker", "plot", "Plotting")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 1e3 * low else (1, 2, 5)))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.set(xlabel="ranks", ylabel="speed-up" if kind == "speedup" else "time (s)")
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    return cast("Axes", pyplot.subplots(layout="constrained")[1])


def _pick(stacked: Any, i: int) -> Any:
    return tree_map(lambda leaf: leaf[i], stacked, static=is_fixed)


def _entries(state: Any) -> NDArray[Any]:
    leaves = flatten(state, is_setting)[0] or [state]
    entries = np.concatenate([np.ravel(leaf) for leaf in leaves])
    if entries.dtype.kind not in "biufc":
        raise TypeError(
            f"space_time draws numbers, got a {type(state).__name__}. "
            "Pass field=, a function from a state to an array"
        )
    return entries


def _paths(state: Any) -> list[str]:
    """The label of each number that `_entries` returns, such as ``['v'][3]``."""
    leaves, structure = flatten(state, is_setting)
    return [
        path + (str(list(index)) if index else "")
        for leaf, path in zip(leaves, structure.paths(), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]
