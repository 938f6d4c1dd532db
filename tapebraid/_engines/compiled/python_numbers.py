"""Gives a function Python's own numbers where the user's loop would.

They differ from NumPy's scalars: two comparisons add up to 2 and not to True, and a division by
zero raises an error that the function may catch. Where a function fails on Python's numbers, as
``p.sum()`` does or a power that overflows, it is given NumPy's scalars instead.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import NUMBERS
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Tree

Mask = tuple[bool, ...]
"""For each leaf, whether it is a Python number."""

_NUMPY_GOES_ON = (ZeroDivisionError, OverflowError, AttributeError, TypeError, IndexError)
"""Errors of Python's numbers that NumPy's scalars do not raise. The call is then made on those."""
_REAL = frozenset({float, np.float64})
_COPY = methodcaller("copy")
_PERIOD = 65537
"""A prime, after so many entries of which the values that stand in for zeros repeat."""
_MOST_REMEMBERED, _MOST_TRIES = 64, 4


class OnNumbers:
    """``function(u, p, at)`` of the `kernel`, with Python's numbers for the leaves in the masks."""

    def __init__(self, kernel: PythonKernel, in_u: Mask, in_p: Mask) -> None:
        self.function: Callable[..., Tree] = kernel.rules.call
        self.masks = in_u, in_p
        self._space, self._target = kernel.array_spaces()
        self._p_space = kernel.parameters.space
        self._last_p: tuple[Any, Tree] = (self, None)
        """Most calls get the very same p. This is the last one, and what it became."""
        self._has_failed = False

    def __call__(self, u: Tree, p: Tree, at: Any) -> Tree:
        try:
            return self.on_numbers(u, p, at)
        except _NUMPY_GOES_ON:
            self._has_failed = True
        return self.function(u, p, at)

    def on_numbers(self, u: Tree, p: Tree, at: Any) -> Tree:
        result = self.function(*self._converted(u, p), at)
        is_real = type(result) is np.ndarray and result.dtype.kind == "f"
        is_real = is_real or (type(result) is tuple and _REAL.issuperset(map(type, result)))
        if not (is_real or isinstance(result, float) or self._target.is_complex):
            with suppress(ValueError):  # a result of the wrong form is reported elsewhere
                if any(map(np.iscomplexobj, self._target.structure.leaves(result))):
                    raise TypeError("Python has taken a complex root of a negative number")
        return result

    def arguments(self, u: Tree, p: Tree, at: Any) -> tuple[Tree, Tree]:
        """`u` and `p` in the types in which an earlier call at this point has passed them on."""
        if self._has_failed:
            try:
                self.on_numbers(u, p, at)
            except _NUMPY_GOES_ON:
                return u, p
        return self._converted(u, p, lambda x: x)

    def _converted(self, u: Tree, p: Tree, keep: Callable[[Any], Any] = _COPY) -> tuple[Tree, Tree]:
        """By default the state is copied, as a call that fails may have overwritten it."""
        (in_u, in_p), form = self.masks, self._space.structure
        if self._last_p[0] is not p:
            pairs = zip(self._p_space.structure.leaves(p), in_p, strict=True)
            self._last_p = (
                p,
                self._p_space.structure.build(x.item() if on else x for x, on in pairs),
            )
        if form.kind is None:
            return u.item() if in_u[0] else keep(u), self._last_p[1]
        pairs = zip(form.leaves(u), in_u, strict=True)
        return form.build([x.item() if on else keep(x) for x, on in pairs]), self._last_p[1]


def with_python_numbers(kernel: PythonKernel, example: Data, times: Times, p: Data) -> Rules:
    """The kernel's rules, or a copy of them whose function is an `OnNumbers`.

    A step also settles which parts of the state are numbers, for the objectives that follow it:
    those that it hands on as Python's.
    """
    rules, (space, target), p_space = kernel.rules, kernel.array_spaces(), kernel.parameters.space
    is_step, in_p = bool(times.stride) and space is target, p_space.own_types.python_numbers
    in_u = space.own_types.python_numbers if is_step else space.numbers_handed_on
    in_u = in_u if in_u and not rules.vectorized else (False,) * len(space.leaves)
    may_become = is_step and not all(leaf.shape for leaf in space.leaves)
    if not any((*in_u, *in_p, may_become)):
        return rules
    key = space, p_space, in_u, in_p
    if (masks := rules.number_masks.get(key)) is None:
        if len(rules.number_masks) >= _MOST_REMEMBERED:
            rules.number_masks.clear()
        masks = rules.number_masks[key] = _masks(kernel, example, times, p, (in_u, in_p), is_step)
    in_u, in_p = masks
    if is_step:
        space.numbers_handed_on = in_u
    if not any((*in_u, *in_p)):
        return rules
    call, source = OnNumbers(kernel, in_u, in_p), rules.source or rules.call
    return rules.for_one_solve(call=call, unwrapped=rules.call, source=source)


def _masks(
    kernel: PythonKernel, example: Data, times: Times, p: Data, given: Sequence[Mask], is_step: bool
) -> tuple[Mask, Mask]:
    """Those of the `given` numbers that the function takes as Python's, found by calling it."""
    (in_u, in_p), space = given, kernel.array_spaces()[0]
    none = (False,) * len(in_u)
    may_change = is_step and not kernel.rules.vectorized
    for _ in range(_MOST_TRIES):
        function = OnNumbers(kernel, in_u, in_p)
        try:
            result = kernel.call_once(function.on_numbers, beside(space, example), times, p)
            leaves = space.structure.leaves(result) if may_change else []
        except (AttributeError, TypeError, IndexError):
            if not any(in_u):
                return none, (False,) * len(in_p)
            in_u, may_change = none, False
            continue
        except Exception:  # It may fail at this state alone. If not, the solve will show why.
            break
        pairs = zip(space.leaves, leaves, strict=False)
        handed_on = tuple(
            leaf.dtype.char in "dD" and not leaf.shape and type(x) in NUMBERS for leaf, x in pairs
        )
        if not may_change or handed_on == in_u:
            break
        in_u = handed_on
    return in_u, in_p


def beside(space: ArraySpace, example: Data) -> Data:
    """A state near the `example`, at which no term vanishes by chance."""
    moved = space.jitter(example, np.zeros(1), 0.01)
    offsets = 1e-3 * (2 + np.cos(np.arange(min(moved.size, _PERIOD))))
    np.copyto(moved, np.resize(offsets, moved.shape), where=moved == 0)
    return moved.astype(space.dtype, copy=False)
