"""Lists the Fourier transforms that a function takes of its arguments."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from tapebraid._backends.autograd.box import box
from tapebraid._backends.autograd.constants import Snapshots
from tapebraid._backends.autograd.diagnosis import caller
from tapebraid._backends.autograd.linear import Linear
from tapebraid._backends.autograd.rules.table import primitive as named
from tapebraid._backends.autograd.trace import INPUT, Trace
from tapebraid._backends.transform import Transform
from tapebraid._vectors.static import is_fixed
from tapebraid._vectors.tree import Tree, tree_map


def _one(x: Any, n: Any = None, axis: Any = -1, *_: Any, **__: Any) -> Any:
    return [axis]


def _two(x: Any, s: Any = None, axes: Any = (-2, -1), *_: Any, **__: Any) -> Any:
    return _many(x, s, axes)


def _many(x: Any, s: Any = None, axes: Any = None, *_: Any, **__: Any) -> Any:
    return range(-(x.ndim if s is None else len(s)), 0) if axes is None else axes


_AXES: dict[Any, tuple[str, Callable[..., Any]]] = {
    named(f"fft.{kind}{suffix}"): (kind + suffix, axes)
    for kind in ("fft", "ifft", "rfft", "irfft")
    for suffix, axes in (("", _one), ("2", _two), ("n", _many))
}


class _Listing(Trace):
    def __init__(self) -> None:
        super().__init__(Snapshots(), reverse=False)
        self.found: list[Transform] = []

    def _linearize(
        self, primitive: Any, ans: Any, args: list[Any], kwargs: dict[str, Any], active: list[int]
    ) -> Linear:
        if primitive in _AXES:
            (name, axes_of), x = _AXES[primitive], args[0]
            axes = frozenset(axis % x.ndim for axis in axes_of(*args, **kwargs))
            self.found.append(Transform(name, x.shape, axes, caller()))
        return super()._linearize(primitive, ans, args, kwargs, active)


def transforms(
    function: Callable[..., Tree], args: Sequence[Tree], constants: Sequence[Any]
) -> list[Transform]:
    """Those of ``function(*args, *constants)``, in order, up to its end or its first error."""
    trace = _Listing()
    try:
        with suppress(Exception):
            boxed = tree_map(lambda x: box(trace, trace.add(INPUT, x), x), args, static=is_fixed)
            function(*boxed, *constants)
    finally:
        trace.close()
    return trace.found
