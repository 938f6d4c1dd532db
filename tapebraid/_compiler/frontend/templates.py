"""The arguments of a call, with holes in place of the symbolic values among them."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

import numpy as np

from tapebraid._compiler.array.convert import values_of
from tapebraid._compiler.array.traced import Traced, wrap
from tapebraid._compiler.frontend.scope import Namespace, current_scope, unwrapped
from tapebraid._compiler.ir.types import ConstantArray, NDArray

_Filler = Callable[[Sequence[Any]], Any]
_DEEPEST = 8


class Template:
    """A nest of containers, which can be rebuilt with plain values for the symbolic ones in it.

    It also looks into the closures of functions that the traced function has defined itself, such
    as an integrand.

    Attributes
    ----------
    holes : list of Traced
        The symbolic values, in the order in which `filled` takes their replacements.
    """

    def __init__(self, value: Any) -> None:
        self.holes: list[Traced] = []
        self._arrays: list[tuple[NDArray, NDArray]] = []
        """Each constant array, and the copy that stands in its place."""
        self._parts: list[Any] = []
        self._has_callback = False
        self.filled = self._filler(value, 0, in_closure=False)

    @property
    def key(self) -> Hashable | None:
        """Equal for templates that are sure to mean the same. None if there is no telling."""
        with suppress(TypeError):
            hash(key := tuple(self._parts))
            return None if self._has_callback else key
        return None

    @property
    def is_intact(self) -> bool:
        """Whether none of its constant arrays has been written to."""
        return all(old.tobytes() == copy.tobytes() for old, copy in self._arrays)

    def _filler(self, x: Any, depth: int, *, in_closure: bool) -> _Filler:
        """What rebuilds `x`. A closure belongs to traced code, and so keeps its stand-ins."""
        count, kind = len(self.holes), type(x)
        if kind is Traced and x.node.value is None:
            self.holes.append(x)
            self._parts.append((Traced, x.weak, x.scalar))
            return lambda values: wrap(values[count]) if in_closure else values[count]
        if depth < _DEEPEST and isinstance(x, (tuple, list, dict)):
            rebuild = self._container(x, depth + 1, in_closure)
            if len(self.holes) > count or not in_closure:
                return rebuild
        elif depth < _DEEPEST and kind is FunctionType and type(x.__globals__) is Namespace:
            self._has_callback = True
            if not current_scope.get().is_stand_in(x):
                return self._function(x, depth + 1)
        kept = x if in_closure else self._constant(x)
        return lambda values: kept

    def _constant(self, x: Any) -> Any:
        value = values_of(x) if type(x) is Traced else unwrapped(x)
        if isinstance(value, np.ndarray):
            self._arrays.append((value, value.copy()))
            self._parts.append(ConstantArray(value.copy()))
            return self._arrays[-1][1]
        # An object of the user's may be called back, and may change between two calls.
        self._has_callback |= callable(value) or current_scope.get().is_stand_in(x)
        self._parts.append((type(value), repr(value) if isinstance(value, float) else value))
        return value

    def _container(self, x: Any, depth: int, in_closure: bool) -> _Filler:
        def filler(item: Any) -> _Filler:
            return self._filler(item, depth, in_closure=in_closure)

        self._parts.append((type(x), tuple(x) if isinstance(x, dict) else len(x)))
        if isinstance(x, dict):
            named = {key: filler(item) for key, item in x.items()}
            return lambda values: {key: fill(values) for key, fill in named.items()}
        if isinstance(x, list):
            items = list(map(filler, x))
            return lambda values: [fill(values) for fill in items]
        fields = list(map(filler, tuple.__iter__(x)))
        attributes = {key: filler(item) for key, item in getattr(x, "__dict__", {}).items()}

        def rebuild(values: Sequence[Any]) -> Any:
            made = tuple.__new__(type(x), [fill(values) for fill in fields])
            for key, fill in attributes.items():
                setattr(made, key, fill(values))
            return made

        return rebuild

    def _function(self, function: FunctionType, depth: int) -> _Filler:
        def cell_filler(cell: CellType) -> _Filler:
            count = len(self.holes)
            with suppress(ValueError):  # The cell may be empty.
                fill = self._filler(cell.cell_contents, depth, in_closure=True)
                if len(self.holes) > count:
                    return lambda values: CellType(fill(values))
            return lambda values: cell

        cells = list(map(cell_filler, function.__closure__ or ()))
        given = function.__defaults__, function.__kwdefaults__
        defaults = self._filler(given, depth, in_closure=True)

        def rebuild(values: Sequence[Any]) -> FunctionType:
            closure = tuple(fill(values) for fill in cells)
            made = FunctionType(function.__code__, function.__globals__, closure=closure)
            made.__defaults__, made.__kwdefaults__ = defaults(values)
            return made

        return rebuild
