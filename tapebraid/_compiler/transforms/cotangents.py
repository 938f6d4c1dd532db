"""Adds up the terms of a cotangent, of which those that come from indexing cover only a part of it.

The transpose of reading some entries is to add to them. But a loop can be fused, vectorised and
shared among threads only if it gathers. So the partial terms are packed into layers, in each of
which no place is hit twice, and each layer becomes a whole array that gathers its entries.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind_rearranged, bind_static_gather
from tapebraid._compiler.array.traced import Traced, traced
from tapebraid._compiler.ir.boxes import Box, Strided, intersection, row_major
from tapebraid._compiler.ir.core import Node
from tapebraid._compiler.ir.rearrange import Piece, StridedCotangent, is_small_part
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.static_gather import SHIFT, ZERO, SparseCotangent
from tapebraid._compiler.ir.types import Array
from tapebraid._compiler.primitives.gather import ScatterAdd, put, static_scatter_add

PARTIAL = SparseCotangent, StridedCotangent
"""The kinds of term that are not whole arrays."""
_MOST_LAYERS = 12
"""Beyond this many gathers for one cotangent, the remaining terms are scattered."""
_MOST_PIECES = 64
"""If a cotangent has more small pieces than this, they are written out as tables."""


def total(terms: list[Any], node: Node) -> Array | None:
    """The cotangent of `node`, which is the sum of its whole and partial `terms`."""
    if len(terms) == 1 and type(terms[0]) not in PARTIAL:
        return terms[0]
    if current.get().loop_depth and any(map(_is_scatter, terms)):
        return _added_in_place(terms, node)
    sparse = [term for term in terms if type(term) is SparseCotangent]
    groups = _transposed([term for term in terms if type(term) is StridedCotangent], node, sparse)
    dense = [term for term in terms if type(term) not in PARTIAL]
    bars = [term.bar for term in sparse] + [piece.arg for group in groups for piece in group]
    if Traced in map(type, bars):
        dense += _strided_layers(groups, node) + _sparse_layers(sparse, node)
    elif bars:
        found = np.zeros(node.size, node.dtype)
        for bar, sources, places in sparse:
            np.add.at(found, places, bar.reshape(-1)[sources])
        for bar, target, source in (piece for group in groups for piece in group):
            target.view(found)[...] += source.view(np.ascontiguousarray(bar))
        dense.append(found.reshape(node.shape))
    return reduce(add, dense) if dense else None


def _is_scatter(term: Any) -> bool:
    return type(term) is Traced and type(term.node.op) is ScatterAdd


def _added_in_place(terms: list[Any], node: Node) -> Array:
    """The sum of `terms`, for a loop whose iterations must not each pass over the whole array."""
    found = total([term for term in terms if not _is_scatter(term)], node)
    found = np.zeros(node.shape, node.dtype) if found is None else found
    for term in filter(_is_scatter, terms):
        values, index = map(traced, term.node.args)
        found = put(found, index, values, adds=True)
    return found


def _transposed(
    terms: list[StridedCotangent], node: Node, sparse: list[SparseCotangent]
) -> list[list[Piece]]:
    """For each term, pieces that put its entries in their places in `node`.

    Pieces that would hit a place twice, or of which there are too many, go to `sparse` instead.
    """
    small = [x for term in terms for x in term.pieces if is_small_part(x.source, node.shape)]
    tabled = set(small) if len(small) > _MOST_PIECES else set()
    groups: list[list[Piece]] = []
    for bar, pieces in terms:
        groups.append([])
        for piece in pieces:
            back = _summed_if_broadcast(Piece(bar, piece.source, piece.target))
            if back.target.is_injective and piece not in tabled:
                groups[-1].append(back)
            else:
                places = (view.table().ravel() for view in (back.source, back.target))
                sparse.append(SparseCotangent(back.arg, *places))
    return groups


def _summed_if_broadcast(piece: Piece) -> Piece:
    """`piece`, summed along the axes on which its target does not move."""
    bar, target, source = piece
    axes = tuple(i for i, n in enumerate(target.shape) if n > 1 and not target.strides[i])
    if not axes:
        return piece
    part = bind_rearranged([Piece(bar, Strided.of(source.shape), source)], source.shape, bar.dtype)
    summed = np.sum(part, axes, keepdims=True)
    shape = summed.shape
    return Piece(summed, target._replace(shape=shape), Strided(0, shape, row_major(shape)))


def _disjoint(pieces: list[Piece], node: Node) -> Iterator[tuple[list[Box] | None, list[Piece]]]:
    """`pieces` in sets that do not overlap, each with its boxes, or None if it is not in boxes."""
    boxes = [boxed and boxed[0] for boxed in (piece.boxed(node.shape) for piece in pieces)]
    known = [box for box in boxes if box is not None]
    if len(known) == len(pieces) and all(intersection(*x) is None for x in combinations(known, 2)):
        yield known, pieces
    else:
        yield from ((None if b is None else [b], [x]) for b, x in zip(boxes, pieces, strict=True))


def _strided_layers(groups: list[list[Piece]], node: Node) -> list[Array]:
    """Whole arrays whose sum is that of the pieces in `groups`."""
    layers: list[tuple[list[Box], list[Piece]]] = []
    apart = []
    for boxes, pieces in (each for group in groups if group for each in _disjoint(group, node)):
        if boxes is None:
            apart.append(pieces)
            continue
        for filled, layer in layers:
            if all(intersection(a, b) is None for a in boxes for b in filled):
                filled += boxes
                layer += pieces
                break
        else:
            layers.append((boxes, pieces))
    every = [pieces for _, pieces in layers] + apart
    return [bind_rearranged(pieces, node.shape, node.dtype) for pieces in every]


def _sparse_layers(sparse: list[SparseCotangent], node: Node) -> list[Array]:
    """Whole arrays whose sum is that of the `sparse` terms."""
    layers: list[tuple[list[Array], Any]] = []
    terms = []
    for bar, sources, places in sparse:
        most = np.bincount(places).max() if len(places) > 1 else 1
        if most > 4 or len(layers) > _MOST_LAYERS:
            terms.append(static_scatter_add(np.ravel(bar)[sources], places, node.shape))
            continue
        while len(places):
            once = np.unique(places, return_index=True)[1] if most > 1 else slice(None)
            free = (layer for layer in layers if (layer[1][places[once]] == ZERO).all())
            bars, codes = next(free, None) or ([], np.full(node.size, ZERO))
            if not bars:
                layers.append((bars, codes))
            codes[places[once]] = sources[once] + (len(bars) << SHIFT)
            bars.append(bar)
            sources, places = np.delete(sources, once), np.delete(places, once)
    return [
        bind_static_gather(bars, codes.reshape(node.shape), node.dtype) for bars, codes in layers
    ] + terms
