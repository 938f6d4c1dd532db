"""Restart files: what they keep, who can read them, and what is refused."""

import enum
import errno
import json
import os
import signal
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pytest

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._restart.writing import write

VERSION_1 = Path(__file__).parents[1] / "data" / "restart-version-1.npz"
METHOD = tb.MGRIT(levels=2)
Pair = namedtuple("Pair", "x y")


class Colour(str, enum.Enum):
    RED = "red"


def decay(steps=120, u0=1.0, **options):
    return tb.Problem(
        tb.step(lambda u, p, at: (u + at.dt * anp.sin(at.t)) / (1 - p * at.dt)),
        u0,
        np.linspace(0, 6, steps + 1),
        tb.objective(lambda u, p, at: at.dt * anp.sum(anp.real(u * anp.conj(u)))),
        **options,
    )


def nested():
    """The problem of the version-1 file. It must stay as it is."""

    def step(u, p, at):
        (x, y), [z] = u["pair"], u[2, "z"]
        rate = p["rates"][0] + p[1.5].x
        pair = Pair(x / (1 + at.dt * rate), y / (1 + at.dt * p["rates"][1]))
        return {"pair": pair, (2, "z"): [z / (1 + (1 + 1j) * at.dt * p[1.5].y)], None: None}

    def objective(u, p, at):
        return at.dt * (u["pair"][0] + anp.sum(u["pair"][1] ** 2) + anp.real(u[2, "z"][0]))

    u0 = {"pair": Pair(1.0, np.arange(6.0).reshape(2, 3)), (2, "z"): [1 + 2j], None: None}
    p = {"rates": np.array([0.5, 2.0]), 1.5: Pair(0.25, 3.0)}
    return tb.Problem(step, u0, np.linspace(0, 2, 41), objective), p


class Bag:
    def __init__(self, values):
        self.values = np.array(values, float)


class Bags(tb.VectorSpace):
    """Trailing zeros are not packed, so buffers differ in length."""

    def __init__(self, size):
        self.size = size

    def clone(self, u):
        return Bag(u.values)

    def sum(self, a, x, b, y):
        return Bag(a * x.values + b * y.values)

    def dot(self, x, y):
        return x.values @ y.values

    def pack(self, u):
        return np.append(u.values[:-1], u.values[-1:] if u.values[-1] else [])

    def unpack(self, buffer):
        return Bag(np.pad(buffer, (0, self.size - len(buffer))))


def opaque(size=3):
    step = tb.step(lambda u, p, at: Bag((u.values + at.dt) / (1 - p * at.dt)))
    objective = tb.objective(lambda u, p, at: at.dt * u.values @ u.values)

    @step.def_adjoint
    def _(u, p, at, bar):
        d = 1 - p * at.dt
        return Bag(bar.values / d), at.dt * bar.values @ (u.values + at.dt) / d**2

    objective.def_adjoint(lambda u, p, at, bar: (Bag(2 * at.dt * bar * u.values), None))
    u0 = Bag(np.arange(size)[::-1])
    return tb.Problem(step, u0, np.linspace(0, 6, 121), objective, space=Bags(size))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run [1].npz"


@pytest.fixture
def saved(path):
    tb.solve(decay(), -1.0, METHOD).save(path)
    return path


def rewrite(path, **changes):
    with np.load(path) as old:
        arrays = {**old, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


def assert_refused(path, words):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words) as caught:
        tb.load(path)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before


CASES = {
    "number": lambda: (decay(), -1.0),
    "float32": lambda: (decay(u0=np.ones(2, np.float32)), np.float32(-1)),
    "complex": lambda: (decay(u0=np.array([[1j, 2]])), -1.0),
    "periodic": lambda: (decay(periodic=True), -1.0),
    "nested": nested,
    "opaque": lambda: (opaque(), -1.0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("writers", "readers"), [(1, 1), (3, 2), (2, 5)])
def test_a_file_goes_on_as_the_result_would(path, case, writers, readers):
    problem, p = CASES[case]()
    options = {"adjoint": "piggyback", "max_iter": 2, "rtol": 0, "strict": False}
    run_ranks(writers, lambda comm: tb.solve(problem, p, METHOD, comm=comm, **options).save(path))
    first = tb.solve(problem, p, METHOD, **options)
    expected = tb.solve(problem, p, METHOD, guess=first, **options)
    file = tb.load(path)
    assert file.objective == pytest.approx(first.objective, rel=1e-6)
    assert repr(file.p) == repr(p)
    assert np.array_equal(file.t, problem.t)
    for result in run_ranks(
        readers, lambda comm: tb.solve(problem, p, METHOD, comm=comm, guess=file, **options)
    ):
        assert result.history.state == pytest.approx(expected.history.state, rel=1e-5)
        assert result.history.adjoint == pytest.approx(expected.history.adjoint, rel=1e-5)


METHODS = [METHOD, tb.MGRIT(2, coarsening=3), tb.MGRIT(2, coarsening=8), tb.Parareal(slices=5)]


@pytest.mark.slow
@pytest.mark.parametrize("make", [decay, opaque])
@pytest.mark.parametrize("writer", [*METHODS, tb.Sequential(), tb.Sequential(checkpoints=3)])
def test_any_method_starts_from_the_solution_of_any_other(path, make, writer):
    problem = make()
    run_ranks(2, lambda comm: tb.solve(problem, -1.0, writer, comm=comm, rtol=1e-11).save(path))
    exact = tb.solve(problem, -1.0, tb.Sequential())
    for reader in [*METHODS[1:], tb.Sequential()]:
        result, *_ = run_ranks(
            3, lambda comm, m=reader: tb.solve(problem, -1.0, m, comm=comm, guess=tb.load(path))
        )
        assert result.history.state[0] < 1e-9
        assert result.grad == pytest.approx(exact.grad, rel=1e-8)


def test_sequential_keeps_the_root_of_n_states(path):
    result = tb.solve(decay(400), -1.0, tb.Sequential(), gradient=False)
    result.save(path)
    with np.load(path) as file:
        assert np.array_equal(file["samples/0"], result.states(slice(None, None, 20)))
        assert "adjoint/0" not in file


def test_the_version_1_file_is_still_read():
    problem, p = nested()
    file, exact = tb.load(VERSION_1), tb.solve(problem, p, tb.Sequential())
    assert repr(file.p) == repr(p)
    assert file.objective == pytest.approx(exact.objective, rel=1e-11)
    assert file._extra["a/b"].tolist() == [1, 2]
    result = tb.solve(problem, p, METHOD, guess=file)
    assert max(result.history.state[0], result.history.adjoint[0]) < 1e-10
    assert result.grad["rates"] == pytest.approx(exact.grad["rates"], rel=1e-10)


def test_extras_odd_keys_and_no_objective(path):
    problem = tb.Problem(lambda u, p, at: u / 2, 1.0, [0, 1])
    p = {Colour.RED: 1, np.int64(3): [], True: np.zeros((0, 2))}
    result, extra = tb.solve(problem, p), {"../x": np.arange(3), "format": np.array("y")}
    write(path, result._snapshot, result._p, result.objective, None, extra)
    file = tb.load(path)
    assert file.p.keys() == p.keys()
    assert file.objective is None
    assert {k: v.tolist() for k, v in file._extra.items()} == {"../x": [0, 1, 2], "format": "y"}
    with pytest.raises(TypeError, match="cannot hold the dict key frozenset"):
        tb.solve(problem, {frozenset(): 1.0}).save(path)


def test_every_truncation_is_refused(saved):
    whole = saved.read_bytes()
    for size in [*range(0, len(whole), 97), len(whole) - 1]:
        saved.write_bytes(whole[:size])
        assert_refused(saved, "truncated")


def test_a_flipped_bit_is_refused_or_harmless(saved):
    def contents(file):
        parts = (file._snapshot.iterate, file._snapshot.adjoint)
        return file.p, file.t.tolist(), [x.tolist() for part in parts for _, x in part.pieces()]

    whole, right, messages = saved.read_bytes(), contents(tb.load(saved)), []
    for place in range(0, len(whole), 7):
        changed = bytearray(whole)
        changed[place] ^= 1 << place % 8
        saved.write_bytes(changed)
        try:
            assert contents(tb.load(saved)) == right
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(whole) / 14
    assert all(str(saved) in message for message in messages)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": np.array(2), "header": None}, "version 2.*Upgrade"),
        ({"format": None}, "not a tapebraid restart file"),
        ({"format": np.arange(3)}, "not a tapebraid restart file"),
        ({"t": np.array([{}])}, "damaged.*pickle"),
        ({"adjoint/0": None}, "lacks 'adjoint/0'"),
        ({"state/0": np.ones(3)}, r"damaged: shape \(3,\)"),
        ({"state/0": np.full(31, np.nan)}, "NaN"),
        ({"header": np.array("[1")}, "damaged"),
    ],
)
def test_altered_files_are_refused(saved, changes, words):
    rewrite(saved, **changes)
    assert_refused(saved, words)


def test_additions_and_the_other_byte_order_are_read(saved):
    with np.load(saved) as file:
        header = json.dumps({**json.loads(file["header"].item()), "later": 1})
        swapped = {name: file[name].astype(">f8") for name in ("t", "state/0", "p/0")}
    rewrite(saved, header=np.array(header), later=np.ones(2), **swapped)
    assert tb.solve(decay(), -1.0, METHOD, guess=tb.load(saved)).history.state[0] < 1e-8


def test_missing_and_foreign_files(path):
    with pytest.raises(FileNotFoundError, match=r"run \[1\]"):
        tb.load(path)
    path.write_text("t,u\n0,1\n")
    assert_refused(path, "not a tapebraid restart file")
    with pytest.raises(TypeError, match="path must be"):
        tb.load(3)


@pytest.mark.parametrize(
    ("writer", "reader", "p", "words"),
    [
        (decay(), decay(60), -1.0, "other times"),
        (decay(), decay(u0=np.ones(2)), -1.0, "its state is float64"),
        (decay(u0=1j), decay(), -1.0, "its state is complex128"),
        (decay(), decay(), np.ones(1), "its p is"),
        (decay(), opaque(), -1.0, "its state is float64"),
        (opaque(), decay(), -1.0, "its state is an opaque vector"),
        (opaque(), opaque(4), -1.0, r"packs to float64\[2\], not .* float64\[3\]"),
    ],
)
def test_a_file_of_another_problem_is_refused(path, writer, reader, p, words):
    tb.solve(writer, -1.0, METHOD).save(path)
    with pytest.raises(ValueError, match=rf"run \[1\].npz.*{words}"):
        tb.solve(reader, p, guess=tb.load(path))


def test_a_failed_write_raises_on_every_rank_and_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def program(comm):
        result = tb.solve(decay(), -2.0, METHOD, comm=comm)
        with pytest.raises(OSError, match=r"run \[1\].npz: No space"):
            result.save(saved)
        with pytest.raises(FileNotFoundError, match="nowhere"):
            result.save(saved.parent / "nowhere" / "a.npz")
        with pytest.raises(ValueError, match="is not a file"):
            result.save(saved.parent)
        with pytest.raises(ValueError, match="path differs"):
            result.save(saved.parent / f"{comm.rank}.npz")

    monkeypatch.setattr(os, "fsync", full)
    run_ranks(3, program)
    assert tb.load(saved).p == -1.0
    assert list(saved.parent.iterdir()) == [saved]


def test_kills_during_a_write_leave_the_old_file_and_no_pile(saved):
    script = (
        "import os, sys, tapebraid as tb\n"
        "os.fsync = lambda descriptor: os.kill(os.getpid(), 9)\n"
        "tb.solve(tb.Problem(lambda u, p, at: u, 1.0, [0, 1]), 5.0).save(sys.argv[1])"
    )
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", script, saved]).returncode == -signal.SIGKILL
        assert tb.load(saved).p == -1.0
        assert len(list(saved.parent.iterdir())) == 2
    tb.solve(decay(), -2.0).save(saved)
    assert list(saved.parent.iterdir()) == [saved]


def test_two_writers_of_one_path_leave_a_whole_file(saved, monkeypatch):
    waiting, fsync = [tb.solve(decay(), -3.0)], os.fsync

    def meanwhile(descriptor):
        if waiting:
            waiting.pop().save(saved)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", meanwhile)
    tb.solve(decay(), -2.0).save(saved)
    assert tb.load(saved).p == -2.0
    assert list(saved.parent.iterdir()) == [saved]


def test_links_and_permissions_are_kept(saved):
    link = saved.with_name("latest")
    link.symlink_to(saved)
    saved.chmod(0o600)
    tb.solve(decay(), -2.0).save(link)
    assert link.is_symlink()
    assert tb.load(saved).p == -2.0
    assert saved.stat().st_mode & 0o777 == 0o600


def test_from_three_mpi_ranks_to_two(mpirun, path):
    start = f"""
        import tapebraid as tb
        from test_restart import METHOD, nested
        path, (problem, p) = {str(path)!r}, nested()
    """
    mpirun(3, start + "    tb.solve(problem, p, METHOD, comm=tb.world(), rtol=1e-12).save(path)")
    again = "tb.solve(problem, p, METHOD, comm=tb.world(), guess=tb.load(path)).history"
    mpirun(2, start + f"    h = {again}; assert max(h.state[0], h.adjoint[0]) < 1e-10")
