"""The derivative of one recorded call, as a linear map with its transpose.

Bars follow autograd's convention, so that its rules and ours can be mixed: they are the conjugates
of the bars under Re<x, y>, and the transpose of a complex-linear map has no conjugation in it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

ARRAYS = (np.ndarray, np.generic)

Map = Callable[[Any], Any]

Partial = tuple[Map, Map]
"""The derivative by one argument: (its tangent -> the result's, the result's bar -> its bar).

Neither map may write to its input. Either may ignore broadcasting and leave an imaginary part on
a real value: `to_bar` and `to_tangent` see to both.
"""


class Linear(Protocol):
    """The derivative of a call by all of its traced arguments."""

    def push(self, tangents: Sequence[Any]) -> Any:
        """The tangent of the result, from one tangent per traced argument."""

    def pull(self, bar: Any) -> Sequence[Any]:
        """One bar per traced argument, from the bar of the result."""


class Partials:
    """A derivative given argument by argument, of which those at `positions` are traced."""

    __slots__ = ("_result", "_terms")

    def __init__(
        self,
        partials: Sequence[Partial | None],
        positions: Sequence[int],
        args: Sequence[Any],
        result: Any,
    ) -> None:
        self._result = result
        self._terms: list[tuple[Map, Map, Any]] = []
        for i in positions:
            partial = partials[i] if i < len(partials) else None
            if partial is None or not isinstance(args[i], ARRAYS):
                raise NotImplementedError("no rule for one of its traced arguments")
            self._terms.append((*partial, args[i]))

    def push(self, tangents: Sequence[Any]) -> Any:
        terms = [push(dx) for (push, _, _), dx in zip(self._terms, tangents, strict=True)]
        return to_tangent(sum(terms[1:], terms[0]), self._result)

    def pull(self, bar: Any) -> Sequence[Any]:
        return [to_bar(pull(bar), x) for _, pull, x in self._terms]


def is_array(value: Any) -> bool:
    """Whether a recorded value is numeric, and not a container such as the result of `split`."""
    return isinstance(value, ARRAYS)


def to_bar(bar: Any, value: Any) -> Any:
    """`bar` summed over the axes along which `value` was broadcast, and real if `value` is."""
    shape = value.shape
    if bar.shape != shape:
        if shape:
            extra = bar.ndim - len(shape)
            axes = (*range(extra), *(i for i, n in enumerate(shape, extra) if n == 1))
            bar = np.add.reduce(bar, axes).reshape(shape)
        else:
            bar = np.add.reduce(bar, None)
    return bar if bar.dtype is value.dtype else _to_dtype(bar, value.dtype)


def to_tangent(tangent: Any, value: Any) -> Any:
    """`tangent` broadcast to the shape of `value`, and real if `value` is."""
    if tangent.shape != value.shape:
        tangent = np.broadcast_to(tangent, value.shape)
    return _to_dtype(tangent, value.dtype)


def _to_dtype(x: Any, dtype: np.dtype[Any]) -> Any:
    return (x if dtype.kind == "c" else x.real).astype(dtype, copy=False)
