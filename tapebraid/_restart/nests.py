"""How nested arrays are stored: the nesting as JSON in the header, and a member for each leaf."""

import numbers
from collections import namedtuple
from collections.abc import Iterator
from dataclasses import make_dataclass
from typing import Any, NoReturn

import numpy as np

from tapebraid._restart.archive import Members
from tapebraid._vectors.arrays import ArraySpace, Leaf
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import Static
from tapebraid._vectors.tree import Structure, StructureError, Tree

_DEEPEST = 100
"""The deepest nesting that a file may describe, so that no recursion can exhaust the stack."""


class Unsaved:
    """Stands in a loaded `p` for an object that no file can hold, such as a function.

    A solve converts each part of `p` to an array, and so refuses a `p` that still holds one.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return f"<{self._name}, not saved>"

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise StructureError(
            f"p holds {self!r}, as a restart file keeps only numbers, strings and arrays. Put "
            "your own object back in its place, or pass your own p with guess=saved."
        )


def describe(space: ArraySpace, statics: dict[str, Data]) -> Any:
    """The nesting of `space`, for JSON. Arrays that are not differentiated are put in `statics`."""
    return _describe(space.structure, iter(space.leaves), statics)


def _describe(structure: Structure, leaves: Iterator[Leaf], statics: dict[str, Data]) -> Any:
    kind = structure.kind
    if kind is None:
        leaf = next(leaves)
        name = "number" if leaf.is_number else "array"
        return {"kind": name, "dtype": leaf.dtype.name, "shape": leaf.shape}
    if kind is type(None):
        return {"kind": "none"}
    if structure.static is not None:
        return {"kind": "none", **_describe_static(structure.static.value, statics)}
    items = [_describe(child, leaves, statics) for child in structure.children]
    if kind is dict:
        return {"kind": "dict", "keys": list(map(_plain_key, structure.keys)), "items": items}
    if structure.named:
        node = {"kind": "namedtuple", "name": kind.__name__, "keys": structure.keys, "items": items}
        return node | {"dataclass": structure.recipe is not None}
    return {"kind": "list" if issubclass(kind, list) else "tuple", "items": items}


def _describe_static(value: Any, statics: dict[str, Data]) -> dict[str, Any]:
    if type(value) in (bool, int, str):
        return {"value": value}
    if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biufcSU":
        statics[f"static/{len(statics)}"] = np.asarray(value)
        return {"static": len(statics) - 1}
    return {"unsaved": type(value).__name__}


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


def space_of(description: Any, arrays: Members, *, wide: bool = False) -> ArraySpace:
    """The space that `describe` described. `wide` is as for `ArraySpace`."""
    return ArraySpace(_template(description, arrays), "a leaf", wide=wide)


def _template(node: Any, arrays: Members, depth: int = 0) -> Tree:
    """The tree that `node` describes, of broadcast zeros, which take no memory at any shape."""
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
        return _static(node, arrays)
    items = [_template(item, arrays, depth + 1) for item in node["items"]]
    if kind == "dict":
        return dict(zip(map(_hashable, node["keys"]), items, strict=True))
    # Reading a file must import nothing, so this makes a new class with the same name and fields.
    if kind == "namedtuple":
        if node.get("dataclass"):
            return make_dataclass(node["name"], list(map(str, node["keys"])))(*items)
        return namedtuple(node["name"], node["keys"], rename=True)(*items)
    return {"list": list, "tuple": tuple}[kind](items)


def _static(node: Any, arrays: Members) -> Static | None:
    if "static" in node:
        return Static(arrays[f"static/{node['static']:d}"][()])
    if "unsaved" in node:
        marker = Static(None)
        # The constructor of Static would convert it to an array, which it refuses.
        marker.value = Unsaved(str(node["unsaved"]))
        return marker
    return Static(node["value"]) if type(node.get("value")) in (bool, int, str) else None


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
