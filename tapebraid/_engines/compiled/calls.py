"""Derivatives call by call: the function is traced anew each time, on the values themselves.

It may then branch on anything and read anything. The rules are those of any other trace.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from tapebraid._compiler.array.traced import is_plain, node_of, traced
from tapebraid._compiler.fourier_calls import Transform
from tapebraid._compiler.frontend.divergence import first_different_line
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.ir.graph import (
    INPUT,
    Node,
    Untraceable,
    ancestors,
    current,
    placeholder,
    recording,
)
from tapebraid._compiler.places import Place, origin, shown
from tapebraid._compiler.transforms.derivatives import computed, pull, push
from tapebraid._engines import lender
from tapebraid._engines.backend import PointAdjoint
from tapebraid._engines.compiled.python_numbers import OnNumbers
from tapebraid._engines.compiled.tracing import STALE, agree
from tapebraid._errors import AdjointError, TapebraidError
from tapebraid._vectors.own_types import Unusual
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten

_PASSED_ON = (TapebraidError, MemoryError, FloatingPointError, Warning)
_CONFIRM_EVERY = 17
"""Besides the 1st, 2nd, 4th, 8th... adjoint, one in so many is compared with a plain call."""


class _Call:
    """One traced call of ``function(*args, *constants)``."""

    structure: Structure
    outputs: list[Node]

    def __init__(self, function: Callable[..., Tree], args: Tree, constants: Sequence[Any]) -> None:
        self._function, self._constants = function, constants
        leaves, self.form = flatten(args, is_fixed)
        self.values = [_inexact(leaf) for leaf in leaves]
        self._are_numbers = [type(leaf) in (float, complex) for leaf in leaves]
        self.inputs = [placeholder(x.shape, x.dtype, x) for x in self.values]

    def run(self) -> None:
        with Scope() as scope:
            try:
                pairs = zip(self.inputs, self._are_numbers, strict=True)
                args = self.form.build(traced(x, weak=is_number) for x, is_number in pairs)
                result = scope.call(self._function, [self.form], *args, *self._constants)
                leaves, self.structure = flatten(result, is_setting)
                self.outputs = list(map(node_of, leaves))
            finally:
                scope.commit()

    def plain(self) -> list[Any]:
        pairs = zip(self.values, self._are_numbers, strict=True)
        args = self.form.build(x.item() if is_number else x.copy()[()] for x, is_number in pairs)
        leaves = flatten(self._function(*args, *self._constants), is_setting)[0]
        if not is_plain(leaves):
            raise Untraceable(STALE)
        return list(map(np.array, leaves))

    def confirm(self) -> None:
        """Refuse a trace whose values are not those of the function itself."""
        if any(x.op is INPUT and x not in self.inputs for x in ancestors(self.outputs)):
            raise Untraceable(STALE)
        found, expected = [node.value for node in self.outputs], self.plain()
        # A function that does not even repeat its own result cannot be judged this way.
        if not agree(found, expected, self.values) and agree(self.plain(), expected, self.values):
            raise _Differs(first_different_line(self.plain, self._run_again))

    def _run_again(self) -> None:
        with recording(symbolic=False, is_users=True):
            self.run()

    def refusal(self, error: Exception) -> Exception:
        """What to raise for an `error` in the trace: itself, if the function fails anyway."""
        if not isinstance(error, Untraceable):
            try:
                self.plain()
            except Exception as own:
                return own
        name = getattr(self._function, "__name__", "<lambda>").replace("<lambda>", "the function")
        place = (isinstance(error, _Differs) and error.place) or origin(error, self._function)
        reason = reason_of(error) + advice_on(current.get().lookalikes)
        refused = AdjointError(f"Cannot differentiate {name}: {reason}.{shown(place)}")
        refused.__cause__ = error
        return refused


DIFFERS = "its result on traced values is not the one on plain values"


class _Differs(Untraceable):
    def __init__(self, place: Place | None) -> None:
        remedy = "Write this in another way, or give the function an adjoint with def_adjoint"
        super().__init__(DIFFERS if current.get().lookalikes else f"{DIFFERS}. {remedy}")
        self.place = place


def advice_on(lookalikes: Iterable[Unusual]) -> str:
    """Further sentences for a refusal, as such types are its likeliest cause."""
    return "".join(
        f". It reads {path}, a {kind}, which a trace can take only for a plain array. {remedy}"
        for path, kind, remedy in lookalikes
    )


def reason_of(error: Exception) -> str:
    if isinstance(error.__cause__, Untraceable):  # as NumPy wraps it
        error = error.__cause__
    if type(error).__module__.startswith(("tapebraid._compiler", "tapebraid._engines.compiled")):
        return str(error)
    return (
        f"a traced value reached code that cannot follow it ({type(error).__name__}: "
        f"{str(error)[:200]}). Use NumPy, tb.linalg and tb.root for what depends on u or p, or "
        "give the function an adjoint with def_adjoint"
    )


def _inexact(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _filled(found: Sequence[Any], nodes: Sequence[Node]) -> list[Any]:
    """New arrays or numbers, with zeros for None."""
    results = [np.zeros(node.shape, _inexact(node.value).dtype) for node in nodes]
    for result, x in zip(results, found, strict=True):
        if x is not None:
            result[...] = x
    return [result[()] for result in results]


def _differentiated(
    name: str, function: Callable[..., Tree], args: Tree, constants: Any, seed: Tree, confirm: bool
) -> Any:
    if isinstance(function, OnNumbers):
        args, function = function.arguments(*args, *constants), function.function
    call = _Call(function, args, constants)
    with recording(symbolic=False, is_users=True) as recorded:
        try:
            call.run()
            if confirm:
                call.confirm()
        except Exception as error:
            if isinstance(error, _PASSED_ON) and not isinstance(error, Untraceable):
                raise
            failure = call.refusal(error)
        else:
            recorded.is_users = False
            return _swept(name, call, seed)
    if recorded.borrows and isinstance(failure, AdjointError):
        with suppress(AdjointError):
            return getattr(lender(), name)(function, args, constants, seed)
    raise failure


def _swept(name: str, call: _Call, seed: Tree) -> Any:
    forwards = name == "jvp"
    given, wanted = (call.form, call.structure) if forwards else (call.structure, call.form)
    seeds = [x if x is None else np.asarray(x) for x in given.leaves(seed, zeros=True)]
    with np.errstate(all="ignore"):
        for careful in (False, True):
            current.get().careful = careful
            found = (push if forwards else pull)(call.inputs, call.outputs, seeds, computed)
            if all(x is None or np.isfinite(x).all() for x in found):
                break
    return wanted.build(_filled(found, call.outputs if forwards else call.inputs))


def vjp(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...], bar: Tree
) -> Any:
    return _differentiated("vjp", function, args, constants, bar, True)


def jvp(
    function: Callable[..., Tree],
    args: tuple[Tree, ...],
    constants: tuple[Any, ...],
    tangents: tuple[Tree, ...],
) -> Tree:
    return _differentiated("jvp", function, args, constants, tangents, True)


def repeated_adjoint(function: Callable[..., Tree], *, doubted: bool = False) -> PointAdjoint:
    calls = count(1)

    def adjoint(u: Tree, p: Tree, at: Any, bar: Tree) -> Any:
        n = next(calls)
        confirm = doubted or n.bit_count() == 1 or not n % _CONFIRM_EVERY
        return _differentiated("vjp", function, (u, p), (at,), bar, confirm)

    return adjoint


def transforms(
    function: Callable[..., Tree], args: tuple[Tree, ...], constants: tuple[Any, ...]
) -> list[Transform]:
    """The Fourier transforms of one call, in order, up to its end or its first error."""
    function = function.function if isinstance(function, OnNumbers) else function
    with recording(symbolic=False) as recorded, suppress(Exception):
        _Call(function, args, constants).run()
    return recorded.transforms
