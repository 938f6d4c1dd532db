"""Cuts a nest into cells, so that most points are computed by code that has nothing to test.

Rows in which every test of the outer indices has the same outcome form a class. A large class gets
a kernel of its own, in which only the vectors at the ends of a row are masked. All that is left
runs in one general kernel, which makes every test.
"""

from collections import defaultdict
from itertools import pairwise, product
from typing import NamedTuple

from tapebraid._compiler.ir.boxes import Box, volume, whole
from tapebraid._compiler.ir.types import Shape
from tapebraid._compiler.nests.nest import Nest

_LEAST_SHARE = 0.15
"""The share of the rows from which a class gets its own kernel."""
_MOST_TERMS = 1200
"""Beyond its first, a nest gets copies of its body only while they have so many terms in all."""


class Variant(NamedTuple):
    """A kernel for rows like `row`, with a copy of the body for each range of `columns`.

    A range is a single vector, or else no test changes within it. The general kernel has no `row`,
    and is told its columns when it is called.
    """

    row: Shape | None = None
    columns: tuple[tuple[int, int], ...] = ()


Cells = list[tuple[Variant, Box]]
"""Disjoint boxes that cover a nest, each with the kernel that computes it."""


def contains(box: Box, row: Shape) -> bool:
    """Whether the outer indices `row` are within `box`."""
    return all(low <= i < high for i, (low, high) in zip(row, box, strict=False))


def cells(nest: Nest, width: int) -> Cells:
    """The cells of `nest`, whose kernels compute `width` columns at a time."""
    *outer, length = loops = nest.frame.loops
    if not nest.frame.shape:
        return [(Variant((0,), ((0, 1),)), whole(loops))]
    if nest.frame.is_small:
        return [(Variant(), whole(loops))]
    boxes = list({box for region in nest.regions() for box in region})
    cuts = [sorted({0, n, *(i for box in boxes for i in box[k])}) for k, n in enumerate(outer)]
    classes: dict[tuple[Box, ...], list[Box]] = defaultdict(list)
    for rows in product(*map(pairwise, cuts)):
        corner = tuple([low for low, _ in rows])
        classes[tuple([box for box in boxes if contains(box, corner)])].append(rows)
    found: Cells = []
    copies = 1 + _MOST_TERMS // len(nest.terms)
    for active, members in sorted(classes.items(), key=lambda x: -sum(map(volume, x[1]))):
        ranges = _column_ranges(active, length, width)
        rest = [(0, length)]
        if copies > 0 and sum(map(volume, members)) >= _LEAST_SHARE * volume(whole(tuple(outer))):
            if len(ranges) > copies:
                ranges = [max(ranges, key=lambda x: x[1] - x[0])]
            first, last = ranges[0][0], ranges[-1][1]
            variant = Variant(tuple([low for low, _ in members[0]]), tuple(ranges))
            found += [(variant, (*rows, (first, last))) for rows in members]
            rest, copies = [(0, first), (last, length)], copies - len(ranges)
        found += [(Variant(), (*rows, x)) for rows in members for x in rest if x[0] < x[1]]
    for axis in reversed(range(len(outer))):
        found = _joined(found, axis)
    return found


def _column_ranges(boxes: tuple[Box, ...], length: int, width: int) -> list[tuple[int, int]]:
    edges = {i for box in boxes for i in box[-1]}
    rounded = {i // width * width for i in edges} | {-(-i // width) * width for i in edges}
    return list(pairwise(sorted({0, length} | rounded)))


def _joined(found: Cells, axis: int) -> Cells:
    """`found`, with the cells that have the same kernel and adjoin along `axis` made one."""
    ranges: dict[tuple[Variant, Box], list[tuple[int, int]]] = defaultdict(list)
    for variant, box in sorted(found, key=lambda cell: cell[1]):
        own, (low, high) = ranges[variant, (*box[:axis], *box[axis + 1 :])], box[axis]
        own.append((own.pop()[0] if own and own[-1][1] == low else low, high))
    return [
        (variant, (*box[:axis], each, *box[axis:]))
        for (variant, box), own in ranges.items()
        for each in own
    ]
