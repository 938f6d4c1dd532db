"""Fill the tables and the picture of docs/performance.md from records of ``--json``."""

import argparse
import json
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .harness import ROOT


@dataclass(frozen=True)
class Measured:
    """One row of a record. A `side` is "ours" or "theirs"."""

    record: Mapping[str, Any]
    name: str

    @property
    def row(self) -> Any:
        return self.record["rows"][self.name]

    def median(self, side: str, figure: str = "seconds") -> float:
        return statistics.median(run[figure] for run in self.record["runs"][self.row[side]])

    def shown(self, side: str, figure: str = "seconds") -> str:
        """The median with its unit."""
        value = self.median(side, figure)
        if figure.endswith("_mib"):
            return f"{value:.0f} MiB"
        return f"{_rounded(value)} s" if value >= 1 else f"{_rounded(1000 * value)} ms"

    def method(self, side: str) -> str:
        return str(statistics.mode(self.record["methods"][self.row[side]])).partition("(")[0]

    def gain(self, figure: str = "seconds") -> float:
        """Their `figure` over our time."""
        return self.median("theirs", figure) / self.median("ours")

    def compared(self) -> list[str]:
        """The two figures of the row's first goal, and ours over theirs."""
        figure, per = (self.row["goals"][0][key] for key in ("figure", "per"))
        ratio = self.median("ours", figure) / self.median("theirs", per)
        return [self.shown("ours", figure), self.shown("theirs", per), f"{ratio:.2f}"]


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


@dataclass(frozen=True)
class Table:
    """The page's table with this `header`: each row's label, followed by its `cells`."""

    header: str
    labels: dict[str, str]
    cells: Callable[[Measured], list[str]]


C = Table(
    "| Problem | Method | Ours | C | Times as fast | Our compiling |",
    {
        "duffing": "Duffing, forced by noise",
        "reservoirs": "two reservoirs, forced by noise",
        "drug": "a drug, forced by noise",
        "oscillator": "Van der Pol",
        "two-cores": "Van der Pol, on two cores",
        "epidemic": "an epidemic",
        "brusselator": "the Brusselator",
        "neuron": "FitzHugh and Nagumo's neuron",
        "predators": "predators and prey",
        "glycolysis": "glycolysis",
        "wake-c": "the wake, 102 unknowns",
    },
    lambda m: [
        *(m.method("ours"), m.shown("ours"), m.shown("theirs"), _rounded(m.gain())),
        m.shown("ours", "compile_seconds"),
    ],
)
JAX = Table(
    "| Problem | Ours | JAX, fastest form | Times as fast | JAX, reverse mode | Times as fast |",
    {
        "scan-duffing": "forced Duffing, 2²⁰ steps",
        "scan-medium": "forced Duffing, 2¹⁶ steps",
        "scan-oscillator": "Van der Pol, 2²⁰ steps",
        "scan-sequential": "the same, by `tb.Sequential()`",
        "scan-short": "Van der Pol, 200 steps",
        "scan-field": "a 128 × 128 stencil, 500 steps",
        "scan-wake": "the wake, 102 unknowns",
        "scan-wake-jax": 'the same, with `backend="jax"`',
    },
    lambda m: [
        *(m.shown("ours"), f"{m.shown('theirs')}, {m.method('theirs')}", _rounded(m.gain())),
        *(m.shown("theirs", "reverse_seconds"), _rounded(m.gain("reverse_seconds"))),
    ],
)
MULTIGRID = Table(
    "| Comparison | Ours | Our peak | Theirs | Their peak | Times as fast |",
    {
        "xbraid": "plain NumPy, against XBraid",
        "xbraid-manual": "NumPy with a hand-written adjoint, against XBraid",
        "pymgrit": "plain NumPy, states only, against PyMGRIT",
    },
    lambda m: [
        *(m.shown(side, f) for side in ("ours", "theirs") for f in ("seconds", "peak_mib")),
        _rounded(m.gain()),
    ],
)
PLAIN = Table(
    "| Problem | The default | `tb.Sequential()` | Ratio |",
    {
        "default-wake": "the wake",
        "default-lorenz": "Lorenz's system, 2²⁰ steps",
        "default-field-64": "a 64 × 64 stencil, 500 steps",
        "default-oscillator": "Van der Pol, 200 steps",
    },
    Measured.compared,
)
COSTS = Table(
    "| Comparison | First | Second | Ratio |",
    {
        "checkpoints": "Van der Pol, 20000 steps, with 50 checkpoints and without",
        "mgrit-loses": "MGRIT, and `tb.Sequential()`",
        "memory": "the memory that MGRIT adds, and the whole trajectory",
        "two-ranks": "MGRIT on two ranks, and on one core",
        "two-threads": "MGRIT on two threads, and on one core",
        "point-by-point": "MGRIT around a Python step of 20 µs, and the time inside its functions",
    },
    Measured.compared,
)
TABLES = [C, JAX, MULTIGRID, PLAIN, COSTS]
QUOTED = [name for table in TABLES for name in table.labels]
"""The rows that the page needs."""

PICTURE = {
    "Against a loop and its adjoint in C": {
        name: C.labels[name] for name in ("duffing", "reservoirs", "drug", "oscillator", "wake-c")
    },
    "Against JAX, in its fastest form": {
        name: label for name, label in JAX.labels.items() if not label.startswith("the same")
    },
    "Against XBraid, on the same iteration": {"xbraid": "MGRIT on the wake"},
    "Against our own plain loop": {"mgrit-loses": "MGRIT on the wake"},
}


def filled(page: str, rows: Mapping[str, Measured]) -> str:
    """``page`` with new lines under the header and the rule of each of `TABLES`."""
    for table in TABLES:
        found = re.search(rf"^{re.escape(table.header)}\n\|.*\n((?:\|.*\n)*)", page, re.MULTILINE)
        if found is None:
            raise ValueError(f"the page has no table with the header {table.header}")
        lines = [[label, *table.cells(rows[name])] for name, label in table.labels.items()]
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        page = page[: found.start(1)] + body + page[found.end(1) :]
    return page


def main(argv: Sequence[str] | None = None) -> None:
    """Nothing is written unless every row that the page quotes was measured at full size."""
    from .picture import draw  # the list of rows must not need Matplotlib

    parser = argparse.ArgumentParser(prog="python -m benchmarks.page", description=__doc__)
    parser.add_argument("records", nargs="+", type=Path, help="a later record's rows prevail")
    rows = {}
    for path in parser.parse_args(argv).records:
        record = json.loads(path.read_text())
        if record["quick"]:
            parser.error(f"{path} was measured with --quick, but the page gives the full sizes")
        measured = [name for name, row in record["rows"].items() if row["status"] == "measured"]
        rows |= {name: Measured(record, name) for name in measured}
    if missing := [name for name in QUOTED if name not in rows]:
        parser.error(f"rows are missing; add a record of: python -m benchmarks {' '.join(missing)}")
    page = ROOT / "docs/performance.md"
    page.write_text(filled(page.read_text(encoding="utf-8"), rows), encoding="utf-8")
    groups = {
        title: {label: rows[name].gain() for name, label in labels.items()}
        for title, labels in PICTURE.items()
    }
    draw(groups, ROOT / "docs/pictures/performance.svg")


if __name__ == "__main__":
    main()
