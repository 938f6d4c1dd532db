"""Sides written in C: sequential loops, and the wake problem by an installed XBraid.

The compiler is ``$CC`` (or cc), and ``$MPICC`` (or mpicc) for an XBraid that was built with MPI.
``$CFLAGS`` replaces the default of ``-O3 -march=native``.
"""

import json
import os
import shlex
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

from .sample import Sample, Unavailable, rusage_mib

SOURCES = Path(__file__).resolve().parent / "c"


def find_xbraid(path: str) -> tuple[Path, Path]:
    """Return the folder of braid.h, and libbraid.a, in a source tree or an installation prefix."""
    root = Path(path)
    for headers, libraries in [(".", "."), ("braid", "braid"), ("include", "lib")]:
        library = root / libraries / "libbraid.a"
        if (root / headers / "braid.h").is_file() and library.is_file():
            return root / headers, library
    raise FileNotFoundError(
        f"expected braid.h and libbraid.a in {root}, in its braid/, or in its include/ and lib/; "
        "give the path of an XBraid that has been built"
    )


def find_compiler(variable: str, default: str) -> list[str]:
    """The command that the environment `variable` names, with its flags."""
    command = shlex.split(os.environ.get(variable) or default)
    if shutil.which(command[0]) is None:
        raise Unavailable(f"needs the C compiler {command[0]}: install it, or set {variable}")
    return [*command, *shlex.split(os.environ.get("CFLAGS", "-O3 -march=native"))]


def _run(
    compiler: list[str], inputs: list[str | Path], *arguments: float, data: bytes = b""
) -> Sample:
    """The program prints a line for each of its runs. Of several, the first is not timed."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as given:
        program = Path(scratch, "driver")
        sources = [SOURCES / name for name in inputs]
        subprocess.run([*compiler, *sources, "-lm", "-o", program], check=True)
        command = [str(program), *map(str, arguments)]
        given.write(data)
        given.seek(0)
        with subprocess.Popen(command, cwd=scratch, stdin=given, stdout=subprocess.PIPE) as child:
            assert child.stdout is not None
            printed = child.stdout.read().decode()
            _, status, usage = os.wait4(child.pid, 0)  # its own peak, without the compiler's
            child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command, printed)
    runs = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    seconds, last = statistics.median(run["seconds"] for run in runs[1:] or runs), runs[-1]
    figures = {"seconds": seconds, "iterations": last["iterations"], "peak_mib": rusage_mib(usage)}
    return Sample({"objective": [last["objective"]], "grad": last["grad"]}, figures)


def sequential(steps: int, rho: float = 2.0) -> Sample:
    """J and dJ/dρ by one loop forwards and one backwards."""
    return _run(find_compiler("CC", "cc"), ["sequential.c", "wake.c"], steps, rho)


def ode(model: str, steps: int) -> Sample:
    """Likewise for one of `steppers.ODES`."""
    from .steppers import ODES, record  # NumPy would count in the peak memory of other sides

    (u0, p, end), compiler = ODES[model], [*find_compiler("CC", "cc"), f"-D{model}"]
    return _run(compiler, ["ode.c"], steps, end(steps), *u0, *p, data=record(steps).tobytes())


def xbraid(
    path: str | None, steps: int, levels: int, coarsening: int, atol: float, rho: float = 2.0
) -> Sample:
    """J and dJ/dρ by XBraid's piggyback iteration, on one rank."""
    if path is None:
        raise Unavailable("needs XBraid (github.com/XBraid/xbraid), optimised: pass --xbraid PATH")
    headers, library = find_xbraid(path)
    # Only a build with MPI refers to its symbols without also holding stubs that define them.
    symbols = subprocess.run(["nm", library], capture_output=True, text=True, check=True).stdout
    if " T MPI_Init\n" in symbols or " T _MPI_Init\n" in symbols:
        compiler = [*find_compiler("CC", "cc"), "-Dbraid_SEQUENTIAL"]
    else:
        compiler = find_compiler("MPICC", "mpicc")
    arguments = steps, rho, levels, coarsening, atol
    return _run([*compiler, f"-I{headers}"], ["piggyback.c", "wake.c", library], *arguments)
