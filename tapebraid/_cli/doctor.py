"""``tapebraid doctor``: what is installed, and whether it fits together."""

import contextlib
import importlib
import importlib.metadata
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tapebraid._cli import blas
from tapebraid._comm.cores import cores
from tapebraid._comm.launch import Alone, launcher, library_name, load_mpi, world
from tapebraid._errors import TapebraidError

EXTRAS = {
    "autograd": "autograd",
    "jax": "jax",
    "scipy": "scipy",
    "matplotlib": "plot",
    "hypothesis": "testing",
    "mpi4py": "mpich",
}
TRIAL = """
import tapebraid as tb
try:
    size = tb.world().size
except ImportError:
    raise
except tb.TapebraidError:
    size = 1
print(f"ranks={size};")
"""
"""What each trial rank runs. If the launcher does not match the library, the rank is alone."""
TRIAL_SECONDS = 20


def version(package: str) -> str:
    """The installed version of `package`."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "(no version on record)"


def run() -> None:
    """Print a line for each finding. If a probe raises, its error is printed as the finding."""
    probes: dict[str, Callable[[], str]] = {
        "tapebraid": partial(version, "tapebraid"),
        "Python": lambda: f"{platform.python_version()} ({sys.executable})",
        **{name: partial(_package, name) for name in ("numpy", "tqdm", *EXTRAS)},
        "MPI library": _library,
        "launcher": _launcher,
        "BLAS threads": _threads,
    }
    started = launcher()
    for name, probe in probes.items():
        try:
            finding = probe()
        except TapebraidError as error:
            finding = f"PROBLEM: {error}"
        except Exception as error:
            finding = f"PROBLEM: {type(error).__name__}: {error}"
        if started is None or started.rank == 0:
            print(f"{name:14}" + finding.replace("\n", "\n" + 14 * " "), flush=True)


def _package(name: str) -> str:
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return f'not installed; in a clone of tapebraid, pip install ".[{EXTRAS[name]}]"'
    return version(name)


def _mpi_name() -> str | None:
    """The MPI library, if one loads."""
    try:
        return library_name(load_mpi(initialize=False))  # MPI_Init may abort.
    except ImportError:
        return None


def _library() -> str:
    return _mpi_name() or 'none loads; one process needs none, and pip install ".[mpich]" has one'


def _launcher() -> str:
    started = launcher()
    if started is not None:
        return f"running under {started.name} as {world().size} ranks: matches the library"
    found = shutil.which("mpiexec") or shutil.which("mpirun")
    own = shutil.which("mpiexec", path=Path(sys.executable).parent)
    lines = [f"{found}: {_trial(found)}" if found else "no mpiexec on PATH"]
    if own and not (found and os.path.samefile(own, found)):
        lines.append(f"{own} (beside Python): {_trial(own)}")
    return "\n".join(lines)


def _trial(mpiexec: str) -> str:
    """Start two ranks with `mpiexec`, and report whether they find each other.

    A launcher that belongs to another MPI library starts two processes that each count one rank.
    """
    if _mpi_name() is None:
        return "not tried, as no MPI library loads"
    job = subprocess.Popen(
        [mpiexec, "-n", "2", sys.executable, "-c", TRIAL],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    )
    try:
        output, _ = job.communicate(timeout=TRIAL_SECONDS)
    except subprocess.TimeoutExpired:
        return f"PROBLEM: 2 trial ranks did not finish in {TRIAL_SECONDS} s"
    finally:
        _stop(job)
    sizes = re.findall(r"ranks=(\d+);", output)
    if sizes == ["2", "2"]:
        return "matches the library (2 trial ranks found each other)"
    if "1" in sizes:
        return f"PROBLEM: does not match the library; use the mpiexec of {_mpi_name()}"
    reason = next((line for line in output.splitlines() if re.search(r"\w", line)), "no output")
    return f"PROBLEM: could not start 2 trial ranks ({reason.strip()})"


def _stop(job: "subprocess.Popen[str]") -> None:
    """End a trial that is still running. SIGTERM comes first, so the launcher can end its ranks."""
    if job.poll() is None:
        os.killpg(job.pid, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            job.wait(5)
        job.kill()


def _threads() -> str:
    count, source = blas.threads()
    try:
        comm = world()
    except TapebraidError:
        # The finding for the launcher has reported this error already.
        comm = Alone()
    remedy = "set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1"
    if comm.size == 1:
        advice = f"; for several ranks on one machine, {remedy}" if count > 1 else ""
        return f"{count} ({source}) on {len(cores())} cores{advice}"

    machines: dict[str, tuple[list[int], set[int]]] = {}
    for host, threads, allowed in comm.allgather((platform.node(), count, cores())):
        counts, used = machines.setdefault(host, ([], set()))
        counts.append(threads)
        used |= allowed
    lines = []
    for host, (counts, used) in machines.items():
        each = " or ".join(map(str, sorted(set(counts))))
        lines.append(f"{each} per rank ({source}); {host}: {len(counts)} ranks, {len(used)} cores")
        if sum(counts) > max(len(used), len(counts)):
            lines.append(f"PROBLEM: {sum(counts)} threads compete for these cores; {remedy}")
    return "\n".join(lines)
