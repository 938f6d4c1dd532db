"""The pass that rewrites a program in the few real operations that the emitter knows.

Complex values become pairs of real ones. Small matrix products, inverses and banded solves are
written out in elementwise operations and loops. What is better left to a library, such as an FFT or
a large product, becomes a `NumpyCallback`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from tapebraid._compiler.array.bind import bind, bind_rearranged, bind_static_gather
from tapebraid._compiler.array.calls import XP
from tapebraid._compiler.array.traced import node_of
from tapebraid._compiler.ir.control_flow import Repetition, Unwind
from tapebraid._compiler.ir.core import (
    Item,
    Literal,
    MultiResultOp,
    Op,
    Program,
    make_results,
    placeholder,
)
from tapebraid._compiler.ir.graph import extract_program
from tapebraid._compiler.ir.passes import report_pass
from tapebraid._compiler.ir.rearrange import Rearrange, wants_tables
from tapebraid._compiler.ir.recording import Recording
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import Array, ArrayType, DType, Shape
from tapebraid._compiler.llvm.arithmetic import supports
from tapebraid._compiler.primitives.callback import NumpyCallback, real_parts, real_types
from tapebraid._compiler.primitives.elementwise import (
    Cast,
    Complex,
    Conjugate,
    Imag,
    Ufunc,
    Where,
    cast,
)
from tapebraid._compiler.primitives.exact import Accumulate, exactly
from tapebraid._compiler.primitives.gather import (
    Gather,
    Put,
    ScatterAdd,
    StaticScatterAdd,
    gather,
    scatter_add,
)
from tapebraid._compiler.primitives.linear_algebra import Invert, MatMul
from tapebraid._compiler.primitives.loops import loop, scan
from tapebraid._compiler.primitives.reductions import Reduce
from tapebraid._compiler.primitives.solves import BandSolve, FactoredSolve
from tapebraid._compiler.schedule.updates import readers_first
from tapebraid._compiler.transforms.derivatives import recorded
from tapebraid._compiler.transforms.forwarding import with_entries_forwarded
from tapebraid._numerics import bands
from tapebraid._numerics.points import eliminate

_MOST_PRODUCTS = 2**16
"""A matrix product with more multiplications than this is left to NumPy."""
_MOST_COLUMNS = 4
"""A banded solve with more right-hand sides than this is left to LAPACK."""
_MOST_UNROLLED_ROWS = 32
"""A cumulative sum or product over more rows than this becomes a loop."""
_AT_PLACES = (Reduce, StaticScatterAdd, Gather, ScatterAdd, Put)
"""The operations that read or combine entries by position, which the emitter knows as they are."""

Parts = tuple[Array, ...]
"""A real value alone, or the two parts of a complex one."""


def expand(program: Program, *, as_tables: bool = True) -> Program:
    """`program` in the operations that the emitter knows.

    Each complex input and output becomes two real ones. With `as_tables`, each `Rearrange` becomes
    a `StaticGather`.
    """
    expanded = _expand(with_entries_forwarded(program) if as_tables else program, as_tables)
    report_pass("expansion", expanded)
    return expanded


def _expand(program: Program, as_tables: bool) -> Program:
    with Recording(symbolic=True, as_tables=as_tables), np.errstate(all="ignore"):
        inputs = [[placeholder(*part) for part in real_types([kind])] for kind in program.inputs]
        values: list[Any] = [tuple(map(recorded, nodes)) for nodes in inputs]
        for op, args, shape, dtype in program.body:
            given, types = [values[i] for i in args], [program.types[i] for i in args]
            values.append(_expanded(op, given, [kind for _, kind in types], shape, dtype))
        outputs = [node_of(part) for i in program.outputs for part in values[i]]
        given = [node for nodes in inputs for node in nodes]
        return readers_first(extract_program(given, outputs, since=0)[0])


def _expanded(
    op: Op, args: list[Any], dtypes: list[DType], shape: Shape, dtype: DType
) -> Parts | list[Parts]:
    """Record one instruction on the parts of its `args`. Several results come as a list."""
    if isinstance(op, Item):
        results: list[Parts] = args[0]
        return results[op.position]
    if isinstance(op, Literal):
        return real_parts(op.value.array)
    flat = [part for parts in args for part in parts]
    if isinstance(op, Repetition):
        body, carried = _expand(op.body, wants_tables()), len(real_types(op.carried_types))
        real_op = replace(op, body=body, carried=carried)
        if isinstance(op, Unwind) and isinstance(real_op, Unwind):
            real_op = replace(real_op, taped=len(real_types(op.taped_types)))
        return _parts_of_results(real_op, flat, op.result_types())
    if isinstance(op, MultiResultOp):
        types = tuple(op.result_types())
        return _parts_of_results(NumpyCallback(op, tuple(dtypes), types), flat, types)
    types = (ArrayType(shape, dtype),)
    real = real_types(types)[0].dtype
    if any(kind.kind == "c" for kind in (dtype, *dtypes)):
        parts = _complex(op, args, shape, real)
    else:
        result = _real(op, flat, shape, dtype)
        parts = None if result is None else (result,)
    if parts is None:
        return _parts_of_results(NumpyCallback(op, tuple(dtypes), types), flat, types)[0]
    return tuple(_shaped(cast(x, real), shape) for x in parts)


def _parts_of_results(
    op: MultiResultOp, args: Sequence[Array], types: Sequence[ArrayType]
) -> list[Parts]:
    """Record `op`, and group its real results into the values of `types`, which may be complex."""
    results = map(recorded, make_results(op, [*map(node_of, args)]))
    return [tuple(next(results) for _ in real_types([kind])) for kind in types]


def _shaped(x: Array, shape: Shape) -> Array:
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _real(op: Op, x: list[Array], shape: Shape, dtype: DType) -> Array | None:
    """Record `op` on real arguments in terms that the emitter knows, or return None if there are
    none.
    """
    if isinstance(op, StaticGather):
        return bind_static_gather(x, op.codes.array, dtype)
    if isinstance(op, Rearrange):
        return bind_rearranged(op.on(x), shape, dtype)
    if isinstance(op, (Reduce, StaticScatterAdd, ScatterAdd)) and dtype.kind == "f":
        # A sum in single precision is formed in double precision, and rounded once at the end.
        return bind(op, [cast(x[0], float), *x[1:]], shape, float)
    if op == Put() and not wants_tables():  # Loop nests update nothing in place.
        is_hit = scatter_add(np.ones((), np.int64), x[1], shape) > 0
        return np.where(is_hit, scatter_add(x[2], x[1], shape), x[0])
    if isinstance(op, _AT_PLACES) or supports(op, [a.dtype for a in x], dtype):
        return bind(op, x, shape, dtype)
    if isinstance(op, Ufunc) and dtype.char in "fd" and not op.exact:
        if form := _IN_OTHER_TERMS.get(op.function.__name__):
            return form(*(cast(a, float) for a in x))
        # An exact operation calls the ufunc's own loop, which is far quicker than a callback.
        if supports(Ufunc(op.function, exact=True), [a.dtype for a in x], dtype):
            return exactly(op.function, *x)
    if op == Ufunc(np.power) and dtype.kind in "iu":
        return _whole_power(*(_shaped(a, shape) for a in x))
    if isinstance(op, Accumulate):
        return _accumulated(op.function, x[0])
    if isinstance(op, MatMul):
        return _product(*x)
    if isinstance(op, Invert) and len(shape) == 2 and shape[0] <= 32:
        return eliminate(XP, x[0]) if shape[0] <= 4 else _inverse(x[0])
    if isinstance(op, FactoredSolve) and op.band is not None:
        (widths, dominant), ab = op.band, x[2]
        system = bands.transpose(XP, widths, ab) if op.transposed else (widths, ab)
        return _band_solve(system[0], system[1][..., None], cast(x[0], float), not dominant)
    if isinstance(op, BandSolve):
        return _band_solve(op.bands, x[0], x[1], True)
    return None


def _remainder(a: Array, b: Array) -> Array:
    """Python's remainder, which has the sign of b, from that of C, which has the sign of a."""
    rest = np.fmod(a, b)
    return np.where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _logaddexp(a: Array, b: Array) -> Array:
    return np.maximum(a, b) + np.log1p(np.exp(np.where(a == b, 0, -abs(a - b))))


_IN_OTHER_TERMS: dict[str, Callable[..., Array]] = {
    "remainder": _remainder,
    "floor_divide": lambda a, b: np.rint((a - _remainder(a, b)) / b),
    "logaddexp": _logaddexp,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
}


def _whole_power(base: Array, exponent: Array) -> Array:
    """An integer to the power of an integer, by repeated squaring."""

    def next_bit(state: Sequence[Array]) -> Sequence[Array]:
        _, result, square, bits = state
        goes_on = np.any(bits > 1)
        return goes_on, np.where(bits & 1, result * square, result), square * square, bits >> 1

    return loop(next_bit, (True, np.ones(base.shape, base.dtype), base, exponent))[1]


def _accumulated(ufunc: np.ufunc, x: Array) -> Array:
    combine = partial(exactly, ufunc)
    if len(x) <= _MOST_UNROLLED_ROWS:
        return XP.stack(list(accumulate(x, combine)))
    _, (rest,) = scan(lambda total, row: ([combine(*total, *row)],) * 2, [x[0]], [x[1:]])
    return XP.concatenate([x[:1], rest])


def _product(a: Array, b: Array) -> Array | None:
    """A matrix product as elementwise products and sums, or None if it is too large for that."""
    n, entries = a.shape[-1], math.prod(a.shape[:-1]) * b.shape[-1]
    if n <= 2 or (n <= 16 and entries <= 16):
        return sum(a[..., j, None] * b[..., None, j, :] for j in range(n))
    if n * entries > _MOST_PRODUCTS:
        return None
    return np.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _inverse(matrix: Array) -> Array:
    """The inverse, by Gauss-Jordan elimination with row pivoting, in a loop over the columns."""
    n = len(matrix)
    rows: Array = np.arange(n)
    columns = np.arange(2 * n)

    def clear_column(state: Sequence[Array]) -> Sequence[Array]:
        _, j, m = state
        column = gather(m, 2 * n * rows + j)
        best = np.argmax(np.where(rows >= j, abs(column), -1))
        pivot = gather(m, 2 * n * best + columns) * (1 / gather(column, best))
        swapped = np.where((rows == best)[:, None], gather(m, 2 * n * j + columns), m)
        factors: Array = np.where(rows == best, gather(column, j), column)
        m = np.where((rows == j)[:, None], pivot, swapped - factors[:, None] * pivot)
        return j + 1 < n, j + 1, m

    start = XP.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
    return loop(clear_column, (True, 0, start))[2][:, n:]


def _band_solve(widths: bands.Bands, ab: Array, b: Array, pivot: bool) -> Array | None:
    """A banded solve as scans over the rows, or None if LAPACK would be quicker."""
    columns = b.reshape(len(b), -1)
    if columns.shape[1] > _MOST_COLUMNS or sum(widths) > 8:
        return None
    solutions = []
    for j in range(columns.shape[1]):
        factors = bands.factor(XP, scan, widths, ab[..., j % ab.shape[-1]], pivot)
        solutions.append(bands.substitute(XP, scan, widths, factors, columns[:, j]))
    return XP.stack(solutions, axis=1).reshape(b.shape)


# Complex numbers


def _times(a: Array, b: Array, product: Callable[..., Any] = np.multiply) -> Array | None:
    """The product of two parts, or 0 if one is the constant zero.

    The imaginary part of a real factor is such a zero, so this saves half the work on those.
    """
    return 0.0 if node_of(a).equals(0) or node_of(b).equals(0) else product(a, b)


def _multiplied(x: Parts, y: Parts, product: Callable[..., Any] = np.multiply) -> Parts | None:
    terms = [_times(a, b, product) for a in x for b in y]
    if any(term is None for term in terms):
        return None
    ac, ad, bc, bd = terms
    return ac - bd, ad + bc  # type: ignore[operator]


def _divided(x: Parts, y: Parts) -> Parts | None:
    """A complex quotient. The divisor is scaled first, so that its square does not overflow."""
    if node_of(y[1]).equals(0):
        return x[0] / y[0], x[1] / y[0]
    scale = 1 / np.maximum(abs(y[0]), abs(y[1]))
    c, d = y[0] * scale, y[1] * scale
    factor = scale / (c * c + d * d)
    return _multiplied(x, (c * factor, -d * factor))


_ON_COMPLEX: dict[str, Callable[..., Parts | None]] = {
    "add": lambda x, y: (x[0] + y[0], x[1] + y[1]),
    "subtract": lambda x, y: (x[0] - y[0], x[1] - y[1]),
    "negative": lambda x: (-x[0], -x[1]),
    "multiply": _multiplied,
    "square": lambda x: _multiplied(x, x),
    "divide": _divided,
    "exp": lambda x: (np.exp(x[0]) * np.cos(x[1]), np.exp(x[0]) * np.sin(x[1])),
    "equal": lambda x, y: ((x[0] == y[0]) & (x[1] == y[1]),),
    "isfinite": lambda x: (np.isfinite(x[0]) & np.isfinite(x[1]),),
}


def _complex(op: Op, x: list[Parts], shape: Shape, dtype: DType) -> Parts | None:
    """Record `op` on the parts of complex values, or return None if it has no such form."""
    if isinstance(op, Ufunc) and op.function.__name__ in _ON_COMPLEX:
        return _ON_COMPLEX[op.function.__name__](*x)
    if isinstance(op, Cast) and op.dtype.kind != "b":
        return (*x[0], 0.0)[: 1 + (op.dtype.kind == "c")]
    if isinstance(op, Complex):
        return x[0][0], x[1][0]
    if isinstance(op, (Imag, Conjugate)):
        return x[0][1:] if isinstance(op, Imag) else (x[0][0], -x[0][1])
    if isinstance(op, MatMul):
        return _multiplied(x[0], x[1], _product)
    if isinstance(op, (Where, StaticGather, Rearrange, *_AT_PLACES)):
        each = partial(_real, op, shape=shape, dtype=dtype)
        return each([parts[0] for parts in x]), each([parts[-1] for parts in x])
    return None
