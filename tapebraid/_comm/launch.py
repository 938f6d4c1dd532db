"""Finds out whether an MPI launcher started this process, and loads MPI only if so."""

import os
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from tapebraid._errors import TapebraidError
from tapebraid._extras import MissingExtraError

# The variables in which each launcher gives rank and size. The first match counts: mpiexec may
# itself use srun, and its ranks then inherit Slurm's count of something else.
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
    """What a launcher told this process. Some do not tell the `size`."""

    name: str
    rank: int
    size: int | None


def launcher() -> Launcher | None:
    """The launcher that started this process, as the environment shows it."""
    for name, rank_variable, size_variable in _LAUNCHERS:
        rank, size = _count(rank_variable), _count(size_variable)
        if rank is None and size is None:
            continue
        # A batch script has SLURM_PROCID too, and of `srun --pty` only one task is the shell.
        if name == "srun" and (size in (None, 1) or "SLURM_PTY_PORT" in os.environ):
            continue
        return Launcher(name, rank or 0, size)
    return None


def _count(variable: str | None) -> int | None:
    text = os.environ.get(variable, "") if variable else ""
    return int(text) if text.isdecimal() else None


def load_mpi() -> ModuleType:
    """The module `mpi4py.MPI`."""
    try:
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
    mpi = load_mpi()
    comm = mpi.COMM_WORLD
    size = comm.Get_size()
    if started.size not in (None, size) or started.rank >= size:
        ranks = "several" if started.size is None else started.size
        remedy = "srun's --mpi option that suits it, or " if started.name == "srun" else ""
        raise TapebraidError(
            f"The launcher ({started.name}) started {ranks} ranks, but MPI counts {size}: the "
            f"launcher does not belong to the library that mpi4py loaded, {library_name(mpi)}. "
            f"Use {remedy}the mpiexec of that library, or install mpi4py for the launcher's MPI"
        )
    return comm
