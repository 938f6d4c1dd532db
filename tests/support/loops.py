"""The independent answer: a problem as a plain loop, differentiated by autograd."""

import autograd.numpy as anp
import numpy as np
from autograd import builtins, make_vjp
from autograd.tracer import getval

import tapebraid as tb


def _map(function, tree):
    """Apply `function` to the leaves of nested dicts, tuples and lists, traced or not."""
    plain = getval(tree)
    if isinstance(plain, dict):
        return {key: _map(function, tree[key]) for key in plain}
    if isinstance(plain, (tuple, list)):
        items = [_map(function, tree[i]) for i in range(len(plain))]
        return type(plain)(*items) if hasattr(plain, "_fields") else type(plain)(items)
    return None if tree is None else function(tree)


def _leaves(tree):
    leaves = []
    _map(leaves.append, tree)
    return leaves


def _rebuild(like, leaves):
    remaining = iter(leaves)
    return _map(lambda _: next(remaining), like)


def _inexact(leaf):
    array = np.asarray(leaf)
    return (array if array.dtype.kind in "fc" else array.astype(float))[()]


def _function(given):
    """The function of a pair ``(function, adjoint)``: the loop uses no hand-written rule."""
    return given[0] if isinstance(given, tuple) and given and callable(given[0]) else given


def _initial(problem, p):
    u0 = _function(problem.u0)
    return u0(p) if callable(u0) else _map(_inexact, u0)


def _march(problem, p, u):
    """Yield ``(u_i, call)`` for i = 0…N, where ``call(f)`` is an objective's value there."""
    t = np.asarray(problem.t, dtype=float)
    steps = len(t) - 1
    dts = np.diff(t)
    uniform = np.ptp(dts) <= 8 * np.finfo(float).eps * np.abs(t).max()
    if uniform:
        dts[:] = (t[-1] - t[0]) / steps

    def call(function, u, index, row, dt):
        vectorized = getattr(function, "vectorized", False)
        batch = (lambda x: anp.expand_dims(x, -1)) if vectorized else (lambda x: x)
        rows = {key: _map(lambda x: batch(x[row]), p[key]) for key in problem.per_step}
        dt = float(dt)
        at = tb.TimePoint(batch(float(t[index])), dt if uniform else batch(dt), batch(index))
        result = function(_map(batch, u), {**p, **rows} if rows else p, at)
        return _map(lambda x: x[..., 0], result) if vectorized else result

    yield u, lambda f, u=u: call(f, u, 0, 0, 0.0)
    for i in range(steps):
        u = call(problem.step, u, i, i, dts[i])
        yield u, lambda f, u=u, i=i: call(f, u, i + 1, i, dts[i])


def _objective(problem, p, u0):
    if problem.periodic:
        raise ValueError("a plain loop cannot solve a periodic problem")
    total = 0.0
    for _, evaluate in _march(problem, p, u0):
        if problem.objective is not None:
            total = total + evaluate(problem.objective)
    if problem.terminal is not None:
        total = total + evaluate(problem.terminal)
    return total if problem.postprocess is None else _function(problem.postprocess)(total, p)


def states(problem, p):
    """The list of all N + 1 states."""
    p = _map(_inexact, p)
    return [u for u, _ in _march(problem, p, _initial(problem, p))]


def objective(problem, p):
    """J alone. Nothing is traced, so this serves for any backend and for a complex step."""
    p = _map(_inexact, p)
    return _objective(problem, p, _initial(problem, p))


def sequential(problem, p):
    """``(J, grad, grad_u0)``, with the meanings that they have in the result of `tb.solve`."""
    p = _map(_inexact, p)
    u0 = _map(_inexact, _initial(problem, p))
    count = len(_leaves(p))

    def shifted(leaves):
        # grad_u0 is the derivative by a shift of u0(p), which leaves p's own path in place.
        traced = _rebuild(p, (leaves[i] for i in range(count)))
        start = _leaves(_initial(problem, traced))
        start = _rebuild(u0, (x + leaves[count + i] for i, x in enumerate(start)))
        return _objective(problem, traced, start)

    vjp, value = make_vjp(shifted)(builtins.list(_leaves(p) + [0 * x for x in _leaves(u0)]))
    # Autograd's gradient is the conjugate of the one under Re<x, y>.
    bars = [np.conj(bar) for bar in vjp(np.ones_like(value))]
    return value, _rebuild(p, bars[:count]), _rebuild(u0, bars[count:])
