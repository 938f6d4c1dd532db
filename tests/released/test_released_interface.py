"""Every public name, argument, error class and flag of each release is still there."""

import inspect
from inspect import Parameter
from pathlib import Path

import numpy as np
import pytest

import tapebraid as tb
from tapebraid import _cli, models, plot, testing

LINES = (Path(__file__).parent / "interface.txt").read_text(encoding="utf-8").splitlines()
ENTRIES = [line for line in LINES if line and not line.startswith("#")]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
COLLECTING = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def live_objects(path):
    """The modules, and an object of each kind that the package hands to its user."""
    found = {"tb": tb, "models": models, "plot": plot, "testing": testing}

    class Spy(tb.Method):
        def spacing(self, steps):
            return 2

        def iterate(self, grid, u):
            found.update(grid=grid, block=u)
            return u[:1].merge(grid.measure(u))

    step = tb.step(lambda u, p, at: u + at.dt * p)
    objective = tb.objective(lambda u, p, at: (u - 1) ** 2)
    problem = tb.Problem(step, 0.0, np.linspace(0, 1, 5), objective)
    result = tb.solve(problem, 0.5, Spy())
    result.save(path)
    with tb.Tape() as tape:
        value = tape.state(1.0).clone()
    return found | {
        "step": step,
        "objective": objective,
        "at": tb.TimePoint(0.0, 0.1),
        "problem": problem,
        "result": result,
        "mgrit": tb.MGRIT(),
        "parareal": tb.Parareal(2),
        "sequential": tb.Sequential(),
        "optimum": tb.minimize(problem, 0.5),
        "fit": tb.fit(step, tb.Experiment(0.0, [1, 2], [1, 2]), 0.5, dt=1.0),
        "report": tb.check(problem, 0.5),
        "saved": tb.load(path),
        "tape": tape,
        "value": value,
        "action": tape.actions[-1],
        "error": tb.ConvergenceError("no convergence"),
    }


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    return live_objects(tmp_path_factory.mktemp("released") / "restart.npz")


def signature(text):
    """The signature that is written ``(a, b=1, *, c)``."""
    scope = {}
    exec(f"def f{text}: pass", scope)
    return inspect.signature(scope["f"])


def breaks(old, new):
    """The arguments for which a call that fitted `old` fails, or means something else, in `new`."""
    places = [name for name, x in new.parameters.items() if x.kind in POSITIONAL]
    kinds = {x.kind for x in new.parameters.values()}
    broken = []
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in COLLECTING:
            fits = was.kind in kinds
        else:
            fits = (
                now is not None
                and now.kind in (was.kind, Parameter.POSITIONAL_OR_KEYWORD)
                and (was.kind not in POSITIONAL or places[place : place + 1] == [name])
                and (was.default is Parameter.empty or was.default == now.default)
            )
        if not fits:
            broken.append(name)
    for name, now in new.parameters.items():
        required = now.default is Parameter.empty and now.kind not in COLLECTING
        if required and name not in old.parameters:
            broken.append(name)
    return broken


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("(a, b=1, d=0, *, c=2, e=0)", []),
        ("(a=0, b=1, c=2)", []),
        ("(a, d=0, b=1, *, c=2)", ["b"]),
        ("(a, *, b=1, c=2)", ["b"]),
        ("(a, /, b=1, *, c=2)", ["a"]),
        ("(a, b, *, c=3)", ["b", "c"]),
        ("(x, b=1, *, c=2)", ["a", "x"]),
        ("(a, b=1, *, d)", ["c", "d"]),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(signature("(a, b=1, *, c=2)"), signature(new)) == broken


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.partition("(")[0])
def test_a_name_and_its_arguments(objects, entry):
    path, bracket, arguments = entry.partition("(")
    first, *names = path.split(".")
    found = objects[first]
    for name in names:
        found = getattr(found, name)
    if bracket:
        assert breaks(signature(bracket + arguments), inspect.signature(found)) == []


def test_errors_are_caught_as_they_were():
    assert issubclass(tb.TapebraidError, Exception)
    for error in (tb.AdjointError, tb.BatchError, tb.ConvergenceError, tb.NonFiniteError):
        assert issubclass(error, tb.TapebraidError)


@pytest.mark.parametrize(
    ("command", "flags"),
    [([], ["--version", "demo", "doctor"]), (["demo"], ["--steps", "--rho", "--json", "--plot"])],
)
def test_the_command_keeps_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        _cli.main([*command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.split())
