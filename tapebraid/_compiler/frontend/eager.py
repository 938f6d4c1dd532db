"""Eager tracing: differentiates one call of a function, by tracing it on the values themselves.

The trace is made anew for every call, so the function may branch on anything and read anything. The
derivative rules are the same as for a symbolic trace.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from tapebraid._compiler.array.traced import is_plain, node_of, traced
from tapebraid._compiler.frontend.divergence import agree, first_different_line
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.refusals import DIFFERS, STALE, advice_on, reason_of
from tapebraid._compiler.frontend.stand_ins import user_scope
from tapebraid._compiler.ir.core import INPUT, Node, placeholder
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.locations import Place, origin, shown
from tapebraid._compiler.ir.recording import Recording, Transform, Untraceable, current
from tapebraid._compiler.primitives.bridge import autograd_bridge
from tapebraid._compiler.transforms.derivatives import computed, jvp, vjp
from tapebraid._errors import AdjointError, TapebraidError
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten

Mode = Literal["jvp", "vjp"]

_PASSED_ON = (TapebraidError, MemoryError, FloatingPointError, Warning)
"""Errors that say nothing about tracing, and so reach the caller as they are."""


class _EagerCall:
    """One call of ``function(*args, *constants)``, which can be run traced or plainly."""

    structure: Structure
    outputs: list[Node]

    def __init__(self, function: Callable[..., Tree], args: Tree, constants: Sequence[Any]) -> None:
        self._function, self._constants = function, constants
        leaves, self.form = flatten(args, is_fixed)
        self.values = [_inexact(leaf) for leaf in leaves]
        self._are_numbers = [type(leaf) in (float, complex) for leaf in leaves]
        self.inputs = [placeholder(x.shape, x.dtype, x) for x in self.values]

    def run(self) -> None:
        """Trace the call, and set `outputs` and their `structure`."""
        with user_scope() as scope:
            try:
                pairs = zip(self.inputs, self._are_numbers, strict=True)
                args = self.form.build(traced(x, weak=is_number) for x, is_number in pairs)
                result = scope.call(self._function, [self.form], args, self._constants)
                leaves, self.structure = flatten(result, is_setting)
                self.outputs = list(map(node_of, leaves))
            finally:
                scope.commit()

    def plain(self) -> list[Any]:
        """The leaves of the result of the function itself, on plain copies of the arguments."""
        pairs = zip(self.values, self._are_numbers, strict=True)
        args = self.form.build(x.item() if is_number else x.copy()[()] for x, is_number in pairs)
        leaves = flatten(self._function(*args, *self._constants), is_setting)[0]
        if not is_plain(leaves):
            raise Untraceable(STALE)
        return list(map(np.array, leaves))

    def confirm(self) -> None:
        """Raise `Untraceable` unless the trace has the same values as the function itself."""
        if any(x.op is INPUT and x not in self.inputs for x in ancestors(self.outputs)):
            raise Untraceable(STALE)
        found, expected = [node.value for node in self.outputs], self.plain()
        # A function that does not even repeat its own result cannot be judged this way.
        if not agree(found, expected, self.values) and agree(self.plain(), expected, self.values):
            raise _Differs(first_different_line(self.plain, self._run_again))

    def _run_again(self) -> None:
        with Recording(symbolic=False, in_user_code=True), EnvironmentLog():
            self.run()

    def refusal(self, error: Exception) -> Exception:
        """The error to raise for an `error` that has ended the trace.

        If the plain function fails too, that is its own error. Otherwise tracing is at fault, and
        it is an `AdjointError` that names the line.
        """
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


class _Differs(Untraceable):
    """The trace has other values than the function. `place` is the first line that differs."""

    def __init__(self, place: Place | None) -> None:
        remedy = "Write this in another way, or give the function an adjoint with def_adjoint"
        super().__init__(DIFFERS if current.get().lookalikes else f"{DIFFERS}. {remedy}")
        self.place = place


def _inexact(leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array if array.dtype.kind in "fc" else array.astype(float)


def _filled(found: Sequence[Any], nodes: Sequence[Node]) -> list[Any]:
    """`found` as new arrays or numbers in the types of `nodes`, with zeros for None."""
    results = [np.zeros(node.shape, _inexact(node.value).dtype) for node in nodes]
    for result, x in zip(results, found, strict=True):
        if x is not None:
            result[...] = x
    return [result[()] for result in results]


def differentiate(
    mode: Mode,
    function: Callable[..., Tree],
    args: Tree,
    constants: Sequence[Any],
    seed: Tree,
    *,
    confirm: bool = True,
) -> Tree:
    """The jvp or the vjp of ``function(*args, *constants)`` in the trees `args`.

    For the jvp, `seed` holds the tangents of `args`. For the vjp, it is the cotangent of the
    result. With `confirm`, the trace is compared with a plain call.

    A function that uses autograd may be beyond the tracer, for instance if it calls
    ``autograd.grad``. Autograd is then given the whole call.
    """
    call = _EagerCall(function, args, constants)
    with Recording(symbolic=False, in_user_code=True) as recorded, EnvironmentLog() as log:
        try:
            call.run()
            if confirm:
                call.confirm()
        except Exception as error:
            if isinstance(error, _PASSED_ON) and not isinstance(error, Untraceable):
                raise
            failure = call.refusal(error)
        else:
            recorded.in_user_code = False
            return _propagated(mode, call, seed)
    if log.uses_autograd and isinstance(failure, AdjointError) and (bridge := autograd_bridge()):
        with suppress(AdjointError):
            return getattr(bridge, mode)(function, args, constants, seed)
    raise failure


def _propagated(mode: Mode, call: _EagerCall, seed: Tree) -> Any:
    """Run the jvp or the vjp pass. If the result is not finite, repeat it with the safer rules."""
    forwards = mode == "jvp"
    given, wanted = (call.form, call.structure) if forwards else (call.structure, call.form)
    seeds = [x if x is None else np.asarray(x) for x in given.leaves(seed, zeros=True)]
    with np.errstate(all="ignore"):
        for zero_times_inf_is_zero in (False, True):
            current.get().zero_times_inf_is_zero = zero_times_inf_is_zero
            found = (jvp if forwards else vjp)(call.inputs, call.outputs, seeds, computed)
            if all(x is None or np.isfinite(x).all() for x in found):
                break
    return wanted.build(_filled(found, call.outputs if forwards else call.inputs))


def fourier_calls(
    function: Callable[..., Tree], args: Tree, constants: Sequence[Any]
) -> list[Transform]:
    """The Fourier transforms of one call, in order, up to its end or its first error.

    The checks use this to explain why a function has failed, so an error here is expected.
    """
    with Recording(symbolic=False) as recorded, EnvironmentLog(), suppress(Exception):
        _EagerCall(function, args, constants).run()
    return recorded.fourier_calls
