"""Nested arrays in a file: the nesting as JSON, and an array for each leaf."""

import numbers
from collections import namedtuple
from collections.abc import Iterator
from typing import Any

import numpy as np

from tapebraid._restart.archive import Members
from tapebraid._vectors.arrays import ArraySpace, Leaf
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import Static
from tapebraid._vectors.tree import Structure, Tree

_DEEPEST = 100
"""The most containers within each other, so that no later recursion can exhaust the stack."""


def describe(space: ArraySpace) -> Any:
    return _describe(space.structure, iter(space.leaves))


def _describe(structure: Structure, leaves: Iterator[Leaf]) -> Any:
    kind = structure.kind
    if kind is None:
        leaf = next(leaves)
        name = "number" if leaf.is_number else "array"
        return {"kind": name, "dtype": leaf.dtype.name, "shape": leaf.shape}
    if kind is type(None):
        return {"kind": "none"}
    if structure.static is not None:  # what JSON cannot hold, such as a function, is read as None
        value = structure.static.value
        value = value.item() if isinstance(value, np.generic) else value
        return {"kind": "none", "value": value if type(value) in (bool, int, str) else None}
    items = [_describe(child, leaves) for child in structure.children]
    if kind is dict:
        return {"kind": "dict", "keys": list(map(_plain_key, structure.keys)), "items": items}
    if structure.named:
        return {"kind": "namedtuple", "name": kind.__name__, "keys": structure.keys, "items": items}
    return {"kind": "list" if issubclass(kind, list) else "tuple", "items": items}


def _plain_key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return list(map(_plain_key, key))
    if key is None or isinstance(key, (str, int)):
        return key
    if isinstance(key, numbers.Real) and float(key) == key and np.isfinite(float(key)):
        return float(key)
    raise TypeError(
        f"A restart file cannot hold the dict key {key!r}. Use strings, finite real numbers, "
        "None, tuples of these, or an enum that derives from str or int."
    )


def space_of(description: Any, *, wide: bool = False) -> ArraySpace:
    return ArraySpace(_template(description), "a leaf", wide=wide)


def _template(node: Any, depth: int = 0) -> Tree:
    """A tree of zeros, which take no memory whatever their shape."""
    if depth > _DEEPEST:
        raise ValueError(f"its header is nested more than {_DEEPEST} deep")
    kind = node["kind"]
    if kind in ("number", "array"):
        dtype = np.dtype(node["dtype"])
        if dtype.kind not in "fc":
            raise ValueError(f"a leaf is {dtype}, not real or complex")
        zeros = np.broadcast_to(np.zeros((), dtype), node["shape"])
        return zeros.item() if kind == "number" else zeros
    if kind == "none":
        return None if node.get("value") is None else Static(node["value"])
    items = [_template(item, depth + 1) for item in node["items"]]
    if kind == "dict":
        return dict(zip(map(_hashable, node["keys"]), items, strict=True))
    if kind == "namedtuple":  # a look-alike: reading a file imports nothing
        return namedtuple(node["name"], node["keys"], rename=True)(*items)
    return {"list": list, "tuple": tuple}[kind](items)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def encode(name: str, space: ArraySpace, block: Data) -> dict[str, Data]:
    """The members that hold `block`, each with the points on its first axis."""
    pairs = enumerate(zip(space.leaves, space.views(block), strict=True))
    return {f"{name}/{i}": np.asarray(view, leaf.dtype) for i, (leaf, view) in pairs}


def decode(name: str, space: ArraySpace, count: int, arrays: Members) -> Data:
    """The block of `count` points that `encode` took apart."""
    members = [
        leaf.conform(arrays[f"{name}/{i}"], (count, *leaf.shape))
        for i, leaf in enumerate(space.leaves)
    ]
    block = space.zeros(count)
    for view, member in zip(space.views(block), members, strict=True):
        view[...] = member
    if space.first_non_finite(block) is not None:
        raise ValueError(f"{name} holds NaN or infinity")
    return block
