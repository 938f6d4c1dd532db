"""Results as a Markdown table and as JSON, with the machine that they were measured on."""

import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

from .baseline import Change
from .comparison import Goal, Row, judge
from .harness import Runs, Side

COLUMNS = ["Row", "Work", "Against", "Target", "Measured", "Met", "Ours", "Theirs", "Agree to"]
RATIOS = ["medians", "minima", "first calls"]
PACKAGES = ["numpy", "llvmlite", "scipy", "autograd", "jax", "mpi4py", "pymgrit"]


def machine() -> str:
    """The hardware and the versions that matter, in one line."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        after = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = after.splitlines()[0].lstrip("\t :")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    software = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            software.append(f"{package} {metadata.version(package)}")
    hardware = f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
    return f"{hardware}; {', '.join(software)}"


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _cost(runs: Runs, figure: str) -> str:
    """One side's median of ``figure``, with its range and what else explains it."""
    if not runs.samples:
        return ""
    medians = runs.medians()
    if figure.endswith("_mib"):
        return f"{_number(medians[figure])} MiB"
    values = [sample.figures[figure] for sample in runs.samples]
    spread = f"{_number(min(values))} to {_number(max(values))}" if values[1:] else "one run"
    text = f"{_number(medians[figure])} s ({spread})"
    if method := runs.samples[0].method:
        text += f", {method.partition('(')[0]}"
    if medians.get("iterations"):
        text += f", {medians['iterations']:g} iterations"
    if "compile_seconds" in medians:
        text += f", after {_number(medians['compile_seconds'])} s compiling"
    return text


def _figures(runs: Runs) -> dict[str, float]:
    return runs.medians() if runs.samples else {}


def _target(goal: Goal) -> str:
    return "" if goal.bound is None else f"{'≥' if goal.faster else '≤'} {goal.bound:g}{goal.unit}"


def _lines(row: Row, results: Mapping[Side, Runs], quick: bool) -> Iterator[list[str]]:
    verdict = judge(row, results)
    ours, theirs = (results.get(side, Runs()) for side in (row.ours, row.theirs))
    agreement = "" if verdict.difference is None else f"{verdict.difference:.0e}"
    for k, goal in enumerate(row.goals):
        measured, met = f"{verdict.status}: {verdict.note}", None
        if verdict.values:
            measured = _number(verdict.values[k]) + goal.unit
            met = None if quick else goal.met(verdict.values[k])
        yield [
            *(["", "the same", ""] if k else [row.name, row.work, row.against]),
            _target(goal),
            measured,
            {True: "yes", False: "**no**", None: ""}[met],
            _cost(ours, goal.figure),
            _cost(theirs, goal.per or goal.figure) if goal.figure in _figures(theirs) else "",
            agreement,
        ]


def table(columns: list[str], body: list[list[str]]) -> list[str]:
    """The lines of a Markdown table."""
    lines = [columns, ["---"] * len(columns), *body]
    return ["| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines]


def _change(change: Change) -> list[str]:
    if change.seconds is None or change.baseline_seconds is None:
        return [change.name, *[""] * (3 + len(RATIOS)), f"{change.status}: {change.note}"]
    times = [f"{_number(seconds)} s" for seconds in (change.seconds, change.baseline_seconds)]
    ratios = [f"{change.ratios[name]:.2f}" if name in change.ratios else "" for name in RATIOS]
    return [change.name, *times, *ratios, str(change.runs), change.note]


def against_baseline(changes: Sequence[Change], checkout: str) -> str:
    """The table of our times over the baseline's."""
    columns = ["Row", "Ours", "Baseline", *(f"Ratio of {name}" for name in RATIOS), "Runs", "Note"]
    note = f"A ratio above 1 means slower than the package in {checkout}."
    return "\n".join([*table(columns, [*map(_change, changes)]), "", note])


def markdown(rows: Sequence[Row], results: Mapping[Side, Runs], quick: bool) -> str:
    """The table, and under it how and where it was measured."""
    lines = table(COLUMNS, [line for row in rows for line in _lines(row, results, quick)])
    pinned = "pinned to its cores" if hasattr(os, "sched_setaffinity") else "not pinned"
    notes = [
        f"Medians (and ranges) of runs in fresh processes, each {pinned}.",
        f"Measured on {machine()}.",
    ]
    if quick:
        notes.append("These are the small sizes of --quick, to which the targets do not apply.")
    return "\n".join([*lines, "", *notes])


def record(
    rows: Sequence[Row], changes: Sequence[Change], results: Mapping[Side, Runs], quick: bool
) -> dict[str, Any]:
    """All that the tables are made from, for JSON."""
    return {
        "machine": machine(),
        "quick": quick,
        "rows": {
            row.name: {
                "work": row.work,
                "against": row.against,
                "ours": str(row.ours),
                "theirs": str(row.theirs),
                "goals": [asdict(goal) for goal in row.goals],
                **asdict(judge(row, results)),
            }
            for row in rows
        },
        "baseline": [asdict(change) for change in changes],
        "runs": {str(side): [s.figures for s in runs.samples] for side, runs in results.items()},
        "methods": {str(side): [s.method for s in runs.samples] for side, runs in results.items()},
    }
