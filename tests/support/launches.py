"""Runs many scenarios in one MPI launch, and hands each one's outcome to its own test."""

import importlib.util
import os
import pickle
import sys
import tempfile
import traceback
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent
# Test modules import each other by their base names, which are unique.
FOLDERS = [str(TESTS / "support"), *sorted({str(x.parent) for x in TESTS.rglob("test_*.py")})]


def importing_tests(environment=os.environ):
    """`environment` for a process that imports from the tests."""
    folders = filter(None, [*FOLDERS, environment.get("PYTHONPATH")])
    return {**environment, "PYTHONPATH": os.pathsep.join(folders)}


def example(name):
    """The module examples/`name`.py."""
    path = TESTS.parent / "examples" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def launch(mpirun, size, module, timeout=240):
    """``{name: [outcome on rank 0, ...]}`` for ``module.scenarios(comm)``, a dict of functions."""
    with tempfile.TemporaryDirectory() as folder:
        mpirun(size, ["-m", "mpi4py", __file__, module, folder], timeout=timeout)
        ranks = [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(size)]
    return _Outcomes({name: [each[name] for each in ranks] for name in ranks[0]})


class _Outcomes(dict):
    def __getitem__(self, name):
        outcomes = super().__getitem__(name)
        crashes = [crash for crash, _ in outcomes if crash]
        assert not crashes, crashes[0]
        return [value for _, value in outcomes]


def main(module, folder):
    from mpi4py import MPI

    comm, outcomes = MPI.COMM_WORLD, {}
    for name, scenario in __import__(module).scenarios(comm).items():
        if comm.rank == 0:
            print(name, flush=True)  # a time-out then shows where the ranks were
        try:
            outcomes[name] = (None, scenario())
        except Exception:
            outcomes[name] = (traceback.format_exc(), None)
    Path(folder, str(comm.rank)).write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
