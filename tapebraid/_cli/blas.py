"""The number of threads that BLAS uses.

By default BLAS starts a thread for each core in every process, so the ranks on one machine would
compete for the cores.
"""

import os

from tapebraid._comm.cores import cores
from tapebraid._comm.launch import launcher
from tapebraid._extras import require

VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def limit_threads() -> None:
    """Give BLAS one thread if this process is one of several ranks, unless the user has chosen."""
    started = launcher()
    if started is None or started.size == 1 or any(map(os.environ.get, VARIABLES)):
        return
    # A BLAS library reads the variables when it is loaded. NumPy's is loaded already, and has to be
    # told through threadpoolctl. SciPy brings a second one, which may be loaded later.
    require("threadpoolctl", "mpi", "Giving each rank one BLAS thread").threadpool_limits(1)
    os.environ.update(dict.fromkeys(VARIABLES, "1"))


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
