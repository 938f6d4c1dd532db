"""A user's function together with its derivatives, hand-written or generated."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from tapebraid import _engines
from tapebraid._engines.backend import Backend
from tapebraid._engines.manual import Manual
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import AdjointError, NoTangentError
from tapebraid._vectors.difference import central
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Tree, flatten, tree_map

Opaque = tuple[VectorSpace | None, VectorSpace | None]
"""The user's vector operations for a function's argument u and for its result, where opaque."""


class FiniteDifferenceWarning(UserWarning):
    """A tangent was approximated, because no exact one is to be had."""


class _Transient(dict[Any, Any]):
    """A cache that is left behind when its owner is copied or pickled."""

    def __reduce__(self) -> Any:
        return _Transient, ()


@dataclass(eq=False)
class Rules:
    """``call(u, p, at)`` and the ways to differentiate it. All take and give plain values."""

    call: Callable[..., Any]
    name: str
    """How messages speak of it, such as "the step euler"."""
    backend: str = _engines.DEFAULT
    vectorized: bool = False
    hand_adjoint: Callable[..., Any] | None = None
    hand_tangent: Callable[..., Any] | None = None
    compile: bool | None = None
    """Whether it must be traced, or must not be; None tries."""
    source: Any = None
    """The user's own function, where `call` only wraps it. Caches live as long as it does."""
    data: bytes = b""
    """A fingerprint of the measurements that it holds, on which ranks must agree."""
    quickest: dict[str, float] = field(default_factory=dict)
    """By operation, the seconds of the quickest call so far, which is a batch's fixed cost."""
    verdicts: dict[Any, Any] = field(default_factory=dict)
    """What the checks have found, so that they need not run again."""
    traces: dict[Any, Any] = field(default_factory=_Transient, init=False)
    """The traces that a later solve may use again."""
    tangents: dict[Any, Any] = field(default_factory=_Transient, init=False)
    """The functions that Hessian products have derived from it, with their own traces."""
    call_cost: float = field(default=1.0, init=False)
    """How many times as long a plain call takes as its operations alone would."""
    audits: dict[Any, str] = field(default_factory=_Transient, init=False)
    """For each trace of this function that was audited, why it is wrong; "" if it was not."""
    number_masks: dict[Any, Any] = field(default_factory=_Transient, init=False)
    """Which of its arguments it has been found to take as Python's own numbers."""
    catches_warnings: bool | None = field(default=None, init=False)
    """Whether it has a handler for NumPy's warnings, once that has been looked for."""
    unwrapped: Callable[..., Any] | None = field(default=None, init=False)
    """In the copy for one solve whose `call` converts its arguments: the `call` that does not."""
    doubted: bool = field(default=False, init=False)
    """In the copy for one solve: a trace of this function has differed from it."""

    def for_one_solve(self, **changes: Any) -> "Rules":
        """A copy with these `changes`. It shares what is known of the function, and adds to it."""
        twin = object.__new__(Rules)
        vars(twin).update(vars(self), **changes)
        return twin

    @cached_property
    def derivatives(self) -> Backend:
        """What calls it and differentiates it."""
        host, rules = _engines.load(self.backend), (self.hand_adjoint, self.hand_tangent)
        return host if all(rule is None for rule in rules) else Manual(host, *rules)

    def plain(self, u: Any, p: Tree, at: TimePoint) -> Any:
        """One call outside any kernel."""
        return self.derivatives.plain(self.call, u, p, at)

    def adjoint(self, *, opaque: bool = False) -> Callable[..., Any]:
        """``(u, p, at, bar) -> (u_bar, p_bar)``, for the calls of one solve or one tape."""
        if opaque and self.hand_adjoint is None:
            raise AdjointError(
                f"No adjoint can be generated for {self.name}, because its state is opaque. "
                "Write one, and register it with def_adjoint or give a pair (function, adjoint)."
            )
        return self.derivatives.repeated_adjoint(self.call, doubted=self.doubted)

    def tangent(
        self, u: Any, p: Tree, at: TimePoint, du: Any, dp: Tree, ops: Opaque = (None, None)
    ) -> Any:
        """The derivative along (du, dp). It is never derived from the adjoint."""
        reason = "its state is opaque"
        if self.hand_tangent or self.hand_adjoint or ops == (None, None):
            try:
                return self.derivatives.jvp(self.call, (u, p), (at,), (du, dp))
            except NoTangentError as error:
                reason = str(error).rstrip(".")
        warnings.warn(
            f"The tangent of {self.name} is a finite difference, good to about two thirds of the "
            f"digits: {reason}. For an exact one, use def_tangent.",
            FiniteDifferenceWarning,
            stacklevel=2,
        )
        return self._difference(u, p, at, du, dp, ops)

    def _difference(self, u: Any, p: Tree, at: TimePoint, du: Any, dp: Tree, ops: Opaque) -> Any:
        """A central difference, with a step that is small beside every leaf that it moves."""
        inner, outer = ops
        arrays, directions = ((u, p), (du, dp)) if inner is None else (p, dp)
        leaves, structure = flatten(arrays, is_fixed)
        pairs = zip(leaves, structure.leaves(directions, zeros=True), strict=True)
        sizes = [(np.linalg.norm(np.ravel(x)), np.linalg.norm(np.ravel(dx))) for x, dx in pairs]
        if inner is not None:
            sizes.append((np.sqrt(inner.dot(u, u)), np.sqrt(inner.dot(du, du))))
        eps = max((np.finfo(np.result_type(x)).eps for x in leaves), default=np.finfo(float).eps)
        h = float(eps) ** (1 / 3) / (float(max(dx / (x or 1.0) for x, dx in sizes)) or 1.0)

        def value(h: float) -> Any:
            move = partial(_combine, static=is_fixed)
            moved = move(inner, (1.0, u), (h, du)), move(None, (1.0, p), (h, dp))
            return _combine(outer, (1.0, self.plain(*moved, at)))  # a copy: it may be reused

        return central(value, h, partial(_combine, outer))[0]


def _combine(ops: VectorSpace | None, *terms: tuple[float, Any], static: Any = is_setting) -> Any:
    """A new value: a x, or a x + b y."""
    (a, x), (b, y) = terms if len(terms) == 2 else (terms[0], (0.0, terms[0][1]))
    if ops is None:
        return tree_map(lambda x, y: a * x + b * y, x, y, static=static)
    return ops.sum(a, x, b, ops.clone(y))
