"""Remembers the types in which the user gave p or a state, and converts plain arrays back to them.

The solver computes with plain arrays, for which the same code may mean something else: ``*`` is the
matrix product for ``np.matrix``, and ``[1]`` looks up a label in a pandas Series. So the checks
also call a function on the user's own types, and compare the results.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tapebraid._vectors.static import has_own_meaning, static_in_p
from tapebraid._vectors.tree import Structure, Test, Tree, flatten

_NUMBERS = (bool, int, float, complex)


class Unusual(NamedTuple):
    """A part of a tree that is neither a plain number nor a plain array."""

    path: str
    """Where it is, beginning with the tree's name, such as ``p['A']``."""
    type_name: str
    remedy: str
    """What to pass instead, as a sentence for an error message, without its full stop."""

    @staticmethod
    def of(value: Any, path: str) -> "Unusual":
        return Unusual(path, type(value).__name__, _remedy(value, path))


class OwnTypes:
    """The type of each leaf of one tree. An integer that is differentiated counts as a float."""

    def __init__(self, structure: Structure, leaves: Sequence[Any], name: str) -> None:
        self._structure, self._name = structure, name
        self.python_numbers = tuple([type(leaf) in _NUMBERS for leaf in leaves])
        """For each leaf, whether it was given as a Python number."""
        self._arrays = [isinstance(leaf, np.ndarray) for leaf in leaves]
        self._models = [leaf if has_own_meaning(leaf) else None for leaf in leaves]
        """Each leaf of an unusual type, as the pattern for converting back; None for the others."""

    @staticmethod
    def of(tree: Tree, name: str = "p", static: Test = static_in_p) -> "OwnTypes":
        """The types in `tree`, but for the parts that `static` picks. The default suits p."""
        leaves, structure = flatten(tree, static, name)
        return OwnTypes(structure, leaves, name)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the user's objects, so that a result can be pickled even if they cannot."""
        return vars(self) | {"_models": [None] * len(self._models)}

    @property
    def unusual(self) -> list[Unusual]:
        """The leaves, and then the static arrays, that may behave differently from plain arrays."""
        if all(model is None for model in self._models) and not self._structure.statics():
            return []
        parts = dict(zip(self._structure.paths(), self._models, strict=True))
        plain, given = self._structure.statics(), self._structure.as_given().statics()
        parts |= {path: x for path, x in given.items() if x is not plain[path]}
        return [Unusual.of(x, self._name + path) for path, x in parts.items() if x is not None]

    def restore(
        self, leaves: Sequence[Any], row: int | None = None, by_row: Sequence[bool] = ()
    ) -> list[Any]:
        """Copies of the plain `leaves`, in the user's types.

        `by_row` marks the per-step leaves. Each of them holds only the one `row` of its array, and
        gets the type that ``leaf[row]`` or ``leaf.iloc[row]`` would have.
        """
        rows = [row if cut else None for cut in by_row] or [None] * len(leaves)
        parts = zip(leaves, rows, self.python_numbers, self._arrays, self._models, strict=True)
        restored = []
        for leaf, at, is_number, is_array, model in parts:
            plain = np.array(leaf)
            if model is not None:
                restored.append(_like(model, plain) if at is None else _row(model, at, plain))
            elif is_number:
                restored.append(plain.item())
            else:
                restored.append(plain if is_array and at is None else plain[()])
        return restored

    def build(
        self, leaves: Sequence[Any], row: int | None = None, by_row: Sequence[bool] = ()
    ) -> Tree:
        """The tree of the restored `leaves`, with its static arrays in the user's types too."""
        return self._structure.as_given().build(self.restore(leaves, row, by_row))


def _is_table(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(type(value), "iloc")


def _like(model: Any, plain: Any) -> Any:
    """The entries of `plain`, with the type, the labels and all other attributes of `model`."""
    if isinstance(model, np.ndarray):
        out = np.array(model, plain.dtype, subok=True)
        np.asarray(out)[...] = plain
    elif _is_table(model):
        out = model.astype(plain.dtype)
        out.iloc[:] = plain
    else:
        out = model.__array_wrap__(plain)
    return out


def _row(model: Any, row: int, plain: Any) -> Any:
    if _is_table(model):
        return _like(model.iloc[row : row + 1], plain[None]).iloc[0]
    return _like(model[row : row + 1], plain[None])[0]


def _remedy(value: Any, path: str) -> str:
    if isinstance(value, np.matrix):
        return f"Use np.asarray({path}) and write @ for its products"
    if isinstance(value, np.ma.MaskedArray):
        return f"Use {path}.filled(0) and leave out entries with np.where"
    if _is_table(value):
        return f"Use {path}.to_numpy() and index it by position, or a dict of its parts"
    return f"Use np.asarray({path}) in its place"
