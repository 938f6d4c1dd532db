"""Functions that copy, move, join or choose entries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tapebraid._backends.autograd.elementwise import share
from tapebraid._backends.autograd.linear import Partial
from tapebraid._backends.autograd.rules.table import Rule, require, rule, same


@rule("_astype asarray asanyarray ascontiguousarray broadcast_to copy", linear=True)
def _copy(ans: Any, x: Any, *args: Any, **kwargs: Any) -> list[Partial]:
    return [(same, same)]


@rule("_array_from_scalar_or_array")
def _array(ans: Any, args: Any, kwargs: Any, x: Any) -> list[Partial | None]:
    return [None, None, (same, same)]


@rule("full")
def _full(ans: Any, shape: Any, fill: Any, *args: Any, **kwargs: Any) -> list[Partial | None]:
    return [None, (same, same)]


@rule("full_like")
def _full_like(ans: Any, x: Any, *args: Any, **kwargs: Any) -> list[Partial]:
    return [(lambda dx: np.zeros_like(ans), lambda g: np.zeros_like(x)), (same, same)]


def _reshaping(ans: Any, x: Any, order: Any = "C") -> list[Partial]:
    require(order in ("C", "F", None), f"order={order!r}")
    return [
        (lambda dx: dx.reshape(ans.shape, order=order), lambda g: g.reshape(x.shape, order=order))
    ]


rule("ravel", linear=True)(_reshaping)


@rule("reshape", linear=True)
def _reshape(ans: Any, x: Any, shape: Any = None, order: Any = "C", **_: Any) -> list[Partial]:
    return _reshaping(ans, x, order)


@rule("squeeze expand_dims", linear=True)
def _squeeze(ans: Any, x: Any, axis: Any = None) -> list[Partial]:
    return _reshaping(ans, x)


@rule("atleast_1d atleast_2d atleast_3d", linear=True)
def _at_least(ans: Any, x: Any) -> list[Partial]:
    return _reshaping(ans, x)


@rule("transpose", linear=True)
def _transpose(ans: Any, x: Any, axes: Any = None) -> list[Partial]:
    inverse = None if axes is None else np.argsort(np.atleast_1d(axes) % x.ndim)
    return [(lambda dx: dx.transpose(axes), lambda g: g.transpose(inverse))]


@rule("roll", linear=True)
def _roll(ans: Any, x: Any, shift: Any, axis: Any = None) -> list[Partial]:
    def pull(g: Any) -> Any:
        if type(shift) is int and g.size and (axis == 0 or g.ndim == 1):
            cut = shift % len(g)  # Most of np.roll's time on a small array goes on its arguments.
            return np.concatenate((g[cut:], g[:cut]))
        return np.roll(g, np.negative(shift), axis)

    return [(lambda dx: np.roll(dx, shift, axis), pull)]


def _part(ans: Any, index: Any, shape: tuple[int, ...]) -> Partial:
    """For an argument of `shape` that fills ``ans[index]``."""

    def push(dx: Any) -> Any:
        tangent = np.zeros(ans.shape, np.result_type(ans, dx))
        tangent[index] = dx.reshape(np.shape(tangent[index]))
        return tangent

    return push, lambda g: g[index].reshape(shape)


@rule("concatenate_args", linear=True)
def _concatenate(ans: Any, axis: Any, *parts: Any) -> list[Partial | None]:
    before = () if axis is None else (slice(None),) * (axis % ans.ndim)
    partials: list[Partial | None] = [None]
    stop = 0
    for part in map(np.asarray, parts):
        start, stop = stop, stop + (part.size if axis is None else part.shape[axis])
        partials.append(_part(ans, (*before, slice(start, stop)), part.shape))
    return partials


@rule("array_from_args")
def _stack(ans: Any, args: Any, kwargs: Any, *rows: Any) -> list[Partial | None]:
    shape = np.shape(rows[0])
    before = (0,) * (ans.ndim - len(shape) - 1)  # The axes that ndmin adds.
    return [None, None, *[_part(ans, (*before, i), shape) for i in range(len(rows))]]


def _gathering(move: Callable[[Any], Any], x: Any) -> list[Partial]:
    """For a function `move` that makes each entry of its result an entry of `x`, or zero."""

    def pull(g: Any) -> Any:
        sources = move(np.arange(1, x.size + 1).reshape(x.shape)).ravel()
        bar = np.bincount(sources, g.real.ravel(), x.size + 1)
        if np.iscomplexobj(g):
            bar = bar + 1j * np.bincount(sources, g.imag.ravel(), x.size + 1)
        return bar[1:].reshape(x.shape)

    return [(move, pull)]


def _moving(function: Callable[..., Any]) -> Rule:
    def gather(ans: Any, x: Any, *args: Any, **kwargs: Any) -> list[Partial]:
        require(kwargs.get("out") is None, "out=")
        return _gathering(lambda a: function(a, *args, **kwargs), x)

    return gather


for _name in (
    *("tile", "repeat", "resize", "take", "take_along_axis", "delete"),
    *("diag", "diagflat", "diagonal", "triu", "tril", "rot90", "rollaxis"),
):
    rule(_name, linear=True)(_moving(getattr(np, _name)))


def _undone_by(function: Callable[..., Any], inverse: Callable[..., Any]) -> Rule:
    def permute(ans: Any, x: Any, *args: Any, **kwargs: Any) -> list[Partial]:
        return [(lambda dx: function(dx, *args, **kwargs), lambda g: inverse(g, *args, **kwargs))]

    return permute


for _name in ("flip", "flipud", "fliplr", "swapaxes"):
    rule(_name, linear=True)(_undone_by(getattr(np, _name), getattr(np, _name)))
rule("fft.fftshift", linear=True)(_undone_by(np.fft.fftshift, np.fft.ifftshift))
rule("fft.ifftshift", linear=True)(_undone_by(np.fft.ifftshift, np.fft.fftshift))


@rule("pad", linear=True)
def _pad(
    ans: Any, x: Any, pad_width: Any, mode: Any = "constant", *, constant_values: Any = 0
) -> list[Partial]:
    require(mode in ("constant", "edge", "wrap", "reflect", "symmetric"), f"mode={mode!r}")
    if mode != "constant" or isinstance(pad_width, dict):
        return _gathering(lambda a: np.pad(a, pad_width, mode), x)
    starts = np.zeros((x.ndim, 2), int) + pad_width
    inside = tuple(slice(a, a + n) for (a, _), n in zip(starts.tolist(), x.shape, strict=True))
    return [_part(ans, inside, x.shape)]


@rule("sort")
def _sort(ans: Any, x: Any, axis: Any = -1, kind: Any = None) -> list[Partial]:
    return _gathering(lambda a: np.take_along_axis(a, np.argsort(x, axis, "stable"), axis), x)


@rule("partition")
def _partition(ans: Any, x: Any, kth: Any, axis: Any = -1) -> list[Partial]:
    def move(a: Any) -> Any:
        # np.argpartition need not give the order of np.partition, so match entries by their rank.
        ranked = np.take_along_axis(a, np.argsort(x, axis, "stable"), axis)
        return np.take_along_axis(ranked, np.argsort(np.argsort(ans, axis), axis), axis)

    return _gathering(move, x)


@rule("clip")
def _clip(
    ans: Any, x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> list[Partial]:
    """As ``minimum(maximum(x, low), high)``: each side of a tie gets a half."""
    low, high = min if a_min is None else a_min, max if a_max is None else a_max

    def scale(position: int, g: Any) -> Any:
        raised = x if low is None else np.maximum(x, low)
        if position == 2:
            return g * share(high, raised, ans)
        if high is not None:
            g = g * share(raised, high, ans)
        if low is not None:
            g = g * (share(low, x, raised) if position else share(x, low, raised))
        return g

    return [(partial(scale, position),) * 2 for position in range(3)]
