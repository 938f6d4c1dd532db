"""Takes records apart and rebuilds them. A record is a dataclass or one of JAX's pytree classes."""

import dataclasses
import sys
from functools import cached_property
from itertools import count
from typing import Any, NoReturn

import numpy as np


def take_apart(value: Any) -> tuple[dict[Any, Any], Any] | None:
    """The items of a record by name or position, and its recipe; None if `value` is no record.

    The recipe is what else `put_together` needs. For a pytree it is JAX's tree definition. For a
    dataclass it is a tuple of the names of the attributes that ``__post_init__`` derives.
    """
    trees = sys.modules.get("jax.tree_util")
    if trees is not None and not trees.all_leaves([value]):
        # Flatten one level only: all that is visited after the record itself counts as a leaf.
        visits = count()
        pairs, recipe = trees.tree_flatten_with_path(value, is_leaf=lambda _: next(visits) > 0)
        return {getattr(key, "name", i): item for i, ((key,), item) in enumerate(pairs)}, recipe
    kind = type(value)
    if not dataclasses.is_dataclass(kind):
        return None
    given = {field.name: field.init for field in dataclasses.fields(kind)}
    derived: tuple[str, ...] = ()
    if hasattr(kind, "__post_init__"):
        derived = tuple(
            name
            for name in {**given, **getattr(value, "__dict__", {})}
            if not given.get(name) and not isinstance(getattr(kind, name, None), cached_property)
            if hasattr(value, name)
        )
    names = [name for name in given if name not in derived and hasattr(value, name)]
    return {name: getattr(value, name) for name in names}, derived


def put_together(kind: type, items: dict[Any, Any], recipe: Any, *, derive: bool = True) -> Any:
    """The inverse of `take_apart`.

    The ``__init__`` of a dataclass is not called, because its checks and conversions may reject
    derivatives or traced values. With `derive`, the attributes that ``__post_init__`` adds are
    computed anew on a scratch copy, so that they follow from the new fields. Without, they are
    None.
    """
    if not isinstance(recipe, tuple):
        return recipe.unflatten(items.values())
    derived = dict.fromkeys(recipe)
    if recipe and derive:
        copies = {k: x.copy() if type(x) is np.ndarray else x for k, x in items.items()}
        scratch = _filled(kind, _defaults(kind) | copies)
        try:
            with np.errstate(all="ignore"):
                scratch.__post_init__()
            derived = {name: getattr(scratch, name) for name in recipe}
        # Put the error off until the attribute is used. It may never be: of a record that holds a
        # derivative, only the fields are read.
        except Exception as error:
            derived = dict.fromkeys(recipe, Underived(error))
    return _filled(kind, items | derived)


def _defaults(kind: Any) -> dict[str, Any]:
    """What ``__init__`` gives to the fields that are not its arguments."""
    absent = dataclasses.MISSING
    return {
        field.name: field.default if field.default_factory is absent else field.default_factory()
        for field in dataclasses.fields(kind)
        if not field.init and (field.default is not absent or field.default_factory is not absent)
    }


def _filled(kind: type, attributes: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    for name, value in attributes.items():
        object.__setattr__(instance, name, value)
    return instance


class Underived:
    """An attribute that ``__post_init__`` failed to compute. Any use raises that failure."""

    def __init__(self, error: Exception) -> None:
        self._error = error

    def _fail(self, *_: Any, **__: Any) -> NoReturn:
        raise self._error

    __array__ = __bool__ = __float__ = __index__ = __getitem__ = __call__ = __neg__ = _fail
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __matmul__ = __lt__ = __gt__ = _fail
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = __rmatmul__ = __eq__ = _fail
