"""Stand-ins for functions that Numba has compiled: the trace follows their Python source.

Numba is never imported here. Its objects are known by the modules of their classes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tapebraid._compiler.array.calls import assigned
from tapebraid._compiler.array.convert import as_array
from tapebraid._compiler.array.traced import is_plain, plain
from tapebraid._compiler.frontend.libraries import LibraryProxy
from tapebraid._compiler.frontend.scope import Scope, current_scope
from tapebraid._compiler.ir.locations import definition_of
from tapebraid._compiler.ir.recording import Untraceable
from tapebraid._compiler.numpy.layout import entry_by_entry
from tapebraid._compiler.primitives.elementwise import cast


def numba_stand_in(scope: Scope, value: Any) -> Any:
    """The stand-in for one of Numba's functions or types of numbers; None for any other value."""
    kind = value if isinstance(value, type) else type(value)
    if not str(kind.__module__).startswith("numba."):
        return None
    if kind is value:
        return scope.adapt(range) if kind.__name__ == "prange" else None
    if kind.__name__ in ("Boolean", "Integer", "Float", "Complex"):
        return scope.adapt(np.dtype(value.name).type)
    if kind.__name__ == "DUFunc":
        return _Vectorized(value)
    return _Jitted(value) if kind.__name__ == "CPUDispatcher" else None


class _Jitted(LibraryProxy):
    """The stand-in for a function under `numba.jit` or `numba.njit`.

    On constant arguments the machine code is called, as a library's function would be.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_plain(plain([*args, *kwargs.values()])):
            current_scope.get().guards.give_up()
            return super().__call__(*args, **kwargs)
        return self._followed(*args, **kwargs)

    def _followed(self, *args: Any, **kwargs: Any) -> Any:
        return _source_of(self._real)(*args, **kwargs)


class _Vectorized(_Jitted):
    """The stand-in for a function of numbers that `numba.vectorize` has made a ufunc."""

    def _followed(self, *args: Any, out: Any = None) -> Any:
        ufunc = self._real
        if len(args) > ufunc.nin:
            *given, out = args
            return self._followed(*given, out=out)
        arrays = list(map(as_array, args))
        # A call on empty arrays makes Numba compile a loop for these dtypes, if it has none.
        ufunc(*(np.zeros(0, x.dtype) for x in arrays))
        *dtypes, dtype = ufunc.ufunc.resolve_dtypes((*(x.dtype for x in arrays), None))
        function = _source_of(ufunc._dispatcher)
        result = entry_by_entry(function, [dtype], *map(cast, arrays, dtypes))[()]
        return result if out is None else assigned(out, result)


def _source_of(dispatcher: Any) -> Any:
    """The stand-in for the Python function that `dispatcher` compiles.

    Numba freezes the globals and the closure of a function when it compiles it. If one has been
    assigned since, the source no longer says what the machine code does, and is refused. An array
    that was changed in place leaves no such sign, and shows only when the trace is audited.
    """
    function = dispatcher.py_func
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    now = {name: cell.cell_contents for name, cell in cells}
    for name, frozen in _frozen_values(dispatcher):
        value = now.get(name, function.__globals__.get(name, frozen))
        if _is_data(frozen) and not _equal(value, frozen):
            raise Untraceable(
                f"{name} has changed since Numba compiled {function.__name__}, which still uses "
                "the old value. Pass it as an argument",
                definition_of(function),
            )
    return current_scope.get().adapt(function)


def _frozen_values(dispatcher: Any) -> Iterator[tuple[str, Any]]:
    """The globals and free variables in Numba's IR. Code from its disk cache has no IR."""
    for compiled in dispatcher.overloads.values():
        for block in getattr(compiled.type_annotation, "blocks", {}).values():
            for statement in block.body:
                value = vars(statement).get("value")
                if value is not None and type(value).__name__ in ("Global", "FreeVar"):
                    yield value.name, value.value


def _is_data(value: Any) -> bool:
    return isinstance(value, (int, float, complex, str, tuple, np.generic, np.ndarray))


def _equal(new: Any, old: Any) -> bool:
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(new) == len(old) and all(map(_equal, new, old))
    return new is old or np.array_equal(new, old)
