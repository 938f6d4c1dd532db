"""The description of a time integration and its objective."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import ArrayLike

from tapebraid._engines import DEFAULT
from tapebraid._engines.rules import Rules
from tapebraid._model.adapters import check_pair, is_pair, point_rules
from tapebraid._model.function import Function
from tapebraid._model.lists import initial_array
from tapebraid._model.timeline import Timeline
from tapebraid._vectors.choose import adopt_state, check_space
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.space import Data


class Problem:
    """u_{i+1} = step(u_i, p, at_i), and J = postprocess(Σ objective + terminal, p).

    The arguments are kept as attributes of the same names.

    Parameters
    ----------
    step : callable ``(u, p, at) -> u``
        A plain function, or one decorated with `step`, whose options undecorated functions follow.
    u0 : state, or callable ``p -> state``, or a pair (function, adjoint)
        A state is a number, an array, or a dict, tuple, list or dataclass of these.
    t : array_like of shape (N + 1,)
        Times that increase, or that decrease to integrate backwards.
    objective : callable ``(u, p, at) -> float``, optional
        Summed over i = 0...N.
    terminal : callable ``(u, p, at) -> float``, optional
        Added for i = N.
    postprocess : callable ``(total, p) -> float``, or a pair (function, adjoint), optional
    per_step : keys of a dict p, or names of its fields
        Their arrays have one row per step. A step sees its own row, an objective that of the
        step before it.
    space : VectorSpace, optional
        For states of your own type.
    periodic : bool
        Solve for u_0 = u_N. The sum then runs over i = 1...N, and `u0` is only a guess.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        u0: Any,
        t: ArrayLike,
        objective: Callable[..., Any] | None = None,
        *,
        terminal: Callable[..., Any] | None = None,
        postprocess: Any = None,
        per_step: Iterable[Any] = (),
        space: VectorSpace | None = None,
        periodic: bool = False,
    ) -> None:
        self.step = _function(step, "step", "step")
        self.objective = None if objective is None else _function(objective, "objective")
        self.terminal = None if terminal is None else _function(terminal, "terminal")
        self.postprocess = postprocess
        if postprocess is not None:
            check_pair(postprocess, "postprocess", "(total, p)")
            if objective is None and terminal is None:
                raise ValueError("postprocess has nothing to work on. Give objective or terminal.")
        check_space(space)
        if isinstance(step, Function) and step._takes_lists:
            u0 = initial_array(u0, step.backend)
        self.u0, self.space = u0, space
        if not (callable(u0) or is_pair(u0)):
            adopt_state(u0, "u0", space)
        self._timeline = Timeline(t)
        self.per_step = (per_step,) if isinstance(per_step, str) else tuple(per_step)
        self.periodic = bool(periodic)
        self._kept: dict[str, Rules] = {}

    def _rules(self, role: str) -> Rules:
        """The rules of the "step", the "objective" or the "terminal" objective."""
        return self._rules_of(getattr(self, role), role)

    def _rules_of(self, given: Callable[..., Any], role: str) -> Rules:
        """Those of an undecorated function are kept here, with what solves have learnt of it."""
        if isinstance(given, Function):
            return given._rules
        step, kept = (
            None if role == "step" else self._rules("step"),
            vars(self).setdefault("_kept", {}),
        )
        old: Rules | None = kept.get(role)
        options = (step.backend, step.compile) if step else (DEFAULT, None)
        if old is None or old.call is not given or (old.backend, old.compile) != options:
            old = kept[role] = point_rules(given, role, step)
        return old

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle leaves behind what solves have learnt."""
        return vars(self) | {"_kept": {}}

    @property
    def t(self) -> Data:
        return self._timeline.t

    @t.setter
    def t(self, t: ArrayLike) -> None:
        self._timeline = Timeline(t)

    def __repr__(self) -> str:
        return f"<Problem: {len(self.t) - 1} steps from t = {self.t[0]:g} to {self.t[-1]:g}>"


def _function(given: Any, name: str, role: str = "objective") -> Callable[..., Any]:
    if not callable(given):
        raise TypeError(f"{name} must be a function f(u, p, at), not a {type(given).__name__}.")
    if isinstance(given, Function) and given._role != role:
        raise TypeError(f"{name} must be decorated with @tb.{role}, not @tb.{given._role}.")
    function: Callable[..., Any] = given
    return function
