"""Writes a table of irregular indices as fields, and finds the regular moves that are hidden in it.

An assignment through a mask, such as the bounce-back at an obstacle, makes a table that has an
index for every point. But it only chooses between a few fields, each at a fixed shift. That is a
`where`, which needs no indirect loads.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import Box, difference, extents, volume, whole
from tapebraid._compiler.ir.static_gather import POSITION, SHIFT
from tapebraid._compiler.ir.types import DType, NDArray, Shape
from tapebraid._compiler.nests.axes import Axes
from tapebraid._compiler.nests.fields import Coordinate, Field, FieldMaker, preimage, shift
from tapebraid._compiler.primitives.elementwise import Where

_MOST_SHIFTS = 5
"""If a field is read at more different shifts than this, it is read through the table."""
_SMALL_SHARE = 64
"""A choice is confined to a box only if that holds less than one in so many entries."""

Sources = Sequence[tuple[Shape, Mapping[Shape, Field]]]
"""For each argument of a gather, its unfolded shape and its fields."""


class _Choice(NamedTuple):
    """The entries at `places` of the result are those at `indices` of `source`."""

    source: Field
    places: Sequence[NDArray]
    indices: Sequence[NDArray]
    by: Sequence[int] | None = None
    """The difference of the two, if it is the same for all."""


def from_table(
    maker: FieldMaker, axes: Axes, codes: NDArray, sources: Sources, dtype: DType
) -> Field:
    """The field whose entries the `codes` of a `StaticGather` name."""
    if not codes.shape:
        for source, _, indices, _ in _by_field(axes, codes[None], sources):
            index = tuple([Coordinate(int(i[0])) for i in indices])
            return maker.patched((), dtype, [((), source, index)])
        return maker.zero(dtype)
    choices = [x for choice in _by_field(axes, codes, sources) for x in _by_shift(choice)]
    choices.sort(key=lambda choice: -len(choice.places[0]))
    # If there are no zeros, the first choice needs no mask: the others overwrite what is wrong.
    is_full = sum(len(choice.places[0]) for choice in choices) == codes.size
    result = maker.zero(dtype)
    for n, choice in enumerate(choices):
        result = _overlaid(maker, result, codes.shape, choice, masked=bool(n) or not is_full)
    return result


def _by_field(axes: Axes, codes: NDArray, sources: Sources) -> Iterator[_Choice]:
    places = np.nonzero(codes >= 0)
    codes = codes[places]
    for number, (shape, fields) in enumerate(sources):
        own = np.flatnonzero(codes >> SHIFT == number)
        indices = np.unravel_index(codes[own] & POSITION, shape or (1,))[: len(shape)]
        component, long = np.zeros(len(own), int), []
        for index, n in zip(indices, shape, strict=True):
            if axes.is_short(n):
                component = component * n + index
            else:
                long.append(index)
        listed = list(fields.values())
        for i in np.flatnonzero(np.bincount(component)):
            mine = component == i
            yield _Choice(listed[i], [x[own[mine]] for x in places], [x[mine] for x in long])


def _by_shift(choice: _Choice) -> list[_Choice]:
    """`choice` as a few that each have one shift, if that is possible."""
    source, places, indices, _ = choice
    if not source.shape:
        return [choice._replace(by=())]
    if len(places) != len(indices):
        return [choice]
    found, left = list[_Choice](), np.ones(len(places[0]), bool)
    shifts = [index - place for index, place in zip(indices, places, strict=True)]
    while left.any():
        if len(found) == _MOST_SHIFTS:
            return [choice]
        by = [int(x[left.argmax()]) for x in shifts]
        mine = np.logical_and.reduce([x == n for x, n in zip(shifts, by, strict=True)])
        found.append(_Choice(source, [x[mine] for x in places], (), by))
        left &= ~mine
    return found


def _bounds(indices: Sequence[NDArray]) -> Box:
    return tuple([(int(x.min()), int(x.max()) + 1) for x in indices])


def _overlaid(maker: FieldMaker, old: Field, shape: Shape, choice: _Choice, masked: bool) -> Field:
    """`old`, with the entries of `choice` in their places."""
    source, places, indices, by = choice
    box, everything, dtype = _bounds(places), whole(shape), source.dtype
    masked = masked and len(places[0]) < volume(box)
    if masked and volume(box) * _SMALL_SHARE > volume(everything):
        box = everything
    corner, own = [low for low, _ in box], extents(box)
    inside = tuple([x - low for x, low in zip(places, corner, strict=True)])

    def scattered(values: NDArray | bool, fill: NDArray) -> Field:
        array = np.full(own, fill)
        array[inside] = values
        return maker.constant(array)

    if by is None:
        new = maker.taken(source, [scattered(x, x[0]) for x in indices], _bounds(indices))
    else:
        index = shift([n + low for n, low in zip(by, corner, strict=False)])
        valid = preimage(whole(source.shape), index, whole(own))
        assert valid is not None
        new = maker.patched(own, dtype, [(valid, source, index)])
    if masked:
        under = maker.patched(own, dtype, [(whole(own), old, shift(corner))])
        new = maker.applied(Where(), [scattered(True, np.array(False)), new, under], dtype)
    rest = [(part, old, shift([0] * len(shape))) for part in difference(everything, box)]
    return maker.patched(shape, dtype, [(box, new, shift([-low for low in corner])), *rest])
