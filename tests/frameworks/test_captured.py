"""The hash of captured data changes with them, or else says that it cannot tell."""

import functools
import threading
import types
from abc import ABC
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu

import tapebraid as tb
from tapebraid._frameworks.captured import CapturedData

TABLE = np.ones(3)


def digest(function, budget=2**23):
    return CapturedData(function, budget).digest


class Slotted:
    __slots__ = ("data",)

    def __init__(self, data):
        self.data = data


@dataclass
class Model(ABC):
    data: object
    more: list = field(default_factory=list)

    @functools.cached_property
    def first(self):
        return self.data[0]

    def step(self, u, p, at):
        return u * self.data[at.index]


class Forgetful:
    def __getstate__(self):
        return {}


def in_a_module(data):
    module = types.ModuleType("settings")
    module.data = data
    return lambda: module.data


def in_a_class(data):
    base = type("Base", (), {"data": property(lambda self: data)})
    return type("Derived", (base,), {})()


def in_an_adjoint(data):
    step = tb.step(lambda u, p, at: u)
    step.def_adjoint(lambda u, p, at, bar: (data * bar, None))
    return step


def in_a_cache(data):
    given = [data]
    cached = functools.cache(given.pop)
    cached()
    return cached


HOLDERS = {
    "closure": lambda data: lambda: data,
    "default": lambda data: lambda x=data: x,
    "keyword": lambda data: lambda *, x=data: x,
    "partial": lambda data: functools.partial(np.dot, data),
    "method": lambda data: Model(data).step,
    "slots": Slotted,
    "view": lambda data: {"rows": [data[:, ::2]]},
    "sparse": lambda data: scipy.sparse.dia_array((data, np.arange(200)), (200, 200)),
    "ode": lambda data: tb.ode(lambda t, y, p: data),
    "observable": lambda data: tb.least_squares([0, 1], [1], [0.0], lambda u: data[0, 0] * u),
    "jit": lambda data: jax.jit(lambda: data),
    "module": in_a_module,
    "class": in_a_class,
    "adjoint": in_an_adjoint,
    "cache": in_a_cache,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_in_place_is_seen(holder):
    data = np.ones((200, 200), order="F")
    function = HOLDERS[holder](data)
    before = digest(function)
    assert before is not None and digest(function) == before
    data[100, 100] = 2
    assert digest(function) not in (None, before)


def test_a_global_is_seen_from_an_inner_function(monkeypatch):
    def function():
        return [TABLE[i] for i in range(3)]

    before = digest(function)
    monkeypatch.setitem(globals(), "TABLE", np.zeros(3))
    assert digest(function) not in (None, before)


def test_another_function_of_a_library_is_seen():
    chosen = [np.sin, splu(scipy.sparse.eye(2).tocsc()).solve, tb.linalg.factorize(np.eye(2))]
    before = CapturedData(chosen, 2**20)
    assert before.digest is not None
    chosen[0] = np.cos
    assert digest(chosen) not in (None, before.digest)


@pytest.mark.parametrize(
    "hidden",
    [threading.Lock(), Forgetful(), lambda: globals()["TABLE"], np.ones(2**17), [0.0] * 2**12],
    ids=["extension", "own pickling", "reflection", "large", "many"],
)
def test_what_cannot_be_read_in_full_has_no_hash(hidden):
    assert digest(lambda: hidden, budget=2**20) is None
