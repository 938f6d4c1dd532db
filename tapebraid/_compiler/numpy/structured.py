"""Structured arrays that a function makes, kept as one array for each field."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.convert import TracedObject, values_of
from tapebraid._compiler.array.traced import is_plain, plain, wrap
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.ir.types import Array, DType


def has_number_fields(dtype: DType) -> bool:
    """Whether `dtype` is structured, with a single number in each field."""
    return bool(dtype.names) and all(dtype[name].kind in "biufc" for name in dtype.names or ())


def with_traced_fields(value: Any) -> Any:
    """A new structured array in a form that takes traced values. Anything else stays as it is."""
    if type(value) is not np.ndarray or not has_number_fields(value.dtype):
        return value
    names = value.dtype.names or ()
    return Structured(value.dtype, {name: wrap(value[name].copy()) for name in names})


def from_tuples(rows: Any, dtype: DType) -> "Structured":
    """``np.array(rows, dtype)``, for a tuple or for nested lists of tuples."""
    names = dtype.names or ()

    def column(item: Any, i: int) -> Any:
        if isinstance(item, list):
            return [column(row, i) for row in item]
        return item[i] if isinstance(item, tuple) else Structured.refuse()

    fields = {name: XP.array(column(rows, i), dtype[name]) for i, name in enumerate(names)}
    return Structured(dtype, fields)


class Structured(TracedObject):
    """A structured array, or with an `index` one of its records, which is a view as in NumPy."""

    def __init__(self, dtype: DType, fields: dict[str, Array], index: Any = ...) -> None:
        shape = np.shape(next(iter(fields.values()))[index])
        vars(self).update(dtype=dtype, shape=shape, ndim=len(shape), _fields=fields, _index=index)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            self.example()[key]  # NumPy raises its own error for an unknown name.
            return self._fields[key][self._index]
        if self._index is not ...:
            return self[self.dtype.names[key]]
        parts = {name: field[key] for name, field in self._fields.items()}
        if any(np.isscalar(part) or part.scalar for part in parts.values()):
            return Structured(self.dtype, self._fields, key)
        return Structured(self.dtype, parts)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, str):
            self._fields[key][self._index] = value
        elif self._index is not ...:
            self[self.dtype.names[key]] = value
        else:
            # Records are assigned field by field, in order and not by name.
            if names := getattr(getattr(value, "dtype", None), "names", None):
                value = tuple(XP.array(value[name]) for name in names)
            elif isinstance(value, list):
                value = tuple(from_tuples(value, self.dtype)._fields.values())
            parts = value if isinstance(value, tuple) else [value] * len(self._fields)
            for field, part in zip(self._fields.values(), parts, strict=True):
                field[key] = part

    def __len__(self) -> int:
        return len(self._fields if self._index is not ... else self[self.dtype.names[0]])

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getattr__(self, name: str) -> Any:
        """Under Numba, fields are attributes too."""
        if name.startswith("_") or not (name in self._fields or hasattr(np.ndarray, name)):
            raise AttributeError(f"A structured array has no attribute {name!r}")
        if name in self._fields:
            return self[name]
        return getattr(self.__array__(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._fields:
            self.refuse()
        self[name] = value

    def copy(self) -> "Structured":
        fields = {name: XP.array(self[name]) for name in self._fields}
        return Structured(self.dtype, fields, ... if self._index is ... else ())

    __copy__ = copy

    def example(self) -> Any:
        return np.zeros((), self.dtype)[... if self._index is ... else ()]

    def on_values(self) -> Any:
        result = np.zeros(self.shape, self.dtype)
        for name in self._fields:
            result[name] = values_of(self[name])
        return result if self._index is ... else result[()]

    def if_constant(self) -> Any:
        """The plain array is read-only, as a write to it would not reach the fields."""
        if not is_plain(plain([self[name] for name in self._fields])):
            return self
        array = np.array(self.on_values())
        array.flags.writeable = False
        return array if self._index is ... else array[()]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if (value := self.if_constant()) is self:
            self.refuse()
        return np.array(value, dtype) if copy else np.asarray(value, dtype)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self.copy() if function is np.copy else self.refuse()

    @staticmethod
    def refuse(*args: Any) -> NoReturn:
        raise Untraceable(
            "it uses a structured array of traced values as a whole. Read and write it by field "
            "or by index, or use a dict of arrays"
        )

    __eq__ = __ne__ = __bool__ = refuse
