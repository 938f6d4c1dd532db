"""A trace means what the function would do if called now, and leaves no mark on the user."""

import collections
import ctypes
import dataclasses
import functools
import inspect
import logging
import random
import sys
import threading
import time
import types

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from engines import check_step, solve

import tapebraid as tb
from tapebraid._engines.compiled import tracer

T = np.linspace(0, 1, 9)
U0 = np.array([1.0, 2.0])
RATE = 1.0


def total(u, p, at):
    return np.sum(u)


def solved(step, compile=None, t=T):
    problem = tb.Problem(tb.step(compile=compile)(step), U0, t, terminal=total)
    return tb.solve(problem, 0.5, tb.Sequential(), check=False)


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{__file__}:{first + next(i for i, line in enumerate(lines) if text in line)}\n"


def test_what_has_changed_since_the_last_solve_is_seen(monkeypatch):
    class Model:
        shared = 1.0

    model, weights, table, module = Model(), np.ones(2), {"k": [1.0]}, types.ModuleType("settings")
    model.own = module.factor = cell = 1.0

    def step(u, p, at):
        return (
            u + p * RATE * model.own * Model.shared * weights * table["k"][0] * module.factor * cell
        )

    found = [solved(step, True).grad]
    for holder, name in [
        (sys.modules[__name__], "RATE"),
        (model, "own"),
        (Model, "shared"),
        (module, "factor"),
    ]:
        monkeypatch.setattr(holder, name, 2.0)
        found.append(solved(step, True).grad)
    weights *= 2
    found.append(solved(step, True).grad)
    table["k"][0] = cell = 2.0
    assert [*found, solved(step, True).grad] == [16, 32, 64, 128, 256, 512, 2048]


# Each has its effect late, where no single comparison with the function itself would show it.


def counts():
    calls = 0

    def effect(u):
        nonlocal calls
        calls += 1

    return effect


def counts_in_its_class():
    class Counter:
        calls = 0

    def effect(u):
        Counter.calls += 1

    return effect


def counts_in_an_array():
    calls = np.zeros(1)
    return lambda u: np.add.at(calls, 0, 1)


def appends():
    history = []
    return lambda u: history.append(u)


NUMBERS, RNG = iter(range(10**6)), np.random.default_rng(0)
EFFECTS = {
    "counts": (counts(), "changes calls"),
    "class": (counts_in_its_class(), "changes Counter.calls"),
    "array": (counts_in_an_array(), "an earlier call wrote"),
    "appends": (appends(), "changes history"),
    "iterates": (lambda u: next(NUMBERS), "range_iterator"),
    "generator": (lambda u: RNG.normal(), "Generator"),
    "new generator": (lambda u: np.random.default_rng().normal(), "default_rng"),
    "random": (lambda u: random.random(), "Random.random"),
    "distribution": (lambda u: scipy.stats.norm.rvs(), "rvs"),
    "clock": (lambda u: time.time(), "time.time"),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_a_function_with_effects_is_not_traced(name):
    effect, reason = EFFECTS[name]

    def step(u, p, at):
        if at.t > 0.5:
            effect(u)
        return u + p

    result = solved(step)
    assert (result.stats.engine, result.grad) == ("autograd", 16)
    assert reason in result.notes[0]
    with pytest.raises(tb.AdjointError, match=reason):
        solved(step, True)


def test_a_function_that_calls_c_is_not_traced():
    library = ctypes.CDLL(None)
    result = solved(lambda u, p, at: u + p + 0 * library.rand())
    assert (result.stats.engine, result.grad) == ("autograd", 16)
    assert "ctypes" in result.notes[0]


def remembers_in_an_array():
    old = np.zeros(2)

    def step(u, p, at):
        new = u + p * old if at.t > 0.5 else u + p
        old[:] = u
        return new

    return step


def remembers_in_an_attribute():
    memory = types.SimpleNamespace()

    def step(u, p, at):
        if at.index == 0:
            memory.first = u
        return u + p * memory.first

    return step


def counts_in_its_scratch():
    work = np.zeros(3)

    def step(u, p, at):
        work[:2] = u
        work[2] += 1e-30
        return work[:2] + p * work[2]

    return step


@pytest.mark.parametrize(
    "make", [remembers_in_an_array, remembers_in_an_attribute, counts_in_its_scratch]
)
def test_a_memory_of_earlier_calls_is_not_frozen_in(make):
    with pytest.raises(tb.AdjointError, match="keeps state from call to call"):
        solved(make(), True)


def catches(at):
    try:
        return np.tanh(1 / (at.t - 0.5)) + np.tanh((at.t - 0.75) ** -2)
    except ZeroDivisionError:
        return 3.0


def asks_for_the_truth(at):
    is_late = at.t > 0.5
    return is_late is True


@pytest.mark.parametrize(
    "term",
    [
        catches,
        asks_for_the_truth,
        lambda at: f"{at.t:.1f}" == "0.5",
        lambda at: str(at.index) == "5",
        lambda at: np.isin(at.index, [3, 5]) * np.int32(3 * at.t),
    ],
)
def test_the_time_is_a_number_of_pythons(term):
    expected = sum(term(tb.TimePoint(i / 8, 1 / 8, i)) for i in range(8))
    assert solved(lambda u, p, at: u + p * term(at)).grad == pytest.approx(2 * expected)


def test_a_note_gives_the_reason_and_the_line():
    def step(u, p, at):
        stages = [u]
        while stages[-1][0] < 5:
            stages.append(stages[-1] + p)
        return stages[-1]

    [note] = solved(step).notes
    assert "it adds to a list" in note and line_of(step, "while") in note
    with pytest.raises(tb.AdjointError, match="it adds to a list") as caught:
        solved(step, True)
    assert line_of(step, "while") in str(caught.value)


def test_without_compiling_the_function_is_called_at_every_point():
    seen = set()

    def step(u, p, at):
        seen.add(at.index)
        return u + p

    result = solved(step, False)
    assert (result.stats.engine, result.notes, result.grad) == ("autograd", (), 16)
    assert seen == set(range(8))


def test_messages_are_given_where_the_function_would(capsys, caplog):
    log = logging.getLogger("model")

    def step(u, p, at):
        log.debug("every step")
        if at.index == 5:
            print("printed at", at.index)
        if at.index == 6:
            log.warning("logged at %s", at.index)
        return u + p

    assert solved(step, True).grad == 16
    assert set(capsys.readouterr().out.splitlines()) == {"printed at 5"}
    assert set(caplog.messages) == {"logged at 6"}


@dataclasses.dataclass
class Sample:
    u: object


@pytest.mark.parametrize("compile", [None, False])
def test_nothing_traced_is_left_behind(compile):
    class Diary:
        last = None

    class Entry:
        def __init__(self, u):
            self.u = u

    diary, short, table, window = Diary(), [], {}, collections.deque(maxlen=2)
    long, slots = [U0] * 100, [U0] * 100

    def step(u, p, at):
        v = u * p
        diary.own = Diary.last = step.last = slots[at.index] = table[at.index] = v
        long.append(v)
        window.append(v)
        short[:] = [(v,), {"v": v}, Sample(v), Entry(v), lambda: v]
        return u + p

    step.last = None
    assert solved(step, compile).grad == 16
    kept = [diary.own, Diary.last, step.last, *table.values(), *long, *slots, *window]
    kept += [short[0][0], short[1]["v"], short[2].u, short[3].u, short[4]()]
    assert {type(x) for x in kept} == {np.ndarray} and type(short[3]) is Entry


@pytest.mark.parametrize("compile", [None, False])
def test_caches_hold_what_the_function_itself_would_put_there(compile):
    class Implicit:
        dt = None

        @functools.cache  # noqa: B019
        def weights(self, dt):
            return np.full(2, dt)

        def step(self, u, p, at):
            if at.dt != self.dt:
                self.dt = at.dt
                matrix = scipy.sparse.identity(2, format="csc") * (1 + at.dt)
                self.solve = scipy.sparse.linalg.factorized(matrix)
            return self.solve(u + p * self.weights(at.dt))

    model = Implicit()
    assert solved(model.step, compile, [0, 1, 4]).grad == pytest.approx(2 * (1 / 2 + 3) / 4)
    assert type(model.solve(U0)) is type(model.weights(1.0)) is np.ndarray


def test_objects_and_classes_are_followed():
    class Stencil:
        def __init__(self, n):
            self.out = np.zeros(n)

        @classmethod
        def like(cls, u):
            return cls(len(u))

        def __call__(self, u):
            self.out[1:] = u[:-1] ** 2
            return self.out

    class Weighted(Stencil):
        def __init__(self, n):
            Stencil.__init__(self, n)
            self.weights = np.ones(n)

        def __call__(self, u):
            self.weights[0] = u[1]
            return super(Weighted, self).__call__(u) + self.weights  # noqa: UP008

        def __rmul__(self, factor):
            return factor * self.weights

    key = Stencil(2)
    factors = {key: 3.0}

    def step(u, p, at):
        stencil = Weighted.like(u)
        return p * stencil(u) * factors[key] * isinstance(stencil, Stencil) + p * stencil

    for name in ("numpy", "autograd"):
        check_step(name, step, U0, 0.5)


def test_an_inner_solve_sees_what_the_step_has_assigned():
    model, work = types.SimpleNamespace(rate=9.0), np.ones(2)

    def by_attribute(u, p, at):
        model.rate = p
        return tb.root(lambda v: v + model.rate * v**3 - u, u)

    def by_scratch(u, p, at):
        work[:] = p * u
        return tb.root(lambda v: v + work * v**3 - u, u)

    def by_closure(u, p, at):
        given = {"rates": [p * u]}
        return tb.root(lambda v, old: v + given["rates"][0] * v**3 - old, u, u)

    for step in (by_attribute, by_scratch, by_closure):
        check_step("autograd", step, U0, 0.5, chains=4)


@pytest.mark.parametrize("name", ["numpy", "autograd"])
def test_the_settings_in_p_are_followed(name):
    def shifted(u):
        v = np.zeros(2)
        v[1] = u[0]
        return v

    def step(u, p, at):
        return p["rate"] * p["rule"](u) + (u if p["rule"] is shifted else 0)

    result = solve(name, step, U0, [0, 1, 2], {"rate": 0.5, "rule": shifted}, terminal=total)
    assert result.grad["rate"] == 2


def minmod(a, b):
    if a * b <= 0:
        return 0
    return a if abs(a) < abs(b) else b


def test_the_branches_of_helpers_do_not_multiply():
    def capped(v, most):
        if v[0] > most:
            v[0] = most

    def either(a, b):
        return a if a[0] > b[0] else b

    def step(u, p, at):
        v = np.array([minmod(u[i - 1] - u[i - 2], u[i] - u[i - 1]) for i in range(len(u))])
        capped(u, p)
        either(u, v)[1] = p
        return u + v

    for u in (np.sin(np.arange(20.0) - 0.3), np.cos(np.arange(20.0))):
        check_step("numpy", step, u, 0.5, chains=2)


def test_numpy_is_unchanged_for_other_threads():
    inside, looked, seen = threading.Event(), threading.Event(), []

    def look():
        inside.wait(60)
        seen.extend([type(np.zeros(2)), type(np.array([1.0])), type(U0), float, max])
        looked.set()

    def step(u, p, at):
        if type(u) is not np.ndarray:
            inside.set()
            looked.wait(60)
        return np.zeros(2) + u + p

    other = threading.Thread(target=look)
    other.start()
    assert solved(step, True).grad == 16
    other.join()
    assert inside.is_set() and seen == [np.ndarray] * 3 + [float, max]


def test_a_users_module_may_have_the_name_of_a_standard_one(monkeypatch):
    module = types.ModuleType("sunau" if "sunau" in sys.stdlib_module_names else "colorsys")
    module.__file__, module.np = "/home/physics/model.py", np
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec("def step(u, p, at):\n v = np.zeros(2)\n v[:] = u + p\n return v", vars(module))
    assert solved(module.step, True).grad == 16


def test_a_trace_can_be_read(monkeypatch):
    made, trace = [], tracer.trace
    monkeypatch.setattr(tracer, "trace", lambda *args: made.append(trace(*args)) or made[-1])

    def step(u, p, at):
        v = u.copy()
        v[1] = np.sin(p * u[0])
        return v

    solved(step)
    assert [line.strip() for line in str(made[0]).splitlines()[2:]] == [
        "v7: float64 = static_gather[0:1](v0)",
        "v8: float64 = multiply(v1, v7)",
        "v9: float64 = sin(v8)",
        "v10: float64[2] = static_gather[0:1 from 0:1; 1:2 from 0:1](v0, v9)",
        "return v10, v6",
    ]


def test_a_static_leaf_of_p_leaves_the_time_point_as_it_is():
    t = np.linspace(0, 24, 241)
    assert (t[:-1] + 0.1 != t[1:]).any()

    def step(u, p, at):
        return u + p["rate"] * (at.t_next == t[at.index + 1])

    p = {"rate": 1.0, "name": "dose"}
    result = solve("numpy", step, 0.0, t, p, terminal=lambda u, p, at: u)
    assert result.grad["rate"] == 240
