"""Dataclasses, pytrees, settings and integers in p and in states, against closed forms."""

import dataclasses
import enum
from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse

import tapebraid as tb
from tapebraid._comm.threads import run_ranks
from tapebraid._vectors.arrays import ArraySpace

T = np.linspace(0, 1, 21)
SLOPE = -(1.1**-21)  # of (1 + k / 20) ** -20 at k = 2
KINDS = {"points": {}, "batches": {"vectorized": True}, "jax": {"backend": "jax"}}


@pytest.fixture(params=KINDS)
def step(request):
    if request.param == "jax":
        pytest.importorskip("jax")
    return tb.step(**KINDS[request.param])


def itself(u, p, at):
    return u


def solve(step, u0, p, terminal=itself, method=None, **options):
    return tb.solve(tb.Problem(step, u0, T, terminal=terminal, **options), p, method or tb.MGRIT())


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Checked:
    k: float
    name: str = "decay"

    def __post_init__(self):
        if self.k <= 0:
            raise ValueError("k must be positive")


@dataclasses.dataclass
class Derived:
    root: float
    k: float = dataclasses.field(init=False, default=0.0)

    def __post_init__(self):
        self.k = self.root**2


@dataclasses.dataclass
class State:
    x: float
    label: str = "tank"


def decay(u, p, at):
    return u / (1 + at.dt * p.k)


def test_checks_of_a_dataclass_do_not_reject_its_gradient(step):
    grad = solve(step(decay), 1.0, Checked(k=2)).grad
    assert (type(grad), grad.k, grad.name) == (Checked, pytest.approx(SLOPE), None)


def test_what_post_init_derives_is_differentiated_through(step):
    grad = solve(step(decay), 1.0, Derived(2**0.5)).grad
    assert (grad.root, grad.k) == (pytest.approx(2 * 2**0.5 * SLOPE), None)


def test_a_stale_derived_attribute_is_refused():
    p = Derived(1.0)
    p.root = 2.0
    with pytest.raises(TypeError, match="attribute k does not follow"):
        solve(decay, 1.0, p)


@pytest.mark.parametrize("method", [tb.Sequential(checkpoints=3), tb.MGRIT(), tb.Parareal(4)])
def test_a_dataclass_as_state(step, method):
    advance = step(lambda u, p, at: dataclasses.replace(u, x=u.x / (1 + at.dt * p)))
    result = solve(advance, State(1), 2, lambda u, p, at: u.x, method)
    assert result.grad == pytest.approx(SLOPE)
    assert result.final == State(pytest.approx(1.1**-20))
    assert result.grad_u0 == State(pytest.approx(1.1**-20), None)
    assert result.states().x == pytest.approx(1.1 ** -np.arange(21.0))


def test_a_static_part_of_a_state_may_not_change(step):
    with pytest.raises(ValueError, match="'tank'.*unchanged"):
        solve(step(lambda u, p, at: State(u.x * p, "pipe")), State(1.0), 1.0, None)


def test_a_registered_pytree():
    jax = pytest.importorskip("jax")

    @jax.tree_util.register_pytree_node_class
    class Box:
        def __init__(self, k, unit):
            self.k, self.unit = k, unit

        def tree_flatten(self):
            return (self.k,), self.unit

        @classmethod
        def tree_unflatten(cls, unit, children):
            return cls(*children, unit)

    advance = tb.step(lambda u, p, at: Box(decay(u.k, p, at), u.unit), backend="jax")
    result = solve(advance, Box(1.0, "kg"), Box(2.0, "1/s"), lambda u, p, at: u.k)
    assert (result.grad.k, result.grad.unit, result.final.unit) == (
        pytest.approx(SLOPE),
        "1/s",
        "kg",
    )


def test_settings_pass_through(step):
    Scheme = enum.Enum("Scheme", "EXPLICIT IMPLICIT")
    matrix = scipy.sparse.eye(2)

    def advance(u, p, at):
        assert p["on"] is True and p["scheme"] is Scheme.IMPLICIT and p["matrix"] is matrix
        return p["divide"](u, 1 + at.dt * p["k"]) if p["name"] == "decay" else u

    p = {"on": True, "scheme": Scheme.IMPLICIT, "matrix": matrix, "divide": lambda a, b: a / b}
    p |= {"name": "decay", "k": 2}
    result = solve(step(advance), 1.0, p)
    assert result.grad == dict.fromkeys(p) | {"k": pytest.approx(SLOPE)}
    assert not any("fixed" in note for note in result.notes)
    assert solve(step(advance), 1.0, p | {"name": "rest"}).grad["k"] == 0


def test_structures_compare_by_value():
    def space(name):
        return ArraySpace(Checked(k=1.0, name=name), "p", wide=True)

    assert len({space("a"), space("".join("a")), space("b")}) == 2


def substeps(u, p, at):
    for _ in range(p["count"]):
        u = u / (1 + at.dt * p["k"] / p["count"])
    return u


def test_only_the_count_is_held(step):
    result = solve(step(substeps), 1, {"k": 2, "count": 3})
    assert result.grad == {"k": pytest.approx(-((1 + 0.1 / 3) ** -61)), "count": None}
    assert "no derivative: p['count']." in result.notes[0]


def test_indices_in_p_and_in_the_state(step):
    def swap(u, p, at):
        return {"x": u["x"][u["order"]] * p["gain"], "order": u["order"]}

    u0 = {"x": np.array([1, 2, 3]), "order": np.array([1, 2, 0])}
    p = {"gain": 1, "seen": 0}
    result = solve(step(swap), u0, p, lambda u, p, at: u["x"][p["seen"]], tb.Sequential())
    assert result.grad == {"gain": pytest.approx(20 * 3), "seen": None}
    assert list(result.grad_u0["x"]) == [0, 0, 1] and list(result.final["order"]) == [1, 2, 0]


def test_a_size_for_u0_and_a_count_that_is_used_late():
    def late(u, p, at):
        return u * p["k"] * (len(range(p["count"])) if at.index == 7 else 1)

    p = {"k": 1, "size": 4, "count": 3}
    result = solve(late, lambda p: np.ones(p["size"]), p, lambda u, p, at: u.sum(), tb.Sequential())
    assert result.grad == {"k": pytest.approx(20 * 4 * 3), "size": None, "count": None}


@pytest.mark.parametrize(
    "count", [lambda n: len(range(int(n))), lambda n: {3: 3}[n], lambda n: 3 if n == 3 else 0]
)
def test_integers_whose_value_is_needed(step, count):
    advance = step(lambda u, p, at: u + at.dt * p["k"] * count(p["n"]))
    assert solve(advance, 0.0, {"k": 2, "n": 3}).grad["k"] == pytest.approx(3)


def test_rows_of_integers_are_no_indices():
    p = {"k": 1.0, "i": np.arange(20)}
    with pytest.raises(IndexError, match=r"rows of p\['i'\].*at\.index"):
        solve(lambda u, p, at: u + p["k"] * T[p["i"]], 0.0, p, per_step="i")
    grad = solve(lambda u, p, at: u + p["k"] * T[p["i"][at.index]], 0.0, p).grad
    assert grad["k"] == pytest.approx(T[:20].sum())


@pytest.mark.parametrize("backend", ["autograd", "jax"])
def test_the_adjoint_of_one_call(backend):
    pytest.importorskip(backend)
    advance = tb.step(lambda u, p, at: State(u.x * p.k), backend=backend)
    u_bar, p_bar = advance.adjoint(State(3), Checked(k=2), tb.TimePoint(0.0, 1.0), State(1))
    assert (u_bar.x, p_bar.k, p_bar.name) == (2, 3, None)


def test_a_counter_in_the_state_that_indexes_is_refused():
    def count(u, p, at):
        return u[0] + T[u[1]], u[1] + 1

    with pytest.raises(ValueError, match="unchanged"):
        solve(count, (0.0, 0), 1.0, None)


def test_another_fault_is_not_hidden_by_the_count():
    with pytest.raises(KeyError, match="missing"):
        solve(lambda u, p, at: substeps(u, p, at) * p["missing"], 1.0, {"k": 2.0, "count": 3})


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT()])
def test_an_exponent_is_held_only_where_it_has_no_derivative(step, method):
    def advance(u, p, at):
        return u - at.dt * (p["k"] + u ** p["n"])

    def final(k, n, u):
        for _ in range(20):
            u = u - 0.05 * (k + u**n)
        return u

    grad = solve(step(advance), 0.5, {"k": 1, "n": 3}, method=method).grad  # u turns negative
    assert grad == {"k": pytest.approx(final(1 + 1e-20j, 3, 0.5).imag * 1e20), "n": None}
    grad = solve(step(advance), 0.5, {"k": 0, "n": 3}, method=method).grad
    assert grad["n"] == pytest.approx(final(0, 3 + 1e-20j, 0.5).imag * 1e20)


@pytest.mark.parametrize("kind", [namedtuple, dataclasses.make_dataclass])
def test_rows_by_the_name_of_a_field(step, kind):
    p = kind("Controls", ["push", "pushes"])(np.ones(20), 3.0)
    advance = step(lambda u, p, at: u + at.t * p.push * p.pushes)
    assert solve(advance, 0.0, p, per_step="push").grad.push == pytest.approx(3 * T[:-1])


def test_a_hand_written_adjoint_and_the_checks():
    advance = tb.step(lambda u, p, at: State(decay(u.x, p, at)))

    @advance.def_adjoint
    def _(u, p, at, bar):
        return State(decay(bar.x, p, at)), {
            "k": -at.dt * bar.x * u.x / (1 + at.dt * p.k) ** 2,
            "name": None,
        }

    problem = tb.Problem(advance, State(1.0), T, terminal=lambda u, p, at: u.x)
    assert tb.solve(problem, Checked(k=2.0)).grad.k == pytest.approx(SLOPE)
    assert tb.check(problem, Checked(k=2.0)).ok


def test_the_checks_with_a_count(step):
    assert tb.check(tb.Problem(step(substeps), 1.0, T, terminal=itself), {"k": 2, "count": 3}).ok


def test_ranks_and_restart_files(tmp_path):
    def advance(u, p, at):
        return State(p["f"](u.x, p, at))

    problem = tb.Problem(advance, State(1.0), T, terminal=lambda u, p, at: u.x)

    def run(comm, guess=None):
        p = {"k": 2.0, "count": 1, "f": lambda *x: substeps(*x)}
        return tb.solve(problem, p, tb.MGRIT(), comm=comm, guess=guess)

    assert [r.grad["k"] for r in run_ranks(2, run)] == pytest.approx([SLOPE] * 2)
    run(None).save(tmp_path / "run.npz")
    saved = tb.load(tmp_path / "run.npz")
    assert (saved.p["k"], saved.p["count"]) == (2.0, 1)
    assert run(None, saved).grad["k"] == pytest.approx(SLOPE)


@dataclasses.dataclass
class Node:
    k: float
    others: list


def test_a_nest_that_holds_itself_is_refused_with_the_path():
    node = Node(2.0, [])
    node.others += [1.0, {"back": node}]
    said = r"{0}\['node'\] holds itself, as {0}\['node'\]\.others\[1\]\['back'\], .* Remove"
    with pytest.raises(ValueError, match=said.format("p")):
        solve(itself, 1.0, {"node": node})
    with pytest.raises(ValueError, match=said.format("u0")):
        solve(itself, {"node": node}, 1.0)
    with pytest.raises(ValueError, match=said.format("u")):
        solve(itself, lambda p: {"node": node}, 1.0)


def test_a_pytree_that_holds_itself_is_refused():
    trees = pytest.importorskip("jax.tree_util")

    class Ring:
        pass

    ring = Ring()
    trees.register_pytree_node(Ring, lambda x: ([1.0, x], None), lambda *_: ring)
    with pytest.raises(ValueError, match=r"p holds itself, as p\[1\]"):
        solve(itself, 1.0, ring)


def test_a_nest_may_hold_one_part_twice():
    part = [3.0]
    result = solve(lambda u, p, at: u + p[0][0] * p[1][0], 0.0, [part, part])
    assert result.grad == [[pytest.approx(60)], [pytest.approx(60)]]
