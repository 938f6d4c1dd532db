"""Moves of entries whose positions are known while tracing, as a table.

On small arrays, indexing, assignment, reshaping, concatenation, shifts and padding all become a
`StaticGather`. On large ones only irregular indexing does, and the rest becomes a `Rearrange`. A
gather holds one integer code for each entry of its result. The code
``argument << SHIFT | position`` names an argument and a flat position in it, and the code `ZERO`
stands for a zero.

The codes come from NumPy itself: the user's operation is applied to arrays of codes in place of the
data. A gather of a gather is folded into one, so a chain of moves costs no more than one move.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.core import CONSTANT, Node, Op, constant
from tapebraid._compiler.ir.types import Array, ConstantArray, Derivatives, DType, NDArray, Shape

SHIFT = 40
POSITION = (1 << SHIFT) - 1
ZERO = -1
_CODES_PER_EFFORT = 512
"""A table of so many codes takes as long to record as one operation does."""

_FEW = 16
"""Up to this many codes, a loop in Python is quicker than NumPy."""


class SparseCotangent(NamedTuple):
    """A term of a cotangent that is zero except for ``term.flat[places] += bar.flat[sources]``.

    The vjp pass collects these for each node and builds one array from them. A dense array for each
    would make the adjoint of n reads of single entries cost n² operations.
    """

    bar: Array
    sources: NDArray
    places: NDArray


@dataclass(frozen=True)
class StaticGather(Op):
    """An array whose entries are taken from its arguments, as the `codes` say.

    Its tangent is the same gather of the tangents, which the jvp pass records itself.
    """

    codes: ConstantArray

    @cached_property
    def parts(self) -> list[tuple[NDArray, NDArray]]:
        """For each argument, the flat positions in the result and the matching ones in the
        argument.
        """
        codes = self.codes.array.ravel()
        if codes.size == 1 or 0 <= codes.min() <= codes.max() <= POSITION:
            return [(positions((codes.size,)), codes)]
        which = codes >> SHIFT
        order = np.argsort(which, kind="stable")
        cuts = np.searchsorted(which[order], np.arange(which.max() + 1))
        return [(part, codes[part] & POSITION) for part in np.split(order, cuts)[1:]]

    @property
    def effort(self) -> int:
        return 1 + self.codes.array.size // _CODES_PER_EFFORT

    @cached_property
    def has_one_source(self) -> bool:
        """Whether all entries come from the first argument, with no zeros among them."""
        return bool(len(self.parts[0][0]) == self.codes.array.size)

    @cached_property
    def _moves(self) -> list[tuple[NDArray | slice, NDArray | slice]]:
        return [(as_slice(filled), as_slice(given)) for filled, given in self.parts]

    def evaluate(self, *x: NDArray) -> Any:
        codes, k = self.codes.array, x[0].shape[-1]
        if self.has_one_source:
            given, flat = self._moves[0][1], x[0].reshape(-1, k)
            taken = flat[given] if type(given) is slice else flat.take(given, axis=0)
            return taken.reshape((*codes.shape, k))
        k = max([source.shape[-1] for source in x])
        out = np.zeros((codes.size, k), x[0].dtype)
        for source, (filled, given) in zip(x, self._moves, strict=True):
            out[filled] = source.reshape(-1, source.shape[-1])[given]
        return out.reshape((*codes.shape, k))

    def on_point(self, *x: NDArray) -> Any:
        codes = self.codes.array
        if self.has_one_source:
            return x[0].take(codes)
        out = np.zeros(codes.size, x[0].dtype)
        for source, (filled, given) in zip(x, self._moves, strict=True):
            out[filled] = source.ravel()[given] if source.shape else source
        return out.reshape(codes.shape)

    def vjp(self, wanted: Sequence[bool], bar: Array, ans: Array, *x: Array) -> Derivatives:
        return [SparseCotangent(bar, *part) for part in self.parts]

    def make(self, args: Sequence[Node], shape: Shape, dtype: DType) -> Node:
        return static_gather(args, self.codes.array, dtype)

    def __str__(self) -> str:
        def text(index: Any) -> str:
            if type(index) is not slice:
                return np.array2string(index, threshold=8, edgeitems=2, separator=",")[1:-1]
            step = "" if index.step == 1 else f":{index.step}"
            return f"{index.start}:{'' if index.stop is None else index.stop}{step}"

        if self.has_one_source:
            return f"static_gather[{text(self._moves[0][1])}]"
        return f"static_gather[{'; '.join(f'{text(a)} from {text(b)}' for a, b in self._moves)}]"


def positions(shape: Shape) -> NDArray:
    """A read-only array of this `shape` that holds the flat position of each entry."""
    return _positions.__wrapped__(shape) if is_large(shape) else _positions(shape)


@lru_cache(maxsize=64)
def _positions(shape: Shape) -> NDArray:
    array = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
    array.flags.writeable = False
    return array


def as_slice(index: NDArray) -> NDArray | slice:
    """`index` as a slice if it is evenly spaced, because NumPy is quicker with a slice."""
    first, last = int(index[0]), int(index[-1])
    step = int(index[1]) - first if len(index) > 1 else 1
    if not step or last - first != step * (len(index) - 1):
        return index
    if len(index) > 2 and (index[1:] - index[:-1] != step).any():
        return index
    return slice(first, last + step if last + step >= 0 else None, step)


def static_gather(sources: Sequence[Node | None], codes: NDArray | int, dtype: DType) -> Node:
    """The node whose entries `codes` name among the `sources`. A source of None holds zeros.

    The result is simplified, and so may be a constant or one of the sources.
    """
    codes = np.asarray(codes)
    if codes.size <= _FEW:
        return static_gather_few(sources, codes.ravel().tolist(), codes.shape, dtype)
    first = sources[0]
    if len(sources) > 1 or first is None or first.op is CONSTANT or _is_seen_through(first):
        used, codes = _simplified(sources, codes)
    else:
        used = [first] if codes.max() >= 0 else []
    if not used:
        return constant(np.zeros(codes.shape, dtype), own=True)
    if len(used) == 1 and used[0].shape == codes.shape and (codes == positions(codes.shape)).all():
        return used[0]
    return Op.make(StaticGather(ConstantArray(codes)), used, codes.shape, dtype)


def _is_seen_through(node: Node) -> bool:
    """Whether `node` is a gather that should be folded into a gather that reads it.

    In an eager trace folding seldom pays. It is still needed over a transparent operation, which
    may refuse to be differentiated: that refusal must drop out if its entries are not read.
    """
    return type(node.op) is StaticGather and (node.value is None or node.args[-1].op.transparent)


def static_gather_few(
    sources: Sequence[Node | None], codes: Iterable[int], shape: Shape, dtype: DType
) -> Node:
    """`static_gather` for a few flat codes, which are handled one by one in Python."""
    used: dict[Node, int] = {}
    found = []
    for code in codes:
        source = None if code == ZERO else sources[code >> SHIFT]
        while (
            source is not None and isinstance(source.op, StaticGather) and _is_seen_through(source)
        ):
            code = source.op.codes.array.item(code & POSITION)
            source = None if code == ZERO else source.args[code >> SHIFT]
        if source is None or (source.op is CONSTANT and source.equals(0)):
            found.append(ZERO)
        else:
            found.append(used.setdefault(source, len(used)) << SHIFT | code & POSITION)
    if not used:
        return constant(np.zeros(shape, dtype), own=True)
    args = list(used)
    if len(args) == 1 and args[0].shape == shape and found == list(range(len(found))):
        return args[0]
    return Op.make(_small_gather(tuple(found), shape), args, shape, dtype)


@lru_cache(maxsize=1024)
def _small_gather(codes: tuple[int, ...], shape: Shape) -> StaticGather:
    return StaticGather(ConstantArray(np.array(codes, np.int64).reshape(shape)))


def _simplified(sources: Sequence[Node | None], codes: NDArray) -> tuple[list[Node], NDArray]:
    """Equivalent sources and codes, in which no source is repeated, unused, zero or a gather."""
    flat, given = codes.ravel().copy(), list(sources)
    which = flat >> SHIFT
    for i in _present(which):
        source = given[i]
        if source is not None and isinstance(source.op, StaticGather) and _is_seen_through(source):
            mine = which == i
            inner = source.op.codes.array.ravel()[flat[mine] & POSITION]
            flat[mine] = np.where(inner < 0, ZERO, inner + (len(given) << SHIFT))
            given += source.args
    which = flat >> SHIFT
    used: dict[Node, int] = {}
    numbers = np.full(len(given) + 1, ZERO)
    for i in _present(which):
        source = given[i]
        if source is not None and not source.equals(0):
            numbers[i] = used.setdefault(source, len(used))
    which = numbers[which]
    flat = np.where(which < 0, ZERO, (which << SHIFT) | (flat & POSITION))
    return list(used), flat.reshape(codes.shape)


def _present(which: NDArray) -> list[int]:
    """The distinct numbers of sources in `which`, apart from the -1 that stands for zero."""
    present: list[int] = np.bincount(which + 1)[1:].nonzero()[0].tolist()
    return present
