"""Nested containers, taken apart into leaves and put together again."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from tapebraid._vectors.records import Underived, put_together, take_apart
from tapebraid._vectors.static import Static, is_setting

Tree = Any
"""A leaf, None (no leaves), or a dict, tuple, list, dataclass or JAX pytree of trees."""
Test = Callable[[Any], bool]
_USUAL_LEAVES = frozenset({float, np.float64, np.ndarray})


class StructureError(ValueError):
    """A tree is not nested, shaped or typed as expected."""


@dataclass(frozen=True)
class Structure:
    """The containers and static parts of a tree, without its leaves. `kind` is None for a leaf."""

    kind: type | None = None
    keys: tuple[Any, ...] = ()
    """The keys of a dict, the names of a record's fields, or else the positions of the items."""
    children: tuple["Structure", ...] = ()
    recipe: Any = None
    """For a record, what `records.put_together` needs besides the items; else None."""
    static: Static | None = None

    @staticmethod
    def of(tree: Tree, static: Test | None = None, name: str = "value") -> "Structure":
        """The structure of `tree`.

        Parts for which `static` is true are kept in it, and are no leaves.

        `name` is what an error calls the tree.
        """
        return _structure(tree, static, name, ())

    def leaves(self, tree: Tree, *, zeros: bool = False) -> list[Any]:
        """The leaves of `tree` in this structure's order.

        A list may stand for a tuple, or vice versa.

        `zeros` is for a tree of derivatives. None may then stand for any subtree, and gives None
        for each of its leaves, and the static parts are not checked.
        """
        if self.kind is None:
            if isinstance(tree, (dict, tuple, list)) or (tree is None and not zeros):
                raise StructureError(f"{_sketch(tree)} in place of a number or array")
            return [tree]
        if self.static is not None:
            if not (zeros or tree is self.static or self.static.admits(tree)):
                raise StructureError(
                    f"another value in place of {self.static!r}, which is not differentiated and "
                    "must pass through unchanged (keep what changes as a float)"
                )
            return []
        if tree is None and (zeros or not self.children):
            return [None for _ in self.paths()]
        kind = type(tree)
        if self._is_flat and kind is self.kind and len(tree) == len(self.keys):
            items = list(map(tree.get, self.keys) if self.kind is dict else tree)
            if _USUAL_LEAVES.issuperset(map(type, items)):
                return items
        return [
            leaf
            for child, item in zip(self.children, self._items(tree), strict=True)
            for leaf in child.leaves(item, zeros=zeros)
        ]

    @cached_property
    def _is_flat(self) -> bool:
        """Whether it is a plain container of leaves. Those are handled in every step of a loop."""
        return self.kind in (dict, tuple, list) and all(x.kind is None for x in self.children)

    def _items(self, tree: Tree) -> Any:
        """The children of the container `tree` in this structure's order, or a `StructureError`."""
        if isinstance(tree, (tuple, list)):
            if self.kind is not dict and len(tree) == len(self.keys):
                fields = getattr(tree, "_fields", self.keys)
                if self.recipe is None or fields == self.keys:
                    return tree
        elif self.kind is dict or self.recipe is not None:
            items, recipe = _parts(tree) or ({}, None)
            same = type(tree) is not self.kind or isinstance(recipe, tuple) or recipe == self.recipe
            if same and (items or type(tree) is self.kind) and items.keys() == set(self.keys):
                return [items[key] for key in self.keys]
        expected = _sketch(self.blank().build(0.0 for _ in self.paths()))
        raise StructureError(f"{_sketch(tree)} in place of {expected}")

    def build(self, leaves: Iterable[Any]) -> Tree:
        """The tree of this structure that holds `leaves`."""
        return self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Tree:
        if self.kind is None:
            return next(leaves)
        if self.static is not None:
            return self.static.value
        if self.kind is type(None):
            return None
        if self._is_flat:
            return self._join([next(leaves) for _ in self.keys])
        return self._join([child._build(leaves) for child in self.children])

    def _join(self, items: list[Any]) -> Tree:
        kind: Any = self.kind
        if kind is dict:
            return dict(zip(self.keys, items, strict=True))
        if self.recipe is not None:
            return put_together(kind, dict(zip(self.keys, items, strict=True)), self.recipe)
        return tuple.__new__(kind, items) if hasattr(kind, "_fields") else kind(items)

    def paths(self) -> list[str]:
        """How each leaf is reached, such as ``['rates'][0].k``."""
        if self.kind is None:
            return [""]
        pairs = zip(map(self.path_to, self.keys), self.children, strict=True)
        return [step + path for step, child in pairs for path in child.paths()]

    def statics(self) -> dict[str, Any]:
        """The static parts, by their paths."""
        if self.static is not None:
            return {"": self.static.value}
        if not self.children:
            return {}
        pairs = zip(map(self.path_to, self.keys), self.children, strict=True)
        return {step + path: x for step, child in pairs for path, x in child.statics().items()}

    def path_to(self, key: Any) -> str:
        return f".{key}" if self.kind is not dict and isinstance(key, str) else f"[{key!r}]"

    @property
    def named(self) -> bool:
        """Whether the children have names, not only positions."""
        return self.kind is dict or any(isinstance(key, str) for key in self.keys)

    def blank(self) -> "Structure":
        """The structure of a derivative: None stands for whatever is not differentiated."""
        if self.static is not None:
            return Structure(type(None))
        if self.kind is None:
            return self
        children = tuple(child.blank() for child in self.children)
        return _Blank(self.kind, self.keys, children, self.recipe)

    def marked(self) -> "Structure":
        """A structure that builds trees whose static parts are wrapped in `Static`.

        They then stay static when such a tree is taken apart again, whatever their types.
        """
        if self.static is not None:
            return replace(self, static=Static(self.static))
        return replace(self, children=tuple(child.marked() for child in self.children))

    def as_given(self) -> "Structure":
        """A structure that builds trees in which the static arrays have the user's own types."""
        if self.static is not None:
            return replace(self, static=self.static.as_given())
        return replace(self, children=tuple(child.as_given() for child in self.children))

    def outline(self, leaves: Iterator[Any]) -> Tree:
        """Like `build`, but for printing: records become dicts, so no code of the user's runs."""
        if self.static is not None or not self.children:
            return self.static or (self._build(leaves) if self.recipe is None else {})
        items = [child.outline(leaves) for child in self.children]
        return (
            self._join(items) if self.recipe is None else dict(zip(self.keys, items, strict=True))
        )


class _Blank(Structure):
    """The structure of a derivative, whose records are built without their ``__post_init__``."""

    def _join(self, items: list[Any]) -> Tree:
        if self.kind is None or self.recipe is None:
            return super()._join(items)
        named = dict(zip(self.keys, items, strict=True))
        return put_together(self.kind, named, self.recipe, derive=False)


_LEAF = Structure()


def _structure(tree: Tree, static: Test | None, name: str, above: tuple[Tree, ...]) -> Structure:
    """`above` holds the containers from the root to `tree`, to detect one that holds itself."""
    if tree is None:
        return Structure(type(None))
    if (parts := _parts(tree)) is not None:
        way = (*above, tree)
        if id(tree) in map(id, above):
            raise _endless(way, name)
        items, recipe = parts
        children = tuple([_structure(item, static, name, way) for item in items.values()])
        return Structure(_kind(tree), tuple(items), children, recipe)
    if isinstance(tree, Static):
        return Structure(Static, static=tree)
    return Structure(Static, static=Static(tree)) if static and static(tree) else _LEAF


def _kind(container: Tree) -> type:
    return dict if isinstance(container, dict) else type(container)


def _endless(way: tuple[Tree, ...], name: str) -> ValueError:
    """The error for a tree that holds itself.

    `way` leads from the root to the repeated container.
    """
    paths = [name]
    for outer, inner in pairwise(way):
        keys = (key for key, item in (items_of(outer) or {}).items() if item is inner)
        paths.append(paths[-1] + Structure(_kind(outer)).path_to(next(keys, ...)))
    first = paths[list(map(id, way)).index(id(way[-1]))]
    return ValueError(
        f"{first} holds itself, as {paths[-1]}, so its numbers cannot be listed. Remove that "
        "entry, or let your functions read the object from an enclosing scope."
    )


def _parts(tree: Tree) -> tuple[dict[Any, Any], Any] | None:
    """The children of a container and its recipe, which only a record has; None for a leaf."""
    if tree is None or isinstance(tree, (np.ndarray, float, np.generic)):
        return None
    if isinstance(tree, dict):
        return tree, None
    if isinstance(tree, (tuple, list)):
        return dict(zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)), None
    return take_apart(tree)


def items_of(tree: Tree) -> dict[Any, Any] | None:
    """The children of a container by key, name or position; None for anything else."""
    parts = _parts(tree)
    return None if parts is None else parts[0]


def flatten(
    tree: Tree, static: Test | None = None, name: str = "value"
) -> tuple[list[Any], Structure]:
    """The leaves of `tree`, and the structure that builds it from them."""
    structure = Structure.of(tree, static, name)
    return structure.leaves(tree, zeros=True), structure


def tree_map(
    function: Callable[..., Any], tree: Tree, *others: Tree, static: Test | None = None
) -> Tree:
    """Apply `function` to the matching leaves of trees of one structure."""
    leaves, structure = flatten(tree, static)
    return structure.build(map(function, leaves, *map(structure.leaves, others)))


def fixing(tree: Tree, paths: Collection[str]) -> Tree:
    """`tree`, with the leaves at `paths` marked as static."""
    if not paths:
        return tree
    leaves, structure = flatten(tree)
    pairs = zip(structure.paths(), leaves, strict=True)
    return structure.marked().build(Static(x) if path in paths else x for path, x in pairs)


def check_derived(tree: Tree, name: str) -> None:
    """Refuse a dataclass with an attribute that ``__post_init__`` does not reproduce."""
    items, recipe = _parts(tree) or ({}, None)
    for item in items.values():
        check_derived(item, name)
    if not (isinstance(recipe, tuple) and recipe):
        return
    again = put_together(type(tree), items, recipe)
    for key in recipe:
        given, found = getattr(tree, key), getattr(again, key)
        if not (isinstance(given, Underived) or _close(given, found)):
            raise TypeError(
                f"{name} holds a {type(tree).__name__} whose attribute {key} does not follow from "
                f"its fields by running __post_init__ again, so the derivative through {key} is "
                "unknown. Make it a property, or a field that is given."
            )


def _close(tree: Tree, other: Tree) -> bool:
    ours, theirs = (flatten(each, is_setting)[0] for each in (tree, other))
    return (
        not isinstance(other, Underived)
        and list(map(np.shape, ours)) == list(map(np.shape, theirs))
        and all(np.allclose(x, y, 1e-6, 0, True) for x, y in zip(ours, theirs, strict=True))
    )


def _sketch(tree: Tree) -> str:
    if isinstance(tree, dict):
        return f"a dict with keys {list(tree)}"
    if isinstance(tree, (tuple, list)):
        return f"a {type(tree).__name__} of length {len(tree)}"
    if tree is None:
        return "None"
    shape = getattr(tree, "shape", ())
    return f"an array of shape {shape}" if shape else f"a {type(tree).__name__}"
