"""Draws the manual's plot of speed: ``python -m benchmarks.picture RECORD.json OUT.svg``."""

import json
import sys
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

ROWS = {
    "scan-ode": "Van der Pol, against JAX",
    "xbraid": "MGRIT on the wake, against XBraid",
    "two-cores": "Van der Pol, two cores, against C",
    "oscillator": "Van der Pol, against C",
    "duffing": "Duffing, against C",
    "scan-field-checkpoint": "a 128 × 128 field, against JAX",
    "wake-c": "the wake, against C",
    "scan-short": "200 steps of Van der Pol, against JAX",
    "mgrit-loses": "MGRIT on the wake, against Sequential",
}


def draw(record: Path, out: Path) -> None:
    """A bar for each of `ROWS` that the record of ``python -m benchmarks --json`` has measured."""
    rows, gains = json.loads(record.read_text())["rows"], {}
    for name, label in ROWS.items():
        if rows.get(name, {}).get("values"):
            value = rows[name]["values"][0]
            gains[label] = value if rows[name]["goals"][0]["faster"] else 1 / value
    labels = sorted(gains, key=gains.__getitem__)
    ratios = [gains[label] for label in labels]
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if ratio >= 1 else "tab:orange" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.2g}" for ratio in ratios], padding=3)
    axes.set(xscale="log", xlim=(min(ratios) / 3, max(ratios) * 3), xlabel="times as fast")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "tapebraid"}):
        figure.savefig(out, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw(*map(Path, sys.argv[1:]))
