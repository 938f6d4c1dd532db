"""Runs the sides of comparisons in turn, each time in a fresh process."""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .sample import Sample, Unavailable

ROOT = Path(__file__).resolve().parent.parent
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


@dataclass(frozen=True)
class Side:
    """One way to do a piece of work. Equal sides are run once for all the rows that use them.

    Attributes
    ----------
    function
        ``"module:name"`` of a function that returns a `Sample`.
    options
        Its keyword arguments, which must survive JSON.
    needs
        Modules that it imports, each with the command that installs it.
    ranks
        MPI ranks to start.
    cores
        For each rank.
    once
        Run it a single time whatever the repeats: it is very slow, or only its answer is used.
    checkout
        The folder whose ``tapebraid`` it imports. The benchmarks' own code is always this one's.
    python
        Its interpreter, for a peer that is installed elsewhere.
    """

    function: str
    options: dict[str, Any]
    needs: dict[str, str] = field(default_factory=dict, compare=False)
    ranks: int = 1
    cores: int = 1
    once: bool = field(default=False, compare=False)
    checkout: str = str(ROOT)
    python: str = sys.executable

    def __hash__(self) -> int:
        return hash((self.function, self.ranks))

    def __str__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        ranks = f" on {self.ranks} ranks" if self.ranks > 1 else ""
        cores = f" on {self.cores} cores" if self.cores > 1 else ""
        other = f" with {self.checkout}" if self.checkout != str(ROOT) else ""
        return f"{self.function.removeprefix('benchmarks.')}({options}){ranks}{cores}{other}"


@dataclass
class Runs:
    """The samples of one side, or why it could not be run (`missing`) or broke (`error`)."""

    samples: list[Sample] = field(default_factory=list)
    missing: str = ""
    error: str = ""

    def medians(self) -> dict[str, float]:
        """The median of each figure."""
        names = self.samples[0].figures
        return {name: statistics.median(s.figures[name] for s in self.samples) for name in names}


def _launcher(ranks: int) -> list[str]:
    if ranks == 1:
        return []
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    mpiexec = beside_python or shutil.which("mpiexec")
    if mpiexec is None:
        raise Unavailable('needs mpiexec: pip install ".[mpich]"')
    return [mpiexec, "-n", str(ranks)]


def run_side(side: Side) -> Sample:
    """Run ``side`` once. Raises `Unavailable`, or `subprocess.CalledProcessError` if it breaks."""
    for module, install in side.needs.items():
        if importlib.util.find_spec(module) is None:
            raise Unavailable(f"needs {module}: {install}")
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "sample.json")
        # mpi4py's runner ends every rank when one raises, where the others would wait for ever.
        python = [side.python, *(["-m", "mpi4py"] if side.ranks > 1 else [])]
        arguments = [
            side.function,
            json.dumps(side.options),
            *map(str, (side.ranks, side.cores, side.checkout, output)),
        ]
        subprocess.run(
            [*_launcher(side.ranks), *python, "-m", "benchmarks.worker", *arguments],
            cwd=ROOT,
            env=os.environ | ONE_THREAD,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
        )
        outcome = json.loads(output.read_text())
    if "unavailable" in outcome:
        raise Unavailable(outcome["unavailable"])
    return Sample(**outcome)


def measure(
    sides: Iterable[Side], repeats: int, log: Callable[[str], object]
) -> Iterator[dict[Side, Runs]]:
    """Run every side in turn, ``repeats`` times over, and yield all results after each run.

    Going round, rather than repeating a side back to back, lets a drift in the machine's speed
    fall on both sides of a ratio.
    """
    results = {side: Runs() for side in sides}
    for turn in range(repeats):
        for side, runs in results.items():
            if runs.missing or runs.error or (side.once and runs.samples):
                continue
            try:
                runs.samples.append(run_side(side))
                note = f"{runs.samples[-1].figures['seconds']:8.3f} s"
            except Unavailable as missing:
                runs.missing, note = str(missing), "   skipped"
            except subprocess.CalledProcessError as failure:
                log(failure.stderr)
                last = failure.stderr.strip().splitlines()[-1:]
                runs.error = f"exit status {failure.returncode}: {''.join(last)}"
                note = "    failed"
            log(f"[{turn + 1}/{repeats}] {note}  {side}")
            yield results
