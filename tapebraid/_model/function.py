"""The decorators @step and @objective."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from types import FunctionType
from typing import Any, Literal, TypeVar, overload

import numpy as np

from tapebraid import _engines
from tapebraid._engines.rules import Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._model.recording import record_call
from tapebraid._numerics.batch import batch_of
from tapebraid._tape.operators import Recorded
from tapebraid._vectors.arrays import as_inexact
from tapebraid._vectors.static import is_fixed, static_in_p
from tapebraid._vectors.tree import flatten, tree_map

F = TypeVar("F", bound=Callable[..., Any])
Role = Literal["step", "objective"]


class Function:
    """A step or an objective ``f(u, p, at)``, with its derivatives.

    Attributes
    ----------
    vectorized : bool
    backend : str
        As given to the decorator.
    """

    _takes_lists = False
    """Whether a flat list of numbers, as the initial state of this step, is an array."""
    _recipe: tuple[Callable[..., "Function"], tuple[Any, ...]] | None = None
    """What made it, and from which arguments, if it wraps a closure that cannot be pickled."""

    def __init__(
        self,
        call: Callable[..., Any],
        role: Role,
        vectorized: bool,
        backend: str,
        compile: bool | None,
    ) -> None:
        if isinstance(call, Function):
            raise TypeError(f"{call._rules.name} is decorated already. Decorate it once.")
        if not callable(call):
            raise TypeError(
                f"@tb.{role} decorates a function f(u, p, at), not {call!r}. Options go by "
                f"keyword: @tb.{role}(vectorized=True)."
            )
        functools.update_wrapper(self, call, updated=())
        self._role = role
        self._rules: Rules = Rules(
            call, described(role, call), backend, vectorized, compile=compile
        )

    @property
    def vectorized(self) -> bool:
        return self._rules.vectorized

    @property
    def backend(self) -> str:
        return self._rules.backend

    def __call__(self, u: Any, p: Any, at: TimePoint) -> Any:
        """On plain values, just the call. On recorded values, a node on their tape."""
        if isinstance(u, Recorded) or isinstance(p, Recorded):
            return record_call(self._rules, self._role, u, p, at)
        if not self._rules.vectorized:
            return self._rules.plain(u, p, at)
        with self._context(at):
            return self._rules.call(u, p, at)

    def adjoint(self, u: Any, p: Any, at: TimePoint, bar: Any) -> tuple[Any, Any]:
        """(u_bar, p_bar) = ((∂f/∂u)ᵀ bar, (∂f/∂p)ᵀ bar), shaped like `u` and `p`."""
        rules = self._rules
        u, p, bar = self._state(u, "u"), _floats(p, "p"), self._state(bar, "bar")
        with self._context(at):
            u_bar, p_bar = rules.derivatives.vjp(rules.call, (u, p), (at,), bar)
        leaves, structure = flatten(p, is_fixed)
        pairs = zip(leaves, structure.leaves(p_bar, zeros=True), strict=True)
        return u_bar, structure.blank().build(0 * x if bar is None else bar for x, bar in pairs)

    def tangent(self, u: Any, p: Any, at: TimePoint, du: Any, dp: Any) -> Any:
        """∂f/∂u du + ∂f/∂p dp, shaped like the result.

        Without a way to compute it exactly, this is a finite difference, and a warning says so.
        """
        with self._context(at):
            return self._rules.tangent(
                self._state(u, "u"), _floats(p, "p"), at, self._state(du, "du"), _floats(dp, "dp")
            )

    def def_adjoint(self, adjoint: F) -> F:
        """Register ``adjoint(u, p, at, bar) -> (u_bar, p_bar)``; `p_bar` may be None."""
        self._rules = replace(self._rules, hand_adjoint=_callable(adjoint), verdicts={})
        return adjoint

    def def_tangent(self, tangent: F) -> F:
        """Register ``tangent(u, p, at, du, dp)``, the directional derivative."""
        self._rules = replace(self._rules, hand_tangent=_callable(tangent), verdicts={})
        return tangent

    def _state(self, u: Any, name: str) -> Any:
        """With a hand-written adjoint, a dataclass may be an opaque state, and stays as it is."""
        return u if self._rules.hand_adjoint and is_dataclass(u) else _floats(u, name)

    @contextmanager
    def _context(self, at: TimePoint) -> Iterator[None]:
        shape = np.shape(at.t) if self._rules.vectorized else ()
        with self._rules.derivatives.precision(), batch_of(shape[0] if shape else None):
            yield

    def __repr__(self) -> str:
        return f"<{self._rules.name.removeprefix('the ')}>"

    # Copies and pickles

    @property
    def _undecorated(self) -> Any:
        """The user's own function."""
        return self._rules.source or self._rules.call

    def __reduce__(self) -> tuple[Any, ...]:
        """It is made anew, so that nothing that solves have learnt of it comes along."""
        rules = self._rules
        _keep_findable(self._undecorated)
        options = self._role, rules.vectorized, rules.backend, rules.compile
        make, arguments = self._recipe or (Function, (rules.call, *options))
        made = {*functools.WRAPPER_ASSIGNMENTS, "__wrapped__", "_rules", "_recipe"}
        attributes = {name: x for name, x in vars(self).items() if name not in made}
        return make, arguments, (attributes, rules.hand_adjoint, rules.hand_tangent)

    def __setstate__(self, state: tuple[dict[str, Any], Any, Any]) -> None:
        attributes, adjoint, tangent = state
        vars(self).update(attributes)
        self._rules = replace(self._rules, hand_adjoint=adjoint, hand_tangent=tangent)


def _keep_findable(function: Any) -> None:
    """Let pickle find a function whose name now belongs to the `Function` that decorates it.

    Pickle looks a function up by its qualified name, so that name is extended to reach inside.
    """
    if isinstance(function, FunctionType):
        found: Any = sys.modules.get(function.__module__)
        for name in function.__qualname__.split("."):
            found = getattr(found, name, None)
        if isinstance(found, Function) and found._undecorated is function:
            function.__qualname__ += "._undecorated"


def described(role: str, function: Any) -> str:
    """How messages speak of it: "the step euler", but not "the step step"."""
    name = str(getattr(function, "__name__", type(function).__name__))
    return f"the {role}" if name in role.split() else f"the {role} {name}"


def _callable(rule: F) -> F:
    if not callable(rule):
        raise TypeError(f"A derivative must be a function, not {rule!r}.")
    return rule


def _floats(tree: Any, name: str) -> Any:
    """A copy of `tree` in floating point. Leaves that are not numbers stay as they are."""

    def convert(leaf: Any) -> Any:
        is_numeric = isinstance(leaf, (int, float, complex, np.ndarray, np.generic))
        return as_inexact(leaf, name).copy()[()] if is_numeric else leaf

    return tree_map(convert, tree, static=static_in_p)


def _decorate(function: Any, role: Role, vectorized: bool, backend: str, compile: Any) -> Any:
    if compile is not None and not isinstance(compile, (bool, np.bool_)):
        raise TypeError(f"compile must be None, True or False, not {compile!r}.")
    _engines.check(backend, vectorized=vectorized)
    decorate = functools.partial(
        Function,
        role=role,
        vectorized=bool(vectorized),
        backend=backend,
        compile=None if compile is None else bool(compile),
    )
    return decorate if function is None else decorate(function)


@overload
def step(
    function: Callable[..., Any],
    /,
    *,
    vectorized: bool = ...,
    backend: str = ...,
    compile: bool | None = ...,
) -> Function: ...
@overload
def step(
    *, vectorized: bool = ..., backend: str = ..., compile: bool | None = ...
) -> Callable[[Callable[..., Any]], Function]: ...
def step(
    function: Any = None,
    /,
    *,
    vectorized: bool = False,
    backend: str = "autograd",
    compile: bool | None = None,
) -> Any:
    """Declare ``f(u, p, at)`` to be a time step: it returns the state at ``at.t_next``.

    Parameters
    ----------
    vectorized : bool
        Each array of the state has a last axis of k independent time points, for any k ≥ 1.
        ``at.t`` and ``at.index`` then have shape (k,).
    backend : {"autograd", "jax"}
        What the function is written in. The default also takes plain NumPy, and then needs no
        autograd.
    compile : bool, optional
        None traces the function, and runs and differentiates the trace; where that cannot be done,
        ``result.notes`` says why. True makes that an `AdjointError`. False calls the function
        itself at every point, as one with side effects needs.
    """
    return _decorate(function, "step", vectorized, backend, compile)


@overload
def objective(
    function: Callable[..., Any],
    /,
    *,
    vectorized: bool = ...,
    backend: str = ...,
    compile: bool | None = ...,
) -> Function: ...
@overload
def objective(
    *, vectorized: bool = ..., backend: str = ..., compile: bool | None = ...
) -> Callable[[Callable[..., Any]], Function]: ...
def objective(
    function: Any = None,
    /,
    *,
    vectorized: bool = False,
    backend: str = "autograd",
    compile: bool | None = None,
) -> Any:
    """Declare ``f(u, p, at)`` to be one time point's real contribution to the objective.

    The options are those of `step`. Vectorized, it returns shape (k,).
    """
    return _decorate(function, "objective", vectorized, backend, compile)
