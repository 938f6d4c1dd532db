"""`tb.world()` loads MPI under a launcher only, and refuses a launcher from another MPI."""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from tapebraid._comm.launch import Alone, Launcher, launcher, world

BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_PROCID": "0", "SLURM_NTASKS": "4"}
SRUN = BATCH_SCRIPT | {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}


def python(source, **variables):
    return subprocess.run(
        [sys.executable, "-c", source],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        (BATCH_SCRIPT, None),
        (BATCH_SCRIPT | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (SRUN | {"SLURM_PTY_PORT": "4711"}, None),
        ({"PMI_SIZE": "", "PMI_RANK": "many"}, None),
        (SRUN, Launcher("srun", 2, 4)),
        (SRUN | {"PMIX_RANK": "2"}, Launcher("srun", 2, 4)),
        (SRUN | {"PMI_RANK": "5", "PMI_SIZE": "8"}, Launcher("PMI", 5, 8)),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3"}, Launcher("Open MPI", 1, 3)),
        ({"PMIX_RANK": "0"}, Launcher("PMIx", 0, None)),
    ],
)
def test_launcher_is_read_from_the_environment(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launcher() == expected


def test_a_plain_process_is_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", BATCH_SCRIPT)
    comm = world()
    assert isinstance(comm, Alone)
    assert (comm.rank, comm.size, comm.Get_rank(), comm.Get_size()) == (0, 1, 0, 1)


def test_a_plain_process_loads_no_mpi():
    run = python("import sys, tapebraid as tb; tb.world(); print('mpi4py' in sys.modules)")
    assert run.stdout == "False\n", run.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_world_is_all_ranks_under_mpiexec(mpirun, ranks):
    script = """
        import tapebraid as tb

        comm = tb.world()
        from mpi4py import MPI

        assert comm is MPI.COMM_WORLD
        everyone = comm.gather(comm.rank)
        if comm.rank == 0:
            print(everyone)
    """
    assert mpirun(ranks, script).stdout.strip() == str(list(range(ranks)))


@pytest.mark.parametrize(
    ("variables", "symptom"),
    [
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"}, "4 ranks, but MPI counts 1"),
        (SRUN, "the --mpi option of srun"),
        ({"OMPI_COMM_WORLD_SIZE": "4", "PMIX_RANK": "0"}, "speaks PMIx"),
    ],
)
def test_a_foreign_launcher_is_refused_each_time(variables, symptom):
    source = (
        "import tapebraid as tb\n"
        "for _ in range(2):\n"
        "    try: tb.world()\n"
        "    except tb.TapebraidError as error: print(error)\n"
    )
    run = python(source, **variables)
    assert run.returncode == 0, run.stderr
    if "PMIx" in symptom and "loaded, Open MPI" in run.stdout:  # which does speak it
        symptom = "4 ranks, but MPI counts 1"
    assert run.stdout.count(symptom) == run.stdout.count("does not match") == 2


@pytest.mark.parametrize(
    "loss",
    [
        "import sys; sys.modules['mpi4py'] = None",
        pytest.param(
            "import os; os.environ['MPI4PY_LIBMPI'] = 'libmissing.so'",
            marks=pytest.mark.skipif(
                version("mpi4py").startswith("4.0"), reason="it is linked to one library for good"
            ),
        ),
    ],
    ids=["mpi4py", "library"],
)
def test_missing_mpi_names_the_install_command(loss):
    run = python(f"{loss}; import tapebraid as tb; tb.world()", PMI_RANK="0", PMI_SIZE="2")
    last = run.stderr.splitlines()[-1]
    assert "MissingExtraError" in last
    assert 'pip install ".[mpich]"' in last
