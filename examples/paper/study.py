"""What the parts share: the problem, the ranks, and the writing of tables and figures."""

import platform
import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tapebraid as tb
from tapebraid import models

METHOD = tb.MGRIT(levels=3, coarsening=4)
"""The paper's hierarchy."""


class Study:
    """Every rank runs every part, and rank 0 writes."""

    def __init__(self, folder, quick, repeats):
        self.folder, self.quick, self.repeats = folder, quick, repeats
        self.comm = tb.world()
        self.root = self.comm.rank == 0
        self.sizes = (600, 1200) if quick else (60_000, 120_000, 240_000)
        self.failures = []

    def problem(self, steps):
        """The wake. In the quick form it keeps the paper's step sizes, and ends at t = 0.3."""
        if not self.quick:
            return models.wake(steps, "numpy")
        whole = models.wake(100 * steps, "numpy")
        return tb.Problem(whole.step, whole.u0, whole.t[: steps + 1], whole.objective)

    def require(self, what, difference, bound):
        """Note a disagreement. The run goes on to write its tables, and then fails."""
        if not difference <= bound:
            self.failures.append(f"{what}: off by {difference:.1e}, more than {bound:g}")

    def meet(self):
        """A barrier at which ranks sleep, so that they do not slow those still at work."""
        if self.comm.size > 1:
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(0.01)

    def table(self, name, title, caption, columns, rows):
        lines = [columns, ["---:"] * len(columns), *rows]
        table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        text = f"# {title}\n\n{caption}\n\n{table}\n"
        print(text, flush=True)
        (self.folder / f"{name}.md").write_text(f"{text}\n{self._origin()}\n", encoding="utf-8")

    def figure(self, name, columns, draw, rows=1):
        """Save what ``draw(*axes)`` draws."""
        figure = Figure(figsize=(1 + 5 * columns, 1 + 3.4 * rows), layout="constrained")
        draw(*figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        figure.savefig(self.folder / f"{name}.png", dpi=50 if self.quick else 110)

    def _origin(self):
        launcher = f"mpiexec -n {self.comm.size} " if self.comm.size > 1 else ""
        processor = platform.processor() or platform.machine()
        with suppress(OSError, IndexError):
            after = Path("/proc/cpuinfo").read_text().split("model name")[1]
            processor = after.splitlines()[0].lstrip("\t :")
        short = " The quick form ends at t = 0.3, not 30." if self.quick else ""
        return (
            f"Made by `{launcher}python {shlex.join(sys.argv)}` on {processor}, with Python "
            f"{platform.python_version()} and NumPy {np.__version__}.{short}"
        )


def relative(found, expected):
    return abs(found / expected - 1)
