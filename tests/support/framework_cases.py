"""Problems with every kind of step, and the gradient of a loss of both outputs by differences."""

from collections import Counter
from functools import partial

import autograd.numpy as anp
import numpy as np

import tapebraid as tb
from tapebraid._frameworks import solver
from tapebraid._vectors.tree import flatten

T = np.linspace(0, 1, 13)
P = {"rate": np.array([0.7, 1.3]), "start": (np.array(0.4), np.array(1.1)), "push": np.sin(T[1:])}


def advance(u, p, at):
    rate = p["rate"]
    x = u["x"] + at.dt * (u["v"][0] - rate[0] * u["x"] ** 3 + p["push"])
    return {"x": x, "v": u["v"] / (1 + at.dt * rate[1] * x**2)}


def start(p):
    return {"x": p["start"][0], "v": p["start"][1] * np.array([1.0, -2.0])}


def running(u, p, at):
    return at.dt * (u["x"] ** 2 + 0.1 * p["push"] ** 2)


def last(u, p, at):
    return p["rate"][0] * u["x"] * u["v"][1] + p["push"]


def postprocess(total, p):
    return total**2 * p["rate"][1] + p["start"][0]


def generated(decorate_step, decorate_objective=lambda f: f):
    return tb.Problem(
        decorate_step(advance),
        start,
        T,
        decorate_objective(running),
        terminal=decorate_objective(last),
        postprocess=postprocess,
        per_step="push",
    )


def by_hand():
    """No backend could differentiate any of these functions, as they round through float()."""

    @tb.step
    def decay(u, p, at):
        return u / (1 + at.dt * float(p[0]))

    @decay.def_adjoint
    def _(u, p, at, bar):
        factor = 1 / (1 + at.dt * float(p[0]))
        return factor * bar, np.array([-at.dt * factor**2 * (bar @ u), 0])

    @tb.objective
    def size(u, p, at):
        return float(u @ u)

    size.def_adjoint(lambda u, p, at, bar: (2 * bar * u, None))
    shape = np.array([1.0, 3.0])
    u0 = (lambda p: float(p[1]) * shape, lambda p, bar: np.array([0, bar @ shape]))
    post = (
        lambda total, p: np.log(float(total)) * p[0],
        lambda total, p, bar: (bar * p[0] / total, np.array([bar * np.log(total), 0])),
    )
    return tb.Problem(decay, u0, T, size, terminal=size, postprocess=post)


class Boxed:
    def __init__(self, values):
        self.values = np.array(values)


class Boxes(tb.VectorSpace):
    def __init__(self, mass):
        self.mass = mass

    def clone(self, u):
        return Boxed(u.values)

    def sum(self, a, x, b, y):
        return Boxed(a * x.values + b * y.values)

    def dot(self, x, y):
        return x.values @ (self.mass * y.values)

    def pack(self, u):
        return u.values

    def unpack(self, buffer):
        return Boxed(buffer)


def opaque(mass=0.25):
    space = Boxes(mass)

    @tb.step
    def decay(u, p, at):
        return Boxed(u.values / (1 + at.dt * p))

    @decay.def_adjoint
    def _(u, p, at, bar):
        factor = 1 / (1 + at.dt * p)
        return Boxed(factor * bar.values), -at.dt * factor**2 * space.dot(bar, u)

    @tb.objective
    def size(u, p, at):
        return space.dot(u, u)

    size.def_adjoint(lambda u, p, at, bar: (Boxed(2 * bar * u.values), None))
    return tb.Problem(decay, Boxed([1.0, 2.0]), T, terminal=size, space=space)


def rotation():
    return tb.Problem(
        lambda u, p, at: u * (1 + 1j * at.dt * p),
        np.array([1 + 2j, 0.5j]),
        T,
        lambda u, p, at: at.dt * anp.real(u[0] * u[1]),
    )


def no_objective(dtype=float):
    return tb.Problem(lambda u, p, at: u - at.dt * p * u**2, np.array([1.0, 2.0], dtype), T)


def periodic():
    def forced(u, p, at):
        return (u + at.dt * (1 + anp.cos(2 * np.pi * at.t))) / (1 + 8 * at.dt * p)

    return tb.Problem(forced, 0.0, T, lambda u, p, at: at.dt * u**2, periodic=True)


def with_settings():
    """With a count of 2, x becomes factor⁸ (1, 2), and J is its second entry."""

    def repeat(u, p, at):
        x = u["x"]
        for _ in range(p["count"] if p["on"] is True and p["kind"] == "grow" else 0):
            x = x * p["factor"]
        return {**u, "x": x}

    def chosen(u, p, at):
        return u["x"][u["place"]] * (0, 0, 1)[p["count"]]

    u0 = {"x": np.array([1.0, 2.0]), "place": 1, "name": "wave"}
    return tb.Problem(repeat, u0, range(5), terminal=chosen)


CASES = {
    "point by point": (lambda: generated(tb.step), P),
    "vectorized": (lambda: generated(tb.step(vectorized=True), tb.objective(vectorized=True)), P),
    "by hand": (by_hand, np.array([0.8, 1.2])),
    "opaque": (opaque, np.array(0.8)),
    "complex": (rotation, np.array(0.9 + 0.2j)),
    "no objective": (no_objective, np.array(0.6)),
    "periodic": (periodic, np.array(1.5)),
}


def loss(outputs):
    """A real function of J and of every entry of the final state, for arrays of any framework."""
    value, final = outputs
    return value**2 + sum(((x - 0.3) ** 3).real.sum() for x in flatten(final)[0])


def plain_outputs(problem, p):
    result = tb.solve(problem, p, tb.Sequential(), gradient=False, rtol=1e-14)
    final = result.final if problem.space is None else result.final.values
    leaves, structure = flatten(final)
    return result.objective or 0.0, structure.build(map(np.asarray, leaves))


def slope(problem, p, direction):
    """The derivative of `loss` along the leaves in `direction`, by differences of order 4."""
    leaves, structure = flatten(p)

    def at(h):
        moved = structure.build(x + h * d for x, d in zip(leaves, direction, strict=True))
        return loss(plain_outputs(problem, moved))

    h = 2e-4
    return (8 * (at(h) - at(-h)) - (at(2 * h) - at(-2 * h))) / (12 * h)


def direction_for(p):
    rng = np.random.default_rng(1)
    return [
        rng.normal(size=x.shape) * (1 + 0.5j if x.dtype.kind == "c" else 1) for x in flatten(p)[0]
    ]


def count_driver_calls(monkeypatch):
    """A counter of the solves and reversals that the frameworks ask for from now on."""
    calls = Counter()

    def counted(name, original, *arguments):
        calls[name] += 1
        return original(*arguments)

    for name in ("solve_for", "reverse", "solve_with_seeds"):
        monkeypatch.setattr(solver, name, partial(counted, name, getattr(solver, name)))
    return calls


def counted_decay(steps, calls, **more):
    """u' = -p u with a hand-written adjoint. `calls` counts the steps and their adjoints."""

    @tb.step(compile=False)
    def decay(u, p, at):
        calls["step"] += 1
        return u / (1 + at.dt * p)

    @decay.def_adjoint
    def _(u, p, at, bar):
        calls["adjoint"] += 1
        return bar / (1 + at.dt * p), -at.dt * bar * u / (1 + at.dt * p) ** 2

    energy = tb.objective(lambda u, p, at: at.dt * u**2)
    energy.def_adjoint(lambda u, p, at, bar: (2 * at.dt * u * bar, None))
    return tb.Problem(decay, 1.0, np.linspace(0, 1, steps + 1), energy, **more)
