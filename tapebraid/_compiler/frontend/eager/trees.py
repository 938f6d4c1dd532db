"""Takes apart the arguments and the result of a call, quickly if they are of the usual kind."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import Traced
from tapebraid._vectors.tree import Structure, Test, Tree, flatten

_NUMBERS = frozenset({float, complex, np.float64, np.float32, np.complex128})
_NAMES = frozenset({str})


class Form(NamedTuple):
    """A `structure`, and a function that builds its trees from lists of leaves."""

    structure: Structure
    build: Callable[[list[Any]], Tree]
    has_statics: bool


_LEAF = Form(Structure(), itemgetter(0), False)


def taken_apart(tree: Tree, static: Test) -> tuple[list[Any], Form]:
    """Like `flatten`, for a test by which no inexact number is `static`."""
    if type(tree) is Traced and tree.dtype.kind in "fc":
        return [tree], _LEAF
    leaves: list[Any] = []
    if type(tree) in (tuple, dict, list) and (outline := _outline(tree, leaves, 0)):
        return leaves, _form(outline)
    leaves, structure = flatten(tree, static)
    return leaves, Form(structure, structure.build, bool(structure.statics()))


def _outline(container: Any, leaves: list[Any], depth: int) -> tuple[Any, ...] | None:
    """A key for the structure of shallow dicts, tuples and lists of inexact values, or else None.

    It holds the type, the keys, and then an outline for each item. That of a leaf is empty.
    """
    if type(container) is not dict:
        parts, items = [type(container), len(container)], container
    elif _NAMES.issuperset(
        map(type, container)
    ):  # Other keys may differ and be equal, as 1 and 1.0.
        parts, items = [dict, tuple(container)], container.values()
    else:
        return None
    for item in items:
        kind = type(item)
        if kind in _NUMBERS or ((kind is np.ndarray or kind is Traced) and item.dtype.kind in "fc"):
            leaves.append(item)
            parts.append(())
        elif item is None:
            parts.append((kind, 0))
        elif (
            kind in (tuple, dict, list)
            and depth < 4
            and (inner := _outline(item, leaves, depth + 1))
        ):
            parts.append(inner)
        else:
            return None
    return tuple(parts)


@lru_cache(maxsize=256)
def _form(outline: tuple[Any, ...]) -> Form:
    return _part(outline, count())


def _part(outline: tuple[Any, ...], numbers: Iterator[int]) -> Form:
    """The form of a part of a tree, whose leaves have these `numbers` in the whole."""
    if not outline:
        return _LEAF._replace(build=itemgetter(next(numbers)))
    kind, keys, *outlines = outline
    keys = tuple(range(keys)) if type(keys) is int else keys
    parts = [_part(x, numbers) for x in outlines]
    builders = [part.build for part in parts]

    def build(leaves: list[Any]) -> Tree:
        items = []
        for each in builders:
            items.append(each(leaves))
        return dict(zip(keys, items, strict=False)) if kind is dict else kind(items)

    structure = Structure(kind, keys, tuple([part.structure for part in parts]))
    return Form(structure, build if kind is not type(None) else lambda leaves: None, False)
