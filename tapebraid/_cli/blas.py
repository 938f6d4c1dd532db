"""BLAS starts a thread per core in every process, so ranks on one machine fight over cores."""

import os
import sys

from tapebraid._comm.cores import cores
from tapebraid._comm.launch import launcher

VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def restart_with_one_thread() -> None:
    """As one of several ranks, start this process anew with one BLAS thread.

    NumPy is loaded before any command runs, and its BLAS reads the environment only then. A
    number of threads that the user has set is kept.
    """
    started = launcher()
    if started is None or started.size == 1 or any(map(os.environ.get, VARIABLES)):
        return
    # The launcher keeps track of a process through exec only on POSIX, and before MPI_Init.
    if os.name == "posix" and "mpi4py.MPI" not in sys.modules:
        environment = os.environ | dict.fromkeys(VARIABLES, "1")
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def threads() -> tuple[int, str]:
    """The number of BLAS threads in this process, and the source of that number."""
    try:
        from threadpoolctl import threadpool_info
    except ImportError:
        pass
    else:
        for pool in threadpool_info():
            if pool["user_api"] == "blas":
                return pool["num_threads"], f"{pool['internal_api']} {pool['version']}"
    for variable in VARIABLES:
        if os.environ.get(variable, "").isdecimal():
            return int(os.environ[variable]), f"going by {variable}"
    return len(cores()), "assuming one per core"
