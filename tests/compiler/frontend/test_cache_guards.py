"""A trace serves a later solve only while all that the function reads is unchanged.

Each function here reads its rate in late steps alone. So the one plain call that a solve makes
cannot show a change, and only the premises of the trace can.
"""

import copy
import dataclasses
import functools
import gc
import os
import pickle
import sys
import types
import weakref
from typing import NamedTuple

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import tapebraid as tb
from tapebraid import models
from tapebraid._engines.compiled import tracer

RATE = 2.0
HERE = sys.modules[__name__]
WATCHED, UNWATCHED = {}, {}


def case(cases):
    """A case gives a function that reads 2, and one that makes it read 3."""
    return lambda function: cases.setdefault(function.__name__, function)


@case(WATCHED)
def a_global(patch, folder):
    return lambda: RATE, lambda: patch.setattr(HERE, "RATE", 3.0)


@case(WATCHED)
def a_module(patch, folder):
    return lambda: HERE.RATE, lambda: patch.setattr(HERE, "RATE", 3.0)


@case(WATCHED)
def a_library_s_attribute(patch, folder):
    patch.setattr(np, "rate", 2.0, raising=False)
    return lambda: np.rate, lambda: patch.setattr(np, "rate", 3.0)


@case(WATCHED)
def a_cell(patch, folder):
    rate = 2.0

    def change():
        nonlocal rate
        rate = 3.0

    return lambda: rate, change


@case(WATCHED)
def the_sign_of_zero(patch, folder):
    zero = [-0.0]
    return lambda: 2.5 + np.copysign(0.5, zero[0]), lambda: zero.__setitem__(0, 0.0)


@case(WATCHED)
def a_large_array(patch, folder):
    data = np.full(100_000, np.nan)
    data[77_777] = 2
    return lambda: data[77_777], lambda: data.__setitem__(77_777, 3)


@case(WATCHED)
def the_base_of_a_view(patch, folder):
    data = np.full((4, 4), 2.0)
    view = data[::2, ::-1].T
    return lambda: view[0, 1], lambda: data.__setitem__((2, 3), 3)


@case(WATCHED)
def the_shape_of_an_array(patch, folder):
    data = np.zeros((2, 3))
    return lambda: len(data), lambda: data.resize((3, 2))


@case(WATCHED)
def a_nested_container(patch, folder):
    data = {"a": ([1, 1],)}
    return lambda: sum(data["a"][0]), lambda: data["a"][0].append(1)


@case(WATCHED)
def a_new_key(patch, folder):
    data = {}
    return lambda: data.get("rate", 2), lambda: data.update(rate=3)


@case(WATCHED)
def a_default(patch, folder):
    def read(rate=2.0):
        return rate

    return read, lambda: setattr(read, "__defaults__", (3.0,))


@case(WATCHED)
def new_code(patch, folder):
    def read():
        return 2.0

    return read, lambda: setattr(read, "__code__", (lambda: 3.0).__code__)


@case(WATCHED)
def a_partial(patch, folder):
    read = functools.partial(lambda rate: rate, rate=2.0)
    return read, lambda: read.keywords.update(rate=3.0)


def model():
    class Model:
        rate = 2.0
        twice = property(lambda self: 2.0)

        def __call__(self):
            return 2.0

        def read(self):
            return self.rate

    return Model()


@case(WATCHED)
def an_attribute(patch, folder):
    own = model()
    return own.read, lambda: setattr(own, "rate", 3.0)


@case(WATCHED)
def a_method(patch, folder):
    own = model()
    return lambda: own.read(), lambda: setattr(type(own), "read", lambda self: 3.0)


@case(WATCHED)
def a_special_method(patch, folder):
    own = model()
    return own, lambda: setattr(type(own), "__call__", lambda self: 3.0)


@case(WATCHED)
def a_property(patch, folder):
    own = model()
    return lambda: own.twice, lambda: setattr(type(own), "twice", property(lambda self: 3.0))


@case(WATCHED)
def a_cache_that_is_cleared(patch, folder):
    cached = functools.lru_cache(lambda n: RATE)
    return lambda: cached(1), lambda: (patch.setattr(HERE, "RATE", 3.0), cached.cache_clear())


@case(WATCHED)
def an_array_in_a_cache(patch, folder):
    cached = functools.cache(lambda: (np.full(3, 2.0), 1))
    return lambda: cached()[0][1], lambda: cached()[0].fill(3)


@case(WATCHED)
def a_module_that_is_imported_anew(patch, folder):
    def read():
        import made_up

        return made_up.rate

    def install(rate):
        patch.setitem(sys.modules, "made_up", module := types.ModuleType("made_up"))
        module.rate = rate

    install(2.0)
    return read, lambda: install(3.0)


@case(WATCHED)
def the_class_of_an_object(patch, folder):
    own, other = model(), type(model())
    return lambda: 2.0 + isinstance(own, other), lambda: setattr(own, "__class__", other)


@case(UNWATCHED)
def an_object_that_numpy_converts(patch, folder):
    class Series:
        values = np.full(3, 2.0)

        def __array__(self, dtype=None, copy=None):
            return self.values

    own = Series()
    return lambda: np.asarray(own)[1], lambda: own.values.fill(3)


@case(UNWATCHED)
def the_text_of_an_object(patch, folder):
    own = type("Shown", (), {"__repr__": lambda self: str(RATE)})()
    return lambda: float(repr(own)), lambda: patch.setattr(HERE, "RATE", 3.0)


@case(UNWATCHED)
def a_missing_attribute(patch, folder):
    own = types.SimpleNamespace()
    return lambda: getattr(own, "rate", 2.0), lambda: setattr(own, "rate", 3.0)


@case(UNWATCHED)
def the_type(patch, folder):
    own = model()
    return lambda: type(own).rate, lambda: setattr(type(own), "rate", 3.0)


@case(UNWATCHED)
def the_dict_of_an_object(patch, folder):
    own = types.SimpleNamespace(rate=2.0)
    return lambda: own.__dict__["rate"], lambda: setattr(own, "rate", 3.0)


@case(UNWATCHED)
def a_dataclass(patch, folder):
    kind = dataclasses.make_dataclass("Settings", [], namespace={"rate": 2.0})
    return lambda: kind.rate, lambda: setattr(kind, "rate", 3.0)


class Pair(NamedTuple):
    a: float = 1.0

    def read(self):
        return RATE


@case(UNWATCHED)
def a_method_of_a_named_tuple(patch, folder):
    pair = Pair()
    return lambda: pair.read(), lambda: patch.setattr(HERE, "RATE", 3.0)


@case(UNWATCHED)
def the_environment(patch, folder):
    patch.setenv("RATE", "2")
    return lambda: float(os.environ["RATE"]), lambda: patch.setenv("RATE", "3")


@case(UNWATCHED)
def a_file(patch, folder):
    np.save(name := str(folder / "rate.npy"), 2.0)
    return lambda: np.load(name), lambda: np.save(name, 3.0)


@case(UNWATCHED)
def a_library_s_object(patch, folder):
    spline = CubicSpline([0, 1, 2], [2, 2, 2])
    return lambda: spline(0.0), lambda: spline.c.__imul__(1.5)


@case(UNWATCHED)
def a_ufunc_made_of_python(patch, folder):
    made = np.frompyfunc(lambda x: RATE, 1, 1)
    return lambda: made(1.0), lambda: patch.setattr(HERE, "RATE", 3.0)


@case(UNWATCHED)
def an_array_of_objects(patch, folder):
    data = np.array([[2.0], None], object)
    return lambda: data[0][0], lambda: data[0].__setitem__(0, 3.0)


@pytest.fixture
def traced(monkeypatch):
    """The names of the functions, each time that one is traced."""
    names, trace = [], tracer.trace
    monkeypatch.setattr(tracer, "trace", lambda s, dt: names.append(s.rules.name) or trace(s, dt))
    return names


def last(u, p, at):
    return u


def problem_of(read):
    def step(u, p, at):
        return u * (p * read() if at.index >= 2 else p)

    return tb.Problem(step, 1.0, range(5), terminal=last)


def assert_rate(problem, rate, p=1.5):
    result = tb.solve(problem, p)
    assert result.grad == pytest.approx(4 * rate**2 * 1.5**3, rel=1e-14)
    return result


@pytest.mark.parametrize("name", WATCHED | UNWATCHED)
def test_a_change_is_seen_by_the_next_solve(name, monkeypatch, tmp_path, traced):
    read, change = (WATCHED | UNWATCHED)[name](monkeypatch, tmp_path)
    problem = problem_of(read)
    assert assert_rate(problem, 2).stats.engine == "llvm"
    assert_rate(problem, 2)
    assert traced.count("the step") == (1 if name in WATCHED else 2)
    change()
    assert_rate(problem, 3)


def test_a_method_of_the_parameters(monkeypatch):
    def step(u, p, at):
        return u * (p.a * p.read() if at.index >= 2 else p.a)

    problem = tb.Problem(step, 1.0, range(5), terminal=last)
    assert tb.solve(problem, Pair()).grad.a == 16
    monkeypatch.setattr(HERE, "RATE", 3.0)
    assert tb.solve(problem, Pair()).grad.a == 36


def test_settings_and_grids_have_traces_of_their_own():
    @tb.step
    def step(u, p, at):
        return u * p["a"] * {"one": 1, "two": 2}[p["kind"]] * {1: 1, 2: 5}[at.dt]

    for kind, dt, expected in [("one", 1, 1), ("two", 1, 2), ("two", 2, 10), ("one", 1, 1)]:
        problem = tb.Problem(step, 1.0, [0, dt], terminal=last)
        assert tb.solve(problem, {"a": 3.0, "kind": kind}).grad["a"] == expected


@pytest.mark.parametrize(
    ("problem", "p"),
    [
        (models.wake(300, "numpy"), 2.0),
        (models.pinene(1214), np.full(5, 5e-5)),
        (tb.Problem(tb.ode(lambda t, y, p: -p * y), 1.0, [0, 0.1], terminal=last), 2.0),
    ],
    ids=["wake", "pinene", "ode"],
)
def test_a_new_p_needs_no_new_trace(problem, p, traced):
    tb.solve(problem, p)
    traced.clear()
    assert tb.solve(problem, 1.1 * p).stats.engine == "llvm"
    assert not traced


def test_a_function_that_replaces_another_in_the_problem():
    problem = problem_of(lambda: 2.0)
    assert_rate(problem, 2)
    problem.step = problem_of(lambda: 3.0).step
    assert_rate(problem, 3)


def scaled(u, p, at):
    return u * p * (RATE if at.index >= 2 else 1)


def test_a_solved_problem_can_be_copied_and_pickled():
    problem = tb.Problem(scaled, 1.0, range(5), terminal=last)
    assert_rate(problem, 2)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert_rate(twin, 2)


def test_the_data_go_with_the_problem():
    data = np.full(10_000, 2.0)
    problem, alive = problem_of(lambda data=data: data[0]), weakref.ref(data)
    assert_rate(problem, 2)
    del problem, data
    gc.collect()
    assert alive() is None


def test_what_is_kept_for_many_grids_is_bounded(monkeypatch):
    monkeypatch.setattr(tracer, "_KEPT_BYTES", 10**5)
    data = np.full(10_000, 2.0)
    step = tb.step(lambda u, p, at: u * p * data[at.index])
    for end in range(1, 6):
        problem = tb.Problem(step, 1.0, [0, end], terminal=last)
        assert tb.solve(problem, 1.0).grad == 2
    grid = weakref.ref(problem.t)
    del problem
    gc.collect()
    assert (len(step._rules.traces), grid()) == (1, None)
