"""Discrete Fourier transforms. The matrix of a complex one is its own transpose."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tapebraid._backends.autograd.linear import Partial
from tapebraid._backends.autograd.rules.table import require, rule

_OTHER_NORM: dict[Any, Any] = {
    None: "forward",
    "backward": "forward",
    "forward": "backward",
    "ortho": "ortho",
}


def _multiplicity(n: int, axis: int, like: Any) -> Any:
    """How often each entry of a real transform of length n stands in the full spectrum."""
    count = np.ones(n // 2 + 1, like.real.dtype)
    count[1 : (n + 1) // 2] = 2
    return count.reshape((-1,) + (1,) * (like.ndim - 1 - axis))


def _resize(g: Any, shape: tuple[int, ...]) -> Any:
    """Cut or pad with zeros, as a transform does to an argument of another length."""
    if g.shape == shape:
        return g
    common = tuple(slice(n) for n in map(min, g.shape, shape))
    resized = np.zeros(shape, g.dtype)
    resized[common] = g[common]
    return resized


def _transform(kind: str, ans: Any, x: Any, s: Any, axes: Any, norm: Any) -> list[Partial]:
    if axes is None:
        axes = range(-(x.ndim if s is None else len(s)), 0)
    axes = [axis % x.ndim for axis in axes]
    require(len(set(axes)) == len(axes), "a repeated axis")
    function, last = getattr(np.fft, f"{kind}n"), axes[-1]

    def pull(g: Any) -> Any:
        if kind == "rfft":
            n = x.shape[last] if s is None or s[-1] in (None, -1) else s[-1]
            lengths = [*(g.shape[axis] for axis in axes[:-1]), n]
            g = np.conj(g) / _multiplicity(n, last, g)
            return _resize(np.fft.irfftn(g, lengths, axes, _OTHER_NORM[norm]), x.shape)
        if kind == "irfft":
            spectrum = np.conj(np.fft.rfftn(g, None, axes, _OTHER_NORM[norm]))
            return _resize(spectrum * _multiplicity(g.shape[last], last, g), x.shape)
        return _resize(function(g, None, axes, norm), x.shape)

    return [(lambda dx: function(dx, s, axes, norm), pull)]


def _along_one_axis(kind: str) -> Callable[..., list[Partial]]:
    def transform(ans: Any, x: Any, n: Any = None, axis: Any = -1, norm: Any = None) -> Any:
        return _transform(kind, ans, x, None if n is None else [n], [axis], norm)

    return transform


def _along_axes(kind: str, default: Any) -> Callable[..., list[Partial]]:
    def transform(ans: Any, x: Any, s: Any = None, axes: Any = default, norm: Any = None) -> Any:
        return _transform(kind, ans, x, s, axes, norm)

    return transform


for _kind in ("fft", "ifft", "rfft", "irfft"):
    rule(f"fft.{_kind}", linear=True)(_along_one_axis(_kind))
    rule(f"fft.{_kind}2", linear=True)(_along_axes(_kind, (-2, -1)))
    rule(f"fft.{_kind}n", linear=True)(_along_axes(_kind, None))
