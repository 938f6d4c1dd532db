"""The command, as users call it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import loops
import pytest
from matplotlib.image import imread

from tapebraid import models
from tapebraid._cli import blas, demo, main

pytestmark = pytest.mark.slow

COMMAND = str(Path(sys.executable).with_name("tapebraid"))
OPTIONAL = ("autograd", "jax", "scipy", "matplotlib", "mpi4py", "hypothesis", "threadpoolctl")
NO_THREAD_COUNT = dict.fromkeys(blas.VARIABLES)


def tapebraid(*arguments, without=(), **variables):
    source = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({without!r}));"
        "runpy.run_module('tapebraid', run_name='__main__')"
    )
    return subprocess.run(
        [sys.executable, "-c", source, *arguments],
        env=os.environ | variables,
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )


def exact(steps, rho):
    """J and dJ/dρ by a complex step through a plain loop."""
    problem = models.wake(steps, backend="manual")
    problem = type(problem)(problem.step, problem.u0 + 0j, problem.t, problem.objective)
    value = loops.objective(problem, rho + 1e-30j)
    return value.real, value.imag * 1e30


def test_demo_prints_the_papers_gradient_with_no_extra_installed():
    run = tapebraid("demo", without=OPTIONAL)
    assert (run.returncode, run.stderr) == (0, "")
    # From a sequential discrete adjoint in C; XBraid agrees.
    assert "J     = 6.4199866976\ndJ/dρ = 0.4250567774\n" in run.stdout
    assert re.search(
        r"state residual +adjoint residual\n +1 +\d\.\d\de.\d\d +\d\.\d\de", run.stdout
    )
    ending = " ".join(run.stdout.split("\n\n")[-1].split())
    assert re.match(r"Compiling aside, MGRIT took \S+ s .* sequential stepping \S+ s", ending)
    assert "on 256 ranks, the default method is predicted (not measured)" in ending


@pytest.mark.parametrize(
    ("parallel", "predicted", "here", "there"),
    [
        (0.5, 12.3, "is 5.0 times slower.", "to be 12 times faster than"),
        (0.05, 0.4, "is 2.0 times faster.", "to gain nothing over"),
        (0.1, 0.0, "is about as fast.", "to gain nothing over"),
    ],
)
def test_demo_says_which_is_faster(parallel, predicted, here, there):
    text = " ".join(demo._comparison(parallel, 0.1, 2, predicted).split())
    assert here in text
    assert there in text


@pytest.mark.parametrize(
    ("steps", "rho"),
    [(1, 2), (2, 2), (3, 0), (8, 2), (31, 2), (32, 2), (97, 2), (500, 3), (1009, 0.5), (6000, 4)],
)
def test_demo_is_right_on_any_grid(capsys, steps, rho):
    assert main(["demo", "--steps", str(steps), "--rho", str(rho), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["objective"], report["grad"]) == pytest.approx(
        exact(steps, rho), rel=1e-9, abs=1e-9
    )
    assert (report["steps"], report["rho"], report["ranks"]) == (steps, rho, 1)
    assert isinstance(report["iterations"], int)
    assert min(report[key] for key in ("seconds", "mgrit_seconds", "sequential_seconds")) > 0


def test_ranks_report_once_and_draw_once(mpirun, tmp_path):
    picture = tmp_path / "wake.png"
    arguments = ["demo", "--steps", "6000", "--json", "--plot", picture]
    report = json.loads(mpirun(2, [COMMAND, *arguments], env=NO_THREAD_COUNT).stdout)
    assert report["ranks"] == 2
    assert report["grad"] == pytest.approx(exact(6000, 2)[1], abs=1e-9)
    assert imread(picture).std() > 0.1


@pytest.mark.parametrize(("given", "expected"), [(None, "1"), ("2", "2")])
def test_ranks_get_one_blas_thread_unless_told_otherwise(mpirun, given, expected):
    script = """
        import os
        import tapebraid as tb
        from tapebraid._cli import demo, main
        from threadpoolctl import threadpool_info

        demo.run = lambda *options: __import__("scipy.linalg")  # loads a second BLAS
        assert main(["demo"]) == 0
        most = max(pool["num_threads"] for pool in threadpool_info())
        counts = tb.world().allgather((os.environ["OPENBLAS_NUM_THREADS"], most))
        if tb.world().rank == 0:
            print(*(asked for asked, found in counts if found <= int(asked)))
    """
    run = mpirun(2, script, env=NO_THREAD_COUNT | {"OPENBLAS_NUM_THREADS": given})
    assert run.stdout.split() == [expected, expected]


def test_a_rank_without_threadpoolctl_names_the_extra():
    launched = dict.fromkeys(blas.VARIABLES, "") | {"PMI_RANK": "0", "PMI_SIZE": "2"}
    run = tapebraid("demo", without=OPTIONAL, **launched)
    assert (run.returncode, run.stdout) == (1, "")
    assert re.search(r"needs threadpoolctl.*pip install \"\.\[mpi\]\"", run.stderr)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["demo", "--steps", "0"], 2, "--steps: expected a whole number of at least 1, got '0'"),
        (["demo", "--steps", "1.5"], 2, "got '1.5'"),
        (["demo", "--rho", "nan"], 2, "--rho: expected a finite number"),
        (["solve"], 2, "invalid choice"),
        (["demo", "--plot", "missing/wake.png"], 1, "no directory missing"),
        (["demo", "--plot", "wake.docx"], 1, ".png"),
        (["demo", "--steps", "50", "--rho", "1.7e308"], 1, ""),
    ],
)
def test_an_error_is_one_line(arguments, status, message):
    run = tapebraid(*arguments)
    assert run.returncode == status
    [line] = run.stderr.splitlines()
    assert line.startswith("tapebraid: error: ")
    assert message in line
    assert "dJ/dρ" not in run.stdout


def test_plot_without_matplotlib_fails_before_the_solve():
    run = tapebraid("demo", "--plot", "wake.png", without=("matplotlib",))
    assert (run.returncode, run.stdout) == (1, "")
    assert 'pip install ".[plot]"' in run.stderr


def test_ranks_report_an_error_once(mpirun):
    run = mpirun(3, [COMMAND, "demo", "--steps", "50", "--rho", "1.7e308"], check=False)
    assert run.returncode != 0
    assert run.stderr.count("tapebraid: error:") == 1
    assert "Traceback" not in run.stderr


def test_demo_prints_in_an_ascii_locale():
    run = tapebraid("demo", "--steps", "2", PYTHONIOENCODING="ascii")
    assert f"= {exact(2, 2)[1]:.10f}" in run.stdout, run.stderr


def test_no_command_shows_the_help(capsys):
    assert main([]) == 0
    assert re.search(r"demo .*doctor ", capsys.readouterr().out, re.DOTALL)


def test_doctor_finds_a_sound_installation():
    run = tapebraid("doctor")
    assert run.returncode == 0
    assert re.search(r"^autograd +\d", run.stdout, re.MULTILINE)
    assert re.search(r"^BLAS threads +1 ", run.stdout, re.MULTILINE)
    assert "matches the library" in run.stdout
    assert "PROBLEM" not in run.stdout


def test_doctor_names_the_extras_that_are_missing():
    run = tapebraid("doctor", without=OPTIONAL)
    assert (run.returncode, run.stderr) == (0, "")
    for extra in ("autograd", "jax", "scipy", "plot", "testing", "mpich"):
        assert f'pip install ".[{extra}]"' in run.stdout
    assert "PROBLEM" not in run.stdout


def test_doctor_survives_a_broken_package(tmp_path):
    (tmp_path / "jax.py").write_text("raise RuntimeError('jaxlib is too old')")
    run = tapebraid("doctor", PYTHONPATH=str(tmp_path))
    assert re.search(r"jax +PROBLEM: RuntimeError: jaxlib is too old.*BLAS", run.stdout, re.DOTALL)


@pytest.mark.parametrize(
    ("body", "finding"),
    [
        ('shift 2; "$@"; "$@"', "does not match the library"),
        ('shift 2; PMI_RANK=0 PMI_SIZE=2 PMIX_RANK=0 "$@"', "does not match the library"),
        ("echo no slots; exit 1", "could not start 2 trial ranks (no slots)"),
    ],
)
def test_doctor_tries_the_launcher_on_the_path(tmp_path, body, finding):
    foreign = tmp_path / "mpiexec"
    foreign.write_text(f"#!/bin/sh\n{body}\n")
    foreign.chmod(0o755)
    run = tapebraid("doctor", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert f"{foreign}: PROBLEM: {finding}" in run.stdout
    assert "(beside Python): matches the library" in run.stdout


def test_doctor_sees_a_running_launcher_that_does_not_match():
    run = tapebraid("doctor", OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK="0", PMIX_RANK="0")
    assert run.returncode == 0
    assert re.search(r"launcher +PROBLEM: .*Open MPI.*does not match", run.stdout)


def test_doctor_counts_threads_on_all_ranks(mpirun):
    report = mpirun(2, [COMMAND, "doctor"]).stdout
    assert report.count("as 2 ranks: matches the library") == 1
    assert "1 per rank" in report
    assert "PROBLEM" not in report
