"""Nested dicts, tuples and lists, taken apart into leaves and put together again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

Tree = Any
"""A leaf, None (no leaves), or a dict, tuple or list of trees."""


class StructureError(ValueError):
    """A tree is not nested, shaped or typed as expected."""


@dataclass(frozen=True)
class Structure:
    """The containers of a tree, without its leaves. `kind` is None for a leaf."""

    kind: type | None = None
    keys: tuple[Any, ...] = ()
    children: tuple["Structure", ...] = ()

    @staticmethod
    def of(tree: Tree) -> "Structure":
        if isinstance(tree, dict):
            return Structure(dict, tuple(tree), tuple(map(Structure.of, tree.values())))
        if isinstance(tree, (tuple, list)):
            return Structure(type(tree), tuple(range(len(tree))), tuple(map(Structure.of, tree)))
        return Structure(type(None)) if tree is None else Structure()

    def leaves(self, tree: Tree, *, zeros: bool = False) -> list[Any]:
        """The leaves of `tree` in this structure's order; tuples and lists are alike.

        With `zeros`, None may stand for any subtree, and gives None for each of its leaves.
        """
        if self.kind is None:
            if isinstance(tree, (dict, tuple, list)) or (tree is None and not zeros):
                raise StructureError(f"{_sketch(tree)} in place of a number or array")
            return [tree]
        if tree is None and (zeros or not self.children):
            return [None for _ in self.paths()]
        if self.kind is dict:
            fits = isinstance(tree, dict) and tree.keys() == set(self.keys)
        else:
            fits = isinstance(tree, (tuple, list)) and len(tree) == len(self.keys)
        if not fits:
            expected = _sketch(self.build(0.0 for _ in self.paths()))
            raise StructureError(f"{_sketch(tree)} in place of {expected}")
        return [
            leaf
            for key, child in zip(self.keys, self.children, strict=True)
            for leaf in child.leaves(tree[key], zeros=zeros)
        ]

    def build(self, leaves: Iterable[Any]) -> Tree:
        """The tree of this structure that holds `leaves`."""
        return self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Tree:
        if self.kind is None:
            return next(leaves)
        if self.kind is type(None):
            return None
        items = [child._build(leaves) for child in self.children]
        if self.kind is dict:
            return dict(zip(self.keys, items, strict=True))
        return self.kind(*items) if hasattr(self.kind, "_fields") else self.kind(items)

    def paths(self) -> list[str]:
        """How each leaf is indexed, such as ``['rates'][0]``."""
        if self.kind is None:
            return [""]
        pairs = zip(self.keys, self.children, strict=True)
        return [f"[{key!r}]{path}" for key, child in pairs for path in child.paths()]


def flatten(tree: Tree) -> tuple[list[Any], Structure]:
    """The leaves of `tree`, and the structure that builds it from them."""
    structure = Structure.of(tree)
    return structure.leaves(tree), structure


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching leaves of trees of one structure."""
    leaves, structure = flatten(tree)
    return structure.build(map(function, leaves, *map(structure.leaves, others)))


def _sketch(tree: Tree) -> str:
    if isinstance(tree, dict):
        return f"a dict with keys {list(tree)}"
    if isinstance(tree, (tuple, list)):
        return f"a {type(tree).__name__} of length {len(tree)}"
    if tree is None:
        return "None"
    shape = getattr(tree, "shape", ())
    return f"an array of shape {shape}" if shape else f"a {type(tree).__name__}"
