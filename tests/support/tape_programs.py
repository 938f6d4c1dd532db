"""Random programs for the tape, and their Jacobians by complex step, without any tape.

Every kind of state stands for a vector of R⁴, so one reference serves all kinds. A program is a
list of instructions that every rank runs on its own pool of variables.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from hypothesis import strategies as st

import tapebraid as tb


@dataclass
class Blob:
    x: np.ndarray


class Blobs(tb.VectorSpace):
    """`sum` overwrites y, as it may."""

    def clone(self, u):
        return Blob(u.x.copy())

    def sum(self, a, x, b, y):
        y.x[:] = a * x.x + b * y.x
        return y

    def dot(self, x, y):
        return x.x @ y.x

    def pack(self, u):
        return u.x

    def unpack(self, buffer):
        return Blob(buffer)


BLOBS = Blobs()
KINDS = {
    "array": np.array,
    "autograd": np.array,
    "matrix": lambda x: np.reshape(x, (2, 2)),
    "nested": lambda x: {"a": float(x[0]), "b": (np.array(x[1:3]), [float(x[3])])},
    "complex": lambda x: x[::2] + 1j * x[1::2],
    "mixed": lambda x: (complex(x[0], x[1]), np.array(x[2:])),
    "opaque": lambda x: Blob(np.array(x)),
}


def flat(u):
    if isinstance(u, (dict, tuple, list)):
        return np.concatenate([flat(x) for x in (u.values() if isinstance(u, dict) else u)])
    return np.array(u.x if isinstance(u, Blob) else u).ravel().view(float)


A = np.cos(np.arange(16.0) ** 2).reshape(4, 4) / 2  # not symmetric


def plain_step(u, p, t):
    return anp.sin(anp.dot(u, A) + t) * anp.cos(p)


def plain_cost(u, p, t):
    return anp.sum(anp.cos(u + t) * anp.sin(p), axis=-1)


def functions(kind):
    """The step and the objective on states of one kind."""
    if kind == "autograd":
        return (
            tb.step(lambda u, p, at: plain_step(u, p, at.t)),
            tb.objective(lambda u, p, at: plain_cost(u, p, at.t)),
        )
    make = KINDS[kind]
    make_p = np.array if kind == "opaque" else make
    step = tb.step(lambda u, p, at: make(plain_step(flat(u), flat(p), at.t)))
    cost = tb.objective(lambda u, p, at: plain_cost(flat(u), flat(p), at.t))

    def slopes(u, p, at):
        z, p = flat(u) @ A + at.t, flat(p)
        return np.cos(z) * np.cos(p), -np.sin(z) * np.sin(p)

    def gradients(u, p, at):
        z, p = flat(u) + at.t, flat(p)
        return -np.sin(z) * np.sin(p), np.cos(z) * np.cos(p)

    @step.def_tangent
    def _(u, p, at, du, dp):
        by_z, by_p = slopes(u, p, at)
        return make(by_z * (flat(du) @ A) + by_p * flat(dp))

    @step.def_adjoint
    def _(u, p, at, bar):
        by_z, by_p = slopes(u, p, at)
        return make(A @ (by_z * flat(bar))), make_p(by_p * flat(bar))

    @cost.def_tangent
    def _(u, p, at, du, dp):
        by_u, by_p = gradients(u, p, at)
        return by_u @ flat(du) + by_p @ flat(dp)

    @cost.def_adjoint
    def _(u, p, at, bar):
        by_u, by_p = gradients(u, p, at)
        return make(bar * by_u), make_p(bar * by_p)

    return step, cost


class Do(NamedTuple):
    """One instruction. i and j pick variables, and s and d ranks, each modulo their number."""

    op: str
    i: int = 0
    j: int = 1
    a: float = 0.75
    s: int = 0
    d: int = 1


LOCAL = [
    *("add", "subtract", "negate", "scale", "divide", "turn", "shift", "clone", "alias"),
    *("+=", "-=", "*=", "step", "access"),
]
MESSAGES = ["send", "recv", "allreduce", "by rank", "stray"]


class Program(NamedTuple):
    kind: str
    size: int
    code: list
    outputs: list
    seed: int = 0


def programs(ops, sizes, most=14):
    index, rank = st.integers(-3, 5), st.integers(0, 4)
    factor = st.sampled_from([-1.5, -1.0, 0.0, 0.3, 1.0, 2.0])
    return st.builds(
        Program,
        st.sampled_from(list(KINDS)),
        sizes,
        st.lists(
            st.builds(Do, st.sampled_from(ops), index, index, factor, rank, rank),
            min_size=4,
            max_size=most,
        ),
        st.lists(index, min_size=1, max_size=4),
        st.integers(0, 99),
    )


def _schedule(program):
    """The code with ranks in range, and each recv matched to a send. None is left in flight."""
    flying = []
    for do in program.code:
        do = do._replace(s=do.s % program.size, d=do.d % program.size)
        if do.op == "send":
            flying.append(do)
        elif do.op == "recv":
            if not flying:
                continue
            do = flying.pop(do.i % len(flying))._replace(op="recv")
        elif do.op == "turn" and program.kind != "complex":
            do = do._replace(op="scale")
        yield do
    yield from (do._replace(op="recv") for do in reversed(flying))


def _own_factor(rank):
    return 0.61 + rank / 7


SHIFT = np.array([0.1, -0.2, 0.3, 0.4])


def _inputs(size, w):
    """Split the last axis of `w` into two states for each rank, and two parameters."""
    w = w.reshape(*w.shape[:-1], 2 * size + 2, 4)
    return w[..., :size, :], w[..., size:-2, :], w[..., -2:-1, :], w[..., -1:, :]


@dataclass(eq=False)
class _Cell:
    """A variable on all ranks, for every direction: shape (directions, 1 or ranks, entries)."""

    x: np.ndarray
    own: bool


def reference(program, w):
    """The outputs, which costs are each rank's own, and the largest derivative on the way.

    The imaginary parts of the outputs are 1e-30 times their derivatives by `w`.
    """
    size, peak = program.size, 1.0
    u, v, q, p = _inputs(size, w + 1e-30j * np.eye(len(w)))
    pool, p = [_Cell(u, True), _Cell(v, True), _Cell(q, False)], _Cell(p, False)
    if program.kind == "opaque":  # parameters cannot be opaque
        pool.pop()
    costs, queues = [], defaultdict(deque)
    factors = _own_factor(np.arange(size))[:, None]

    def on_all(cell):
        return cell.x * np.ones((size, 1))

    for op, i, j, a, s, d in _schedule(program):
        x, y = pool[i % len(pool)], pool[j % len(pool)]
        if op in ("step", "access") and (j % 2 or program.kind == "opaque"):
            y = p
        unary = {
            "negate": lambda x: -x,
            "scale": lambda x, a=a: a * x,
            "divide": lambda x, a=a: x / (a + 2),
            "turn": lambda x, a=a: a * x + x[..., [1, 0, 3, 2]] * [-1, 1, -1, 1],
            "shift": lambda x: SHIFT - x,
            "clone": lambda x: x,
        }
        either = x.own or y.own
        if op in unary:
            pool.append(_Cell(unary[op](x.x), x.own))
        elif op in ("add", "subtract"):
            pool.append(_Cell(x.x + y.x if op == "add" else x.x - y.x, either))
        elif op == "alias":
            pool.append(x)
        elif op in ("+=", "-="):
            x.x, x.own = x.x + y.x if op == "+=" else x.x - y.x, either
        elif op == "*=":
            x.x = a * x.x
        elif op == "step":
            pool.append(_Cell(plain_step(x.x, y.x, a), either))
        elif op == "access":
            costs.append(_Cell(plain_cost(x.x, y.x, a)[..., None], either))
        elif op == "allreduce":
            pool.append(_Cell(on_all(x).sum(axis=1, keepdims=True), False))
        elif op == "send":
            queues[s, d].append(on_all(x)[:, s])
        elif op in ("recv", "by rank"):
            pool.append(_Cell(factors * x.x, True))
            if op == "recv":
                pool[-1].x[:, d] = queues[s, d].popleft()
        peak = max(peak, *(abs(cell.x.imag).max() * 1e30 for cell in pool))

    costs.append(_Cell(plain_cost(pool[-1].x, p.x, 0.0)[..., None], pool[-1].own))
    total = sum(cell.x.sum(axis=1, keepdims=True) for cell in costs)
    outputs = [*(pool[i % len(pool)] for i in program.outputs), _Cell(total, False)]
    return outputs, [cell.own for cell in costs], peak


def record(program, w, summed, comm):
    """Run the program on this rank's tape. The costs marked in `summed` go through allreduce."""
    make, (step, cost) = KINDS[program.kind], functions(program.kind)
    space = BLOBS if program.kind == "opaque" else None
    rank = comm.rank
    u, v, q, p = _inputs(program.size, w)
    with tb.Tape(comm) as tape:
        inputs = [tape.state(make(x[rank]), space) for x in (u, v)]
        inputs += [tape.parameter(x[0] if space else make(x[0])) for x in (q, p)]
        pool, p, costs = inputs[: 2 if space else 3], inputs[3], []
        for op, i, j, a, s, d in _schedule(program):
            x, y = pool[i % len(pool)], pool[j % len(pool)]
            if op in ("step", "access") and (j % 2 or space):
                y = p
            match op:
                case "add":
                    pool.append(x + y)
                case "subtract":
                    pool.append(x - y)
                case "negate":
                    pool.append(-x)
                case "scale":
                    pool.append(np.float64(a) * x)
                case "divide":
                    pool.append(x / (a + 2))
                case "turn":
                    pool.append(x * (a + 1j))
                case "shift":
                    pool.append(make(SHIFT) - x)
                case "clone":
                    pool.append(x.clone())
                case "alias":
                    pool.append(x)
                case "+=":
                    x += y
                case "-=":
                    x -= y
                case "*=":
                    x *= a
                case "step":
                    pool.append(step(x, y, tb.TimePoint(a, 0.1)))
                case "access":
                    costs.append(cost(x, y, tb.TimePoint(a, 0.1)))
                case "allreduce":
                    pool.append(tape.allreduce(x))
                case "send" if rank == s:
                    tape.send(x, d)
                case "recv" if rank == d:
                    pool.append(tape.recv(s, space))
                case "recv" | "by rank":
                    pool.append(_own_factor(rank) * x)
                case "stray" if rank == s:  # what the others compute later, or never
                    _ = a * x, -x, x + y, x.clone()
        costs.append(cost(pool[-1], p, tb.TimePoint(0.0, 0.1)))
        parts = [tape.allreduce(c) if own else c for c, own in zip(costs, summed, strict=True)]
        outputs = [*(pool[i % len(pool)] for i in program.outputs), sum(parts)]
    return tape, inputs, outputs


def check(program, comm, allgather):
    """Assert the identity, and compare values, Jx, Jᵀy and a gradient with the reference.

    Collective. `allgather` takes each rank's object and returns the list of all.
    """
    size, rank, make = program.size, comm.rank, KINDS[program.kind]
    rng = np.random.default_rng(program.seed)
    w, x = rng.standard_normal((2, 8 * size + 8))
    cells, summed, peak = reference(program, w)
    ys = [rng.standard_normal(cell.x.shape[1:]) for cell in cells]
    tape, inputs, outputs = record(program, w, summed, comm)

    def mine(rows):
        return rows[rank % len(rows)]

    tangents = [make(mine(rows)) for rows in _inputs(size, x)]
    if program.kind == "opaque":
        tangents[2:] = map(flat, tangents[2:])
    bars = [*(make(mine(y)) for y in ys[:-1]), ys[-1].item()]
    found = (
        [output.value for output in outputs],
        tape.jvp(inputs, tangents, outputs),
        tape.vjp(outputs, bars, inputs),
        tape.gradient(outputs[-1], inputs),
    )
    everyone = allgather([[flat(item) for item in items] for items in found])

    def joined(which, own):
        """One vector of all ranks' parts, in which a replicated part counts once."""
        parts = [np.array([each[which][k] for each in everyone]) for k in range(len(own))]
        assert all(o or (part == part[0]).all() for part, o in zip(parts, own, strict=True))
        return np.concatenate([(a if o else a[0]).ravel() for a, o in zip(parts, own, strict=True)])

    values, jx = (joined(which, [cell.own for cell in cells]) for which in (0, 1))
    jty, gradient = (joined(which, [True, True, False, False]) for which in (2, 3))
    y = np.concatenate([y.ravel() for y in ys])
    expected = np.concatenate([cell.x.reshape(len(w), -1) for cell in cells], axis=1)
    jacobian, norm = expected.imag.T * 1e30, np.linalg.norm
    assert abs(jx @ y - x @ jty) <= 1e-12 * peak * norm(x) * norm(y), "the identity"
    assert norm(values - expected[0].real) <= 1e-12 * peak * norm(w), "the values"
    assert norm(jx - jacobian @ x) <= 1e-12 * peak * norm(x), "Jx"
    assert norm(jty - y @ jacobian) <= 1e-12 * peak * norm(y), "Jᵀy"
    assert norm(gradient - jacobian[-1]) <= 1e-12 * peak, "the gradient"
    return {action.kind for action in tape.actions}
