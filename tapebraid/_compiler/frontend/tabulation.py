"""Turns the call of a library's function into a table, if all its arguments can be foreseen.

Some inputs of a function, such as the time, take only values that can be listed beforehand. A call
that depends on those inputs alone needs neither a rule nor a derivative. It is made for each row of
that list while the function is traced, and the trace looks the result up.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.bind import require
from tapebraid._compiler.array.convert import as_python, values_of
from tapebraid._compiler.array.traced import NUMBERS, Traced, traced
from tapebraid._compiler.frontend.libraries import LibraryProxy
from tapebraid._compiler.frontend.scope import current_scope
from tapebraid._compiler.frontend.templates import Template
from tapebraid._compiler.ir.core import CONSTANT, Node, Program, constant
from tapebraid._compiler.ir.graph import ancestors, extract_program
from tapebraid._compiler.ir.recording import HasSideEffect, Untraceable, current
from tapebraid._compiler.ir.static_gather import positions
from tapebraid._compiler.ir.types import Array, ConstantArray, NDArray
from tapebraid._compiler.primitives.foreign import tabulated
from tapebraid._compiler.primitives.gather import gather
from tapebraid._compiler.transforms.rounding import exact_decisions
from tapebraid._vectors.tree import Structure, flatten

_MOST_BYTES = 2**27
_ENTRIES_AT_ONCE = 2**18
"""The arguments are computed for as many rows at a time as keeps each array below this size."""
_ELEMENTWISE = frozenset({"pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf"})
"""The methods of SciPy's distributions of one variable that act entry by entry."""


class _Table(NamedTuple):
    structure: Structure
    examples: list[Any]
    """The leaves of one result, whose types are those of all."""
    leaves: list[NDArray]
    """Each leaf of the result, with a first axis for the rows."""
    has_value: NDArray
    """False for the rows in which the call raises an error."""


class Tabulator:
    """Makes the tables for one function, and keeps them for its other paths.

    Parameters
    ----------
    columns
        Gives the values of each input that can be foreseen. A row has those of one call.
    row
        Records the number of the row. It takes those inputs, and the numbers of the ones that the
        table depends on.
    """

    def __init__(
        self,
        columns: Callable[[], Sequence[NDArray]],
        row: Callable[[Sequence[Node], set[int]], Array],
    ) -> None:
        self._columns, self._row = columns, row
        self._tables: dict[Hashable, tuple[Any, _Table]] = {}
        """Each table, with the object whose id is in its key and so must stay alive."""

    def call(
        self, inputs: Sequence[Node], function: Any, args: Sequence[Any], options: dict[str, Any]
    ) -> Any:
        """The result of the call, or NotImplemented unless it depends on the `inputs` alone."""
        template = Template((tuple(args), options))
        nodes = [x.node for x in template.holes]
        sources = (x for x in ancestors(nodes) if not x.args and x.op is not CONSTANT)
        if not nodes or not set(inputs).issuperset(sources):
            return NotImplemented
        program, free = extract_program(inputs, _exact(nodes))
        constants = [node.value for node in free]
        holder = getattr(function, "__self__", function)
        key = id(holder), _name(function), template.key, program, *map(ConstantArray, constants)
        if template.key is None or key not in self._tables:
            columns = self._columns()
            batches = _arguments(program, columns, constants)
            self._tables[key] = holder, _Calls(function, template).table(batches, len(columns[0]))
        _, table = self._tables[key]
        row = self._row(inputs, program.inputs_read.intersection(range(len(inputs))))
        if not table.has_value.all():
            require(gather(table.has_value, row))
        pairs = zip(table.leaves, table.examples, strict=True)
        return table.structure.build(_looked_up(leaf, row, like) for leaf, like in pairs)


def _name(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _exact(nodes: list[Node]) -> list[Node]:
    """`nodes`, computed to the last bit as in the user's code: a library may branch on it."""
    trace = current.get()
    others, trace.sensitive = trace.sensitive, list(map(traced, nodes))
    try:
        return exact_decisions(nodes, constant(False), ())[:-1]
    finally:
        trace.sensitive = others


def _arguments(
    program: Program, columns: Sequence[NDArray], constants: Sequence[NDArray]
) -> Iterator[list[NDArray]]:
    """The outputs of `program` in batches of rows, each with the rows along its first axis."""
    size = max(_ENTRIES_AT_ONCE // max(kind.size for kind in program.types), 1)
    for start in range(0, len(columns[0]), size):
        given = [column[start : start + size] for column in columns]
        with np.errstate(all="ignore"):
            found = program.run([*given, *(x[..., None] for x in constants)])
        yield [np.moveaxis(np.broadcast_to(x, x.shape[:-1] + given[0].shape), -1, 0) for x in found]


def _looked_up(leaf: NDArray, row: Array, like: Any) -> Array:
    found = gather(leaf, row * leaf[0].size + positions(leaf.shape[1:]))
    if type(like) in NUMBERS:
        return as_python(found)
    return found[()] if isinstance(like, np.generic) else found


class _Calls:
    """Calls one function with one `Template` of arguments, for many values of its holes."""

    def __init__(self, function: Any, template: Template) -> None:
        self._function, self._template, self._name = function, template, _name(function)
        self._table: _Table | None = None
        self._error: Exception | None = None

    def table(self, batches: Iterator[list[NDArray]], count: int) -> _Table:
        """The results for `count` rows, or `Untraceable` if the function is seen to be impure."""
        start = 0
        again: list[tuple[int, Sequence[Any]]] = []  # The first and the last call that succeed
        for batch in batches:
            rows = range(start, start + len(batch[0]))
            for i, row in enumerate(rows):
                values = [x[i] for x in batch]
                if self._table and i and all(x[i].tobytes() == x[i - 1].tobytes() for x in batch):
                    for column in (*self._table.leaves, self._table.has_value):
                        column[row] = column[row - 1]
                elif self._enter(row, values, count):
                    again[1:] = [(row, values)]
                    if len(again) == 1 and self._enter_all(rows, batch):
                        break
            start = rows.stop
        if self._table is None:
            # The path that makes this call is left to the function, which then meets the error.
            raise HasSideEffect(f"its call of {self._name} fails ({self._error!r})")
        self._require_pure(self._table, again)
        return self._table

    def _result(self, values: Sequence[Any]) -> tuple[list[Any], Structure] | None:
        """The leaves and the structure of one result, or None if the function raises an error."""
        given = [
            x.item() if hole.weak else x if hole.scalar else np.array(x)
            for hole, x in zip(self._template.holes, values, strict=True)
        ]
        args, options = self._template.filled(given)
        try:
            result = self._function(*args, **options)
        except (Untraceable, HasSideEffect):
            raise
        except Exception as error:
            self._error = error
            return None
        pairs = zip(given, values, strict=True)
        if any(type(x) is np.ndarray and x.tobytes() != old.tobytes() for x, old in pairs):
            raise self._refusal("changes an array in place")
        leaves, structure = flatten(result)
        leaves = [values_of(x) if type(x) is Traced and not x.varies else x for x in leaves]
        if not leaves or not all(map(_is_numeric, leaves)):
            raise self._refusal(f"gives a {type(result).__name__}, and not just numbers")
        return leaves, structure

    def _enter(self, row: int, values: Sequence[Any], count: int) -> bool:
        """Fill one row of the table. Returns whether the call has succeeded."""
        if (result := self._result(values)) is None:
            return False
        leaves, structure = result
        arrays = list(map(np.asarray, leaves))
        if (table := self._table) is None:
            if count * sum(x.nbytes for x in arrays) > _MOST_BYTES:
                raise self._refusal("gives too much to be tabulated for all times")
            empty = [np.zeros((count, *x.shape), x.dtype) for x in arrays]
            table = self._table = _Table(structure, leaves, empty, np.zeros(count, bool))
        shapes = [x.shape[1:] for x in table.leaves]
        if structure != table.structure or [x.shape for x in arrays] != shapes:
            raise self._refusal("gives results of different shapes")
        for i, x in enumerate(arrays):
            if x.dtype != (old := table.leaves[i]).dtype:
                table.leaves[i] = old.astype(np.result_type(old, x), copy=False)
            table.leaves[i][row] = x
        table.has_value[row] = True
        return True

    def _enter_all(self, rows: range, batch: list[NDArray]) -> bool:
        """Fill many rows by one call, if the function acts entry by entry. Returns if it did."""
        table, holes = self._table, self._template.holes
        assert table is not None
        is_simple = len(table.leaves) == 1 and not any(hole.shape for hole in holes)
        if not (is_simple and table.leaves[0].ndim == 1 and _is_elementwise(self._function)):
            return False
        args, options = self._template.filled([x.copy() for x in batch])
        try:
            result = self._function(*args, **options)
        except Exception:  # Row by row, it shows where.
            return False
        if np.shape(result) != (len(rows),) or result.dtype != table.leaves[0].dtype:
            return False
        table.leaves[0][rows.start : rows.stop] = result
        table.has_value[rows.start : rows.stop] = True
        return True

    def _require_pure(self, table: _Table, again: Sequence[tuple[int, Sequence[Any]]]) -> None:
        if not self._template.is_intact:
            raise self._refusal("changes an array in place")
        for row, values in again:
            leaves = (self._result(values) or ([np.nan] * len(table.leaves),))[0]
            for x, old in zip(leaves, table.leaves, strict=True):
                if np.shape(x) != old[row].shape or not np.allclose(x, old[row], 1e-14, 0, True):
                    raise self._refusal("does not give the same result each time")

    def _refusal(self, why: str) -> Untraceable:
        return Untraceable(f"it calls {self._name}, which cannot be compiled, and which {why}")


def _is_numeric(x: Any) -> bool:
    is_array = type(x) in NUMBERS or type(x) is np.ndarray or isinstance(x, np.generic)
    return is_array and np.asarray(x).dtype.kind in "biufc"


def _is_elementwise(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.signature is None
    bases = {kind.__name__ for kind in type(getattr(function, "__self__", None)).__mro__}
    return _name(function) in _ELEMENTWISE and not bases.isdisjoint({"rv_generic", "rv_frozen"})


class TakingCallbacks(LibraryProxy):
    """The stand-in for a function such as `quad`, which symbolic values can reach by a closure."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if any(map(callable, (*args, *kwargs.values()))):
            current_scope.get().guards.note_call(args, kwargs)
            if (result := tabulated(self._real, args, kwargs)) is not NotImplemented:
                return result
        return super().__call__(*args, **kwargs)
