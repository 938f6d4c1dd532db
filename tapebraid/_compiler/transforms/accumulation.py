"""Prepares the cotangents of invariants for being summed over the runs of a loop.

A run may read only a few entries of a large table. Its cotangent for the table is then a
scatter-add into zeros, and adding all of that to the total would cost as much as the table is
large. So scatter-adds are kept as positions and values, which go straight into the total.
"""

from typing import NamedTuple

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import node_of
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.types import Derivatives
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.gather import ScatterAdd
from tapebraid._compiler.transforms.derivatives import recorded


class Accumulation(NamedTuple):
    """Cotangents in the form in which they are added up over many runs."""

    sums: list[Node]
    """The dense terms."""
    scatters: list[Node]
    """For each sparse term, its flat positions and then its values."""
    tables: tuple[int, ...]
    """For each sparse term, the number of real entries of the table that it is added to."""
    parts: list[list[int]]
    """For each cotangent, the numbers of its terms. The dense terms are counted first."""


def split_for_accumulation(bars: Derivatives) -> Accumulation:
    """Split each cotangent into one dense term and any number of scatter-adds."""
    dense: list[tuple[int, Node]] = []
    sparse: list[tuple[int, Node]] = []
    for i, bar in enumerate(bars):
        pending, rest = [] if bar is None else [node_of(bar)], []
        while pending:
            node = pending.pop()
            if isinstance(node.op, ScatterAdd):
                sparse.append((i, node))
            elif _is_sum_of_arrays(node):
                pending += node.args
            else:
                rest.append(recorded(node))
        if rest:
            dense.append((i, node_of(sum(rest[1:], rest[0]))))
    scatters, tables = [], []
    for _, node in sparse:
        values, places = map(recorded, node.args)
        if is_complex := node.dtype.kind == "c":
            values = XP.stack([values.real, values.imag])
            places = XP.stack([2 * places, 2 * places + 1])
        scatters += [node_of(places), node_of(values)]
        tables.append(node.size * (1 + is_complex))
    owners = [i for i, _ in (*dense, *sparse)]
    parts = [[n for n, owner in enumerate(owners) if owner == i] for i in range(len(bars))]
    return Accumulation([node for _, node in dense], scatters, tuple(tables), parts)


def _is_sum_of_arrays(node: Node) -> bool:
    """Whether `node` adds two arrays without broadcasting."""
    is_sum = node.op == Ufunc(np.add) and bool(node.shape)
    return is_sum and all(x.shape == node.shape for x in node.args)
