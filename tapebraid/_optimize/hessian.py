"""Products with the Hessian of J.

H v is the gradient of the derivative of J along v. That derivative is the objective of a problem of
its own, whose states carry their tangents, so any method finds H v on any number of ranks.
"""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from tapebraid._checks.switches import never_look
from tapebraid._comm.channel import connect
from tapebraid._driver.result import Result
from tapebraid._driver.seeds import Seeds
from tapebraid._engines.rules import FiniteDifferenceWarning, Rules
from tapebraid._engines.timepoint import TimePoint
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model import adapters
from tapebraid._model.function import Function, Role
from tapebraid._model.integers import Counts
from tapebraid._model.problem import Problem
from tapebraid._optimize.gradient import check_problem, checked_options
from tapebraid._optimize.late_counts import COUNT_ERRORS, hold_counts
from tapebraid._optimize.search import CountingSolver
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Structure, StructureError, Tree

_EAGER_TANGENT_COST = 30.0
"""A plain call of a function with its tangent traces it anew, which is this much slower."""


def hessian_vector(problem: Problem, p: Any, v: Any, **options: Any) -> Any:
    """The product of d²J/dp² with `v`. Collective.

    It is exact, unless a function has a hand-written adjoint. It is then a central difference of
    two gradients. The same happens, with a warning, if a function has no second derivative.

    Parameters
    ----------
    problem : Problem
    p : number, array, or a dict, tuple or list of these
    v : shaped like p
    **options
        Those of `solve`.

    Returns
    -------
    shaped like p
    """
    check_problem(problem)
    if not options.pop("gradient", True):
        raise ValueError("tb.hessian_vector needs gradients. Leave out gradient=False.")
    with connect(options.get("comm"), "tb.hessian_vector") as channel, channel.together():
        hessian = Hessian(problem, p, CountingSolver(checked_options(options, [])))
        try:
            direction = hessian.space.block([v])
        except StructureError as error:
            raise ValueError(f"v must be shaped like p, but holds {error}.") from None
        if not np.isfinite(direction).all():
            raise ValueError("v holds NaN or infinity. Every entry must be finite.")
        channel.require_same(p=[hessian.p], v=[direction])
    try:
        return hessian.space.derivative(hessian.times(hessian.p, direction))
    except COUNT_ERRORS as error:
        p = hold_counts(error, problem, hessian.given, hessian.given, options)
    return hessian_vector(problem, p, v, **options)


class Hessian:
    """The Hessian of a problem's J at parameters shaped like `p`, as blocks of `space`."""

    def __init__(self, problem: Problem, p: Tree, solver: CountingSolver) -> None:
        self._problem, self._options, self._solver = problem, solver.options, solver
        integers = Counts(problem, p)
        self._u0 = integers.state(integers.initial())
        self.given = integers.p()
        """p, with the counts that its first calls show marked as static."""
        self.space, self.p = adopt_parameters(self.given)
        roles = [x for x in ("step", "objective", "terminal") if getattr(problem, x) is not None]
        self._rules = {role: problem._rules(role) for role in roles}
        backend = self._rules["step"].backend
        if callable(problem.u0) or adapters.is_pair(problem.u0):
            self._rules["u0"] = adapters.initial_rules(problem.u0, backend)
        if problem.postprocess is not None:
            self._rules["postprocess"] = adapters.postprocess_rules(problem.postprocess, backend)
        by_hand = any(rules.hand_adjoint for rules in self._rules.values())
        self._is_exact = problem.space is None and not by_hand

    def times(self, p: Data, v: Data) -> Data:
        """The product of the Hessian at `p` with `v`. Collective."""
        if not v.any():
            return self.space.zeros(1)
        if self._has_unusual_types:
            self._total(p)  # Only a solve of the problem itself checks what such types mean.
        # The direction is scaled to the size of p, so that states and tangents are alike in size.
        size, failure = float(np.max(abs(v) / self._sizes(p))), None
        if self._is_exact:
            try:
                return size * self._exactly(p, v / size)
            # The second derivative is missing or not finite. If the first is too, or a value is,
            # the differences raise that error.
            except (AdjointError, NonFiniteError) as error:
                failure = error
        product = size * self._by_differences(p, v / size)
        if failure is not None:
            self._is_exact = False
            warnings.warn(
                "The product with the Hessian is a difference of gradients, good to about seven "
                f"digits, because the exact one failed: {failure}",
                FiniteDifferenceWarning,
                stacklevel=3,
            )
        return product

    def _sizes(self, p: Data) -> Data:
        """A typical size for each entry of p.

        In a short array, each entry may have a unit of its own. Those of a long array, and zeros,
        take the size of the array's largest.
        """
        sizes = abs(p)
        for leaf in self.space.leaves:
            part = sizes[:, leaf.columns]
            largest = part.max(initial=0)
            part[(part <= 1e-12 * largest) | (part.size > 16)] = largest or 1
        return sizes

    def _by_differences(self, p: Data, v: Data) -> Data:
        eps = self.space.eps if self._problem.space else max(self.space.eps, self._states.eps)
        rtol = self._options.get("rtol") or eps**0.7
        h = max(rtol, eps**0.7) ** (1 / 3) / 2
        ahead, behind = (self._solve_at(p + move * v, rtol=rtol).grad for move in (h, -h))
        return np.asarray((self.space.block([ahead]) - self.space.block([behind])) / (2 * h))

    def _exactly(self, p: Data, v: Data) -> Data:
        leaves = [*self.space.first(p), *self.space.first(v)]
        both = dict(zip(self._keys, leaves, strict=True))
        result = self._solver.counted_solve(self._tangent_problem, both, **self._tangent_options())
        grad, half = list(result.grad.values()), len(self.space.leaves)
        product, slope = self._block(grad[:half]), self._block(grad[half:])
        if (rules := self._rules.get("postprocess")) is None:
            return product
        # With J = F(S, p), the derivative along v is a function G(S, Ṡ, p, v). The tangent problem
        # has given Ṡ and its gradient by p. Its gradient by v is the gradient of S by p.
        total, at = self._total(p), next(self._problem._timeline.first_step.points())
        tangent = _with_tangent(rules, Structure.of(0.0), self.space.structure, "objective")
        (by_total, by_tangent), direct = rules.derivatives.vjp(
            tangent, (([np.float64(total)], [np.float64(result.objective)]), both), (at,), 1.0
        )
        rest = self._block(list(direct.values())[:half])
        return np.asarray(by_tangent[0] * product + by_total[0] * slope + rest)

    def _solve_at(self, p: Data, **changes: Any) -> Result:
        given = self.space.as_given(p)
        return self._solver.counted_solve(self._problem, given, on_state=None, **changes)

    def _total(self, p: Data) -> float:
        """S, the sum over time before `postprocess`."""
        return float(self._solve_at(p, gradient=False, seeds=Seeds(objective=0, total=1)).objective)

    def _block(self, leaves: list[Data]) -> Data:
        return self.space.block([self.space.structure.blank().build(leaves)])

    @cached_property
    def _has_unusual_types(self) -> bool:
        spaces = [self.space] if self._problem.space else [self.space, self._states]
        return any(space.own_types.unusual for space in spaces)

    @cached_property
    def _states(self) -> ArraySpace:
        return ArraySpace(self._u0, "u0")

    @cached_property
    def _keys(self) -> list[str]:
        """The keys of the tangent problem's parameters: for the leaves of p, and then of v."""
        return [name + leaf.path for name in "pv" for leaf in self.space.leaves]

    def _with_zero_tangent(self, u: Tree) -> Tree:
        leaves = self._states.first(self._states.block([u]))
        return leaves, [0 * x for x in leaves]

    def _tangent_options(self) -> dict[str, Any]:
        """The user's `guess` and `on_state`, adapted to states that carry tangents."""
        guess, report = self._options.get("guess"), self._options.get("on_state")
        if isinstance(guess, Result):  # Only a periodic solution can depend on the guess.
            guess = guess.final if self._problem.periodic else None
        extended, form = self._with_zero_tangent, self._states.structure
        if callable(of_time := guess):
            guess = lambda t: extended(of_time(t))  # noqa: E731
        elif guess is not None:
            guess = extended(guess)
        return {"guess": guess, "on_state": report and (lambda u, at: report(form.build(u[0]), at))}

    @cached_property
    def _tangent_problem(self) -> Problem:
        """Its states are (u, du), its parameters are (p, v), and its objective is Ṡ."""
        problem, rules = self._problem, self._rules
        with_tangent = partial(
            _with_tangent, form=self._states.structure, p_form=self.space.structure
        )

        def derived(name: str) -> Any:
            if (own := rules.get(name)) is None:
                return None
            role: Role = "step" if name == "step" else "objective"
            # Keep it with the function, so that later products reuse its trace and its audit.
            if (function := own.tangents.get(key := (role, self._states, self.space))) is None:
                options = own.vectorized, own.backend, own.compile
                function = Function(with_tangent(own, role=role), role, *options)
                function._rules.name, function._rules.data = f"the tangent of {own.name}", own.data
                function._rules.call_cost = _EAGER_TANGENT_COST
                vars(function)["_check_grid"] = getattr(getattr(problem, name), "_check_grid", None)
                own.tangents.clear()
                own.tangents[key] = function
            return function

        u0 = self._with_zero_tangent(self._u0)
        if "u0" in rules:
            initial = with_tangent(rules["u0"], role="u0")
            u0 = lambda both: initial(((), ()), both, None)  # noqa: E731
        root = self.space.structure
        pairs = zip(root.keys, root.children, strict=True)
        by_row = 2 * [key in problem.per_step for key, child in pairs for _ in child.paths()]
        made = Problem(
            derived("step"),
            u0,
            [0.0, 1.0],
            derived("objective"),
            terminal=derived("terminal"),
            per_step=[key for key, row in zip(self._keys, by_row, strict=False) if row],
            periodic=problem.periodic,
        )
        made._timeline = problem._timeline
        never_look(made)
        return made


def _with_tangent(
    rules: Rules, form: Structure, p_form: Structure, role: str
) -> Callable[..., Any]:
    """`rules.call` as a function of the leaves (u, du) and (p, v).

    It returns the new state and its tangent. For an objective, it returns the tangent alone.
    """
    call, dual = rules.call, rules.derivatives.dual

    def with_tangent(state: Tree, both: dict[str, Data], at: TimePoint) -> Any:
        (u, du), given = state, list(both.values())
        p, v = given[: len(given) // 2], given[len(given) // 2 :]

        def on_leaves(x: list[Any]) -> list[Any]:
            result = call(form.build(x[: len(u)]) if u else None, p_form.build(x[len(u) :]), at)
            return [result] if role == "objective" else form.leaves(result)

        values, dots = dual(on_leaves, [*u, *p], [*du, *v])
        return dots[0] if role == "objective" else (values, dots)

    return with_tangent
