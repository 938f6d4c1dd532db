"""Derivatives generated with autograd."""

import warnings
from collections.abc import Callable
from typing import Any

import autograd.numpy  # noqa: F401  (registers the array boxes)
import numpy as np
from autograd.builtins import make_sequence
from autograd.core import make_vjp
from autograd.tracer import getval, isbox

from tapebraid._backends import PointAdjoint
from tapebraid._vectors.tree import Tree, flatten


def _like(x: Any, like: Any) -> Any:
    x = x if np.iscomplexobj(like) else np.real(x)
    return np.array(np.broadcast_to(x, np.shape(like)), np.result_type(like, 1.0))[()]


def vjp(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...], bar: Tree
) -> tuple[Tree, ...]:
    leaves, structure = flatten(args)
    seeds: list[Any] = []

    def flat(boxes: Any) -> Any:
        outs, result = flatten(function(*structure.build(boxes), *constants))
        bars = result.leaves(bar)
        seeds.extend(_like(np.conj(b), getval(y)) for y, b in zip(outs, bars, strict=True))
        return make_sequence(tuple, *outs)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent")
        pull, _ = make_vjp(flat, tuple(leaves))
    bars = map(_like, map(np.conj, pull(tuple(seeds))), leaves)
    return tuple(structure.build(bars))


def jvp(
    function: Callable[..., Tree],
    args: tuple[Tree, ...],
    constants: tuple[Any, ...],
    tangents: tuple[Tree, ...],
) -> Tree:
    from autograd.core import JVPNode
    from autograd.tracer import new_box, trace_stack

    leaves, structure = flatten(args)
    with trace_stack.new_trace() as level:
        pairs = zip(leaves, structure.leaves(tangents), strict=True)
        boxes = [new_box(x, level, JVPNode.new_root(dx)) for x, dx in pairs]
        outs, result = flatten(function(*structure.build(boxes), *constants))
    return result.build(_like(y._node.g if isbox(y) else 0.0, getval(y)) for y in outs)


def repeated_adjoint(function: Callable[..., Tree]) -> PointAdjoint:
    def adjoint(u: Tree, p: Tree, at: Any, bar: Tree) -> tuple[Tree, Tree]:
        u_bar, p_bar = vjp(function, (u, p), (at,), bar)
        return u_bar, p_bar

    return adjoint
