"""Finds out whether an MPI launcher started this process, and loads MPI only if so."""

import os
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from tapebraid._errors import TapebraidError
from tapebraid._extras import MissingExtraError

# The environment variables in which each launcher gives the rank and the size. The first match
# counts: mpiexec may itself be started through srun, and its ranks then inherit Slurm's variables,
# which count the launcher's daemons and not the ranks.
_LAUNCHERS = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MVAPICH", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIx", "PMIX_RANK", None),
    ("PMI", "PMI_ID", None),
    ("PALS", "PALS_RANKID", None),
)


class Alone:
    """The communicator of a process that no launcher started: rank 0 of 1, without MPI."""

    rank = 0
    size = 1

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return "<this process alone>"


@dataclass(frozen=True)
class Launcher:
    """The rank and the number of ranks that a launcher announced. Not all give the `size`."""

    name: str
    rank: int
    size: int | None


def launcher() -> Launcher | None:
    """The launcher that started this process, as the environment shows it."""
    for name, rank_variable, size_variable in _LAUNCHERS:
        rank, size = _count(rank_variable), _count(size_variable)
        if rank is None and size is None:
            continue
        # Slurm also sets these variables for a batch script and for an interactive shell under
        # `srun --pty`. Neither is one of several ranks.
        if name == "srun" and (size in (None, 1) or "SLURM_PTY_PORT" in os.environ):
            continue
        return Launcher(name, rank or 0, size)
    return None


def _count(variable: str | None) -> int | None:
    text = os.environ.get(variable, "") if variable else ""
    return int(text) if text.isdecimal() else None


def load_mpi(*, initialize: bool) -> ModuleType:
    """The module `mpi4py.MPI`. Without `initialize`, the import leaves MPI_Init for later."""
    try:
        import mpi4py

        if not initialize and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py found no MPI library.
        cause = str(error).partition("\n")[0]
        raise MissingExtraError(
            f"Running on MPI ranks needs mpi4py and an MPI library ({cause}). In a clone of "
            'tapebraid, run pip install ".[mpi]" to use the MPI of your site, or '
            'pip install ".[mpich]" to get MPICH and its mpiexec too'
        ) from error
    return MPI


def library_name(mpi: ModuleType) -> str:
    """The name and version of the library behind `mpi4py.MPI`."""
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def world() -> Any:
    """All ranks under an MPI launcher, and this process alone otherwise.

    MPI is loaded only under a launcher, so the same script runs where no MPI is installed.

    Returns
    -------
    comm
        ``mpi4py.MPI.COMM_WORLD``, or a stand-in that has only `rank`, `size`, `Get_rank` and
        `Get_size`. Either serves as the `comm` of a solve.

    Raises
    ------
    TapebraidError
        If a launcher started this process and MPI is missing, or is not that launcher's MPI.
    """
    started = launcher()
    if started is None:
        return Alone()
    # Under a launcher that speaks only PMIx, an MPICH without it aborts inside MPI_Init.
    only_pmix = "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()
    mpi = load_mpi(initialize=not only_pmix)
    if not mpi.Is_initialized():
        if only_pmix and _is_mpich_without_pmix(mpi):
            raise _mismatch(started, mpi, "speaks PMIx, but this MPI does not")
        level = sys.modules["mpi4py"].rc.thread_level
        mpi.Init_thread(getattr(mpi, f"THREAD_{level.upper()}"))
    size = mpi.COMM_WORLD.Get_size()
    if started.size not in (None, size) or started.rank >= size:
        ranks = "several" if started.size is None else started.size
        raise _mismatch(started, mpi, f"started {ranks} ranks, but MPI counts {size}")
    return mpi.COMM_WORLD


def _is_mpich_without_pmix(mpi: ModuleType) -> bool:
    """Whether the library is an MPICH whose build options name no PMI, and so surely no PMIx."""
    lines = mpi.Get_library_version().lower().splitlines()
    return any(line.startswith("mpich configure") and "pmi" not in line for line in lines)


def _mismatch(started: Launcher, mpi: ModuleType, symptom: str) -> TapebraidError:
    option = "the --mpi option of srun that suits it, or " if started.name == "srun" else ""
    return TapebraidError(
        f"The launcher ({started.name}) {symptom}: it does not match the library that mpi4py "
        f"loaded, {library_name(mpi)}. Use {option}the mpiexec of that library, or install "
        "mpi4py for the launcher's MPI"
    )
