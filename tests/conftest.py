"""Settings for the whole suite, and the fixture that starts real MPI ranks."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import launches
import pytest
from hypothesis import HealthCheck, settings

# BLAS reads these when NumPy is first imported, here and in every process that a test starts.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
# Open MPI (4, then 5) starts more ranks than there are cores only if told to, and so for root.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
for variable in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
# A job that a shell starts in the background ignores Ctrl-C, and so would the processes it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

sys.path.extend(launches.FOLDERS)


def pytest_collection_modifyitems(items):
    for item in items:
        if "mpirun" in item.fixturenames:
            item.add_marker("mpi")


def _stop(job):
    """End a launcher that we started. SIGTERM comes first, so that it takes its ranks along."""
    for signum in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signum)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return job.communicate(timeout=5)
    return "", ""


def _mpirun(ranks, script_or_args, timeout=120, check=True, env=None):
    mpiexec = shutil.which("mpiexec")
    if mpiexec is None:
        pytest.fail('The MPI tests need mpiexec: run pip install ".[dev]"')
    changed = {**os.environ, **(env or {})}
    environment = {name: value for name, value in changed.items() if value is not None}
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(script_or_args, str):
            script = Path(folder, "ranks.py")
            script.write_text(textwrap.dedent(script_or_args), encoding="utf-8")
            program = [sys.executable, str(script)]
        else:
            program = [str(argument) for argument in script_or_args]
            if program[0].endswith(".py") or program[0].startswith("-"):
                program.insert(0, sys.executable)
        command = [mpiexec, "-n", str(ranks), *program]
        job = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=launches.importing_tests(environment),
            start_new_session=True,
        )
        try:
            stdout, stderr = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            stdout, stderr = _stop(job)
            pytest.fail(f"{ranks} ranks still ran after {timeout} s\n{stdout}\n{stderr}")
        except BaseException:
            _stop(job)
            raise
    if check and job.returncode:
        pytest.fail(f"{ranks} ranks exited with {job.returncode}\n{stdout}\n{stderr}")
    return subprocess.CompletedProcess(command, job.returncode, stdout, stderr)


@pytest.fixture(scope="session")
def mpirun():
    """``mpirun(ranks, script_or_args, timeout=120, check=True, env=None) -> CompletedProcess``.

    A string is Python source. A list is a command; Python is put in front of one that begins
    with a ``.py`` file or an option. `env` adds to the environment, and None removes a variable.
    The ranks can import from tests/. A time-out fails the test, as does, with `check`, an exit
    status other than 0.
    """
    return _mpirun
