"""Eager tracing: differentiates one call of a function, by tracing it on the values themselves.

The trace is made anew for every call, so the function may branch on anything and read anything. The
derivative rules are the same as for a symbolic trace. But all the work of tracing is now done in
each step, so the common cases have short cuts: `operators` and `functions` record them, `adjoint`
is the reverse pass, and `reuse` keeps the function's stand-ins from call to call. A short cut that
does not apply leaves the call to the general rules, which alone raise errors about tracing.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from tapebraid._compiler.array.node_cache import NodeCache
from tapebraid._compiler.array.traced import is_plain, node_of, traced, valued
from tapebraid._compiler.frontend.divergence import agree, first_different_line
from tapebraid._compiler.frontend.eager import roots  # noqa: F401  (registers its rule)
from tapebraid._compiler.frontend.eager.adjoint import cotangents
from tapebraid._compiler.frontend.eager.operations import expanded
from tapebraid._compiler.frontend.eager.operators import add_short_cuts
from tapebraid._compiler.frontend.eager.reuse import Surroundings
from tapebraid._compiler.frontend.eager.trees import Form, taken_apart
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.refusals import DIFFERS, STALE, advice_on, reason_of
from tapebraid._compiler.frontend.scope import Scope
from tapebraid._compiler.frontend.stand_ins import user_scope
from tapebraid._compiler.ir.core import INPUT, Node
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.locations import Place, origin, shown
from tapebraid._compiler.ir.recording import Recording, Transform, Untraceable, current
from tapebraid._compiler.primitives.bridge import autograd_bridge
from tapebraid._compiler.transforms.derivatives import computed, jvp, vjp
from tapebraid._errors import AdjointError, TapebraidError
from tapebraid._vectors.finite import all_finite
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Tree

Mode = Literal["jvp", "vjp"]

_PASSED_ON = (TapebraidError, MemoryError, FloatingPointError, Warning)
"""Errors that say nothing about tracing, and so reach the caller as they are."""

_NODE_BYTES = 300
"""What Python needs for a node and its array, besides the entries."""

add_short_cuts()


class EagerCall:
    """One call of ``function(*args, *constants)``, which can be run traced or plainly."""

    result_form: Form
    outputs: list[Node]

    def __init__(self, function: Callable[..., Tree], args: Tree, constants: Sequence[Any]) -> None:
        self._function, self._constants = function, constants
        leaves, self.form = taken_apart(args, is_fixed)
        self.inputs: list[Node] = []
        self._are_numbers: list[bool] = []
        for leaf in leaves:
            x = leaf if type(leaf) is np.ndarray and leaf.ndim else np.asarray(leaf)[()]
            self.inputs.append(Node(INPUT, (), x.shape, x.dtype, x))
            self._are_numbers.append(type(leaf) in (float, complex))

    def run(self, scope: Scope, as_seen: Callable[..., Any] = valued) -> bool:
        """Trace the call, and set `outputs`. Returns whether it has written to any stand-in.

        ``as_seen(node, weak)`` is what the function is given for an input.
        """
        with scope:
            try:
                args = self.form.build(list(map(as_seen, self.inputs, self._are_numbers)))
                if self.form.has_statics:
                    result = scope.call(
                        self._function, [self.form.structure], args, self._constants
                    )
                else:
                    result = scope.adapt(self._function)(*args, *self._constants)
                leaves, self.result_form = taken_apart(result, is_setting)
                self.outputs = list(map(node_of, leaves))
            finally:
                if (has_written := bool(scope.contents())) or scope.unwatched:
                    scope.commit()
        return has_written

    def run_without_short_cuts(self) -> None:
        with EnvironmentLog():
            self.run(user_scope(), lambda node, weak: traced(node, weak=weak))

    def plain(self) -> list[Any]:
        """The leaves of the result of the function itself, on plain copies of the arguments."""
        pairs = zip(self.inputs, self._are_numbers, strict=True)
        args = self.form.build([x.value.item() if weak else x.value.copy() for x, weak in pairs])
        leaves = taken_apart(self._function(*args, *self._constants), is_setting)[0]
        if not is_plain(leaves):
            raise Untraceable(STALE)
        return list(map(np.array, leaves))

    def confirm(self) -> None:
        """Raise `Untraceable` unless the trace has the same values as the function itself."""
        if any(x.op is INPUT and x not in self.inputs for x in ancestors(self.outputs)):
            raise Untraceable(STALE)
        found, expected = [node.value for node in self.outputs], self.plain()
        given = [node.value for node in self.inputs]
        # A function that does not even repeat its own result cannot be judged this way.
        if not agree(found, expected, given) and agree(self.plain(), expected, given):
            raise _Differs(first_different_line(self.plain, self._run_again))

    def vjp(self, bar: Tree) -> Any:
        """Another reverse pass over the trace."""
        with Recording(symbolic=False), EnvironmentLog(), np.errstate(all="ignore"):
            return _propagated("vjp", self, bar)

    def size(self) -> tuple[int, int]:
        """The number of nodes in the trace, and about how many bytes they hold."""
        nodes = ancestors([*self.inputs, *self.outputs])
        return len(nodes), sum([_NODE_BYTES + x.size * x.dtype.itemsize for x in nodes])

    def _run_again(self) -> None:
        with Recording(symbolic=False, in_user_code=True):
            self.run_without_short_cuts()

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


def _filled(x: Any, node: Node) -> Any:
    """`x` as a new array or a number in the inexact type of `node`, or zeros for None."""
    if x is None:
        return np.zeros(node.shape, node.dtype if node.dtype.kind in "fc" else float)[()]
    if node.shape:
        return np.array(x, node.dtype, order="C")
    return x if type(x) is node.dtype.type else node.dtype.type(x)


class EagerFunction:
    """The derivatives of the calls of one `function`."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        self._function = function
        self._recipes: dict[Any, Any] = {}
        self._kept: list[Surroundings] = []
        """Those of the last call. A call takes them out, so no two threads use them at once."""

    def at(
        self,
        mode: Mode,
        args: Tree,
        constants: Sequence[Any],
        seed: Tree,
        confirm: bool,
        keep: Callable[[EagerCall], None] | None = None,
    ) -> Tree:
        """The jvp or the vjp of ``function(*args, *constants)`` in the trees `args`.

        For the jvp, `seed` holds the tangents of `args`. For the vjp, it is the cotangent of the
        result. With `confirm`, the trace is compared with a plain call. `keep` is given the trace.

        A function that uses autograd may be beyond the tracer, for instance if it calls
        ``autograd.grad``. Autograd is then given the whole call.
        """
        call, around = EagerCall(self._function, args, constants), self._surroundings()
        with around.recording() as recorded, around.log as log:
            try:
                with NodeCache(self._recipes, confirm):
                    has_written = call.run(around.scope)
                if confirm:
                    call.confirm()
            except Exception as error:
                if isinstance(error, _PASSED_ON) and not isinstance(error, Untraceable):
                    raise
                failure = call.refusal(error)
            else:
                if not (has_written or log.temporaries):
                    self._kept.append(around)
                if keep is not None:
                    keep(call)
                recorded.in_user_code = False
                with np.errstate(all="ignore"):
                    return _propagated(mode, call, seed)
        bridge = autograd_bridge() if log.uses_autograd else None
        if bridge and isinstance(failure, AdjointError):
            with suppress(AdjointError):
                return getattr(bridge, mode)(self._function, args, constants, seed)
        raise failure

    def _surroundings(self) -> Surroundings:
        try:
            kept = self._kept.pop()
        except IndexError:
            return Surroundings()
        return kept if kept.resume() else Surroundings()


def differentiate(
    mode: Mode, function: Callable[..., Tree], args: Tree, constants: Sequence[Any], seed: Tree
) -> Tree:
    """`EagerFunction.at` for a single call, which is confirmed."""
    return EagerFunction(function).at(mode, args, constants, seed, confirm=True)


def _propagated(mode: Mode, call: EagerCall, seed: Tree) -> Any:
    """Run the jvp or the vjp pass. If the result is not finite, repeat it with the safer rules."""
    forwards, inputs, outputs = mode == "jvp", call.inputs, call.outputs
    given, wanted = (call.form, call.result_form) if forwards else (call.result_form, call.form)
    seeds = given.structure.leaves(seed, zeros=True)
    found = (
        _by_rules(jvp, inputs, outputs, seeds) if forwards else cotangents(inputs, outputs, seeds)
    )
    if not all(map(_is_finite, found)):
        current.get().zero_times_inf_is_zero = True
        outputs = expanded(outputs, inputs[0].order)
        found = _by_rules(jvp if forwards else vjp, inputs, outputs, seeds)
    return wanted.build(list(map(_filled, found, outputs if forwards else inputs)))


def _by_rules(run_pass: Any, inputs: list[Node], outputs: list[Node], seeds: list[Any]) -> Any:
    return run_pass(inputs, outputs, [x if x is None else np.asarray(x) for x in seeds], computed)


def _is_finite(x: Any) -> bool:
    return math.isfinite(x) if type(x) is np.float64 else x is None or all_finite(x)


def fourier_calls(
    function: Callable[..., Tree], args: Tree, constants: Sequence[Any]
) -> list[Transform]:
    """The Fourier transforms of one call, in order, up to its end or its first error.

    The checks use this to explain why a function has failed, so an error here is expected.
    """
    with Recording(symbolic=False) as recorded, suppress(Exception):
        EagerCall(function, args, constants).run_without_short_cuts()
    return recorded.fourier_calls
