"""The manual's plot of speed."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure


def draw(groups: Mapping[str, Mapping[str, float]], out: Path) -> None:
    """A panel for each peer, with a bar for each problem, all on one axis of "times as fast"."""
    heights = [len(bars) + 0.4 for bars in groups.values()]
    every = [1.0, *(ratio for bars in groups.values() for ratio in bars.values())]
    figure = Figure(figsize=(7.5, 0.23 * sum(heights) + 0.4 * len(groups)), layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (title, bars) in zip(panels, groups.items(), strict=True):
        ratios = list(bars.values())
        colours = ["tab:blue" if ratio >= 1 else "tab:orange" for ratio in ratios]
        drawn = axes.barh(list(bars), [ratio - 1 for ratio in ratios], left=1, color=colours)
        axes.bar_label(drawn, [f"{ratio:.2g}" for ratio in ratios], padding=3)
        axes.set(
            xscale="log", xlim=(min(every) / 2.5, max(every) * 2), ylim=(len(bars) - 0.3, -0.7)
        )
        axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
        axes.axvline(1, color="black", linewidth=0.8)
    panels[-1].set_xlabel("times as fast (left of 1, tapebraid is slower)")
    panels[-1].xaxis.set_major_formatter("{x:g}")
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "tapebraid"}):
        figure.savefig(out, metadata={"Date": None, "Creator": None})
