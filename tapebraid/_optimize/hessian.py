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
from tapebraid._driver.solve import solve
from tapebraid._engines.rules import FiniteDifferenceWarning, Rules
from tapebraid._errors import ConvergenceError
from tapebraid._model import adapters
from tapebraid._model.function import Function, Role
from tapebraid._model.held_integers import holding_integers
from tapebraid._model.integers import Counts
from tapebraid._model.problem import Problem
from tapebraid._optimize.gradient import check_problem
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_parameters
from tapebraid._vectors.space import Data
from tapebraid._vectors.tree import Structure, StructureError, Tree

Solve = Callable[..., Result]
"""``(problem, p, **changes)``"""


@holding_integers
def hessian_vector(problem: Problem, p: Any, v: Any, **options: Any) -> Any:
    """The product of d²J/dp² with `v`. Collective.

    It is exact. But if a function has a hand-written adjoint, it is a central difference of two
    gradients, as it is, with a warning, if one has no second derivative.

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
        hessian = Hessian(problem, p, options)
        try:
            direction = hessian.space.block([v])
        except StructureError as error:
            raise ValueError(f"v must be shaped like p, but holds {error}.") from None
        if not np.isfinite(direction).all():
            raise ValueError("v holds NaN or infinity. Every entry must be finite.")
        channel.require_same(p=[hessian.p], v=[direction])
    return hessian.space.derivative(hessian.times(hessian.p, direction))


class Hessian:
    """For a problem, and parameters like `p`. Its methods take and give blocks of `space`."""

    def __init__(
        self, problem: Problem, p: Tree, options: dict[str, Any], run: Solve | None = None
    ) -> None:
        self._problem, self._options = problem, options
        self._run = run or (lambda problem, p, **changes: solve(problem, p, **options | changes))
        integers = Counts(problem, p)
        self._u0 = integers.state(integers.initial())
        self.space, self.p = adopt_parameters(integers.p())
        step = adapters.point_rules(problem.step, "step")
        self._rules = {"step": step}
        for role in ("objective", "terminal"):
            if (given := getattr(problem, role)) is not None:
                self._rules[role] = adapters.point_rules(given, role, step)
        if callable(problem.u0) or adapters.is_pair(problem.u0):
            self._rules["u0"] = adapters.initial_rules(problem.u0, step.backend)
        if problem.postprocess is not None:
            self._rules["postprocess"] = adapters.postprocess_rules(
                problem.postprocess, step.backend
            )
        by_hand = any(rules.hand_adjoint for rules in self._rules.values())
        self._is_exact = problem.space is None and not by_hand

    def times(self, p: Data, v: Data) -> Data:
        """The direction is scaled to the size of p, so that states and tangents are alike."""
        if not v.any():
            return self.space.zeros(1)
        if self._has_unusual_types:  # which only a solve of the problem itself can try
            self._run(self._problem, self.space.as_given(p), gradient=False, on_state=None)
        size, failure = float(np.max(abs(v) / self._sizes(p))), None
        if self._is_exact:
            try:
                return size * self._exactly(p, v / size)
            except ConvergenceError:
                raise
            except Exception as error:  # if the problem itself is at fault, the differences say so
                failure = error
        product = size * self._by_differences(p, v / size)
        if failure is not None:
            self._is_exact = False
            warnings.warn(
                "The product with the Hessian is a difference of gradients, good to about seven "
                f"digits, because the exact one failed: {failure}",
                FiniteDifferenceWarning,
                stacklevel=4,
            )
        return product

    def _sizes(self, p: Data) -> Data:
        """The entries of a short array may each have a unit of their own."""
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
        ahead, behind = (
            self._run(
                self._problem, self.space.as_given(p + move * v), rtol=rtol, on_state=None
            ).grad
            for move in (h, -h)
        )
        return np.asarray((self.space.block([ahead]) - self.space.block([behind])) / (2 * h))

    def _exactly(self, p: Data, v: Data) -> Data:
        leaves = [*self.space.first(p), *self.space.first(v)]
        both = dict(zip(self._keys, leaves, strict=True))
        result = self._run(self._derived, both, guess=self._guess(), on_state=self._on_state())
        grad, half = list(result.grad.values()), len(self.space.leaves)
        product, slope = self._block(grad[:half]), self._block(grad[half:])
        if (rules := self._rules.get("postprocess")) is None:
            return product
        # J = F(S, p) has the derivative G(S, Ṡ, p), where the gradient of Ṡ by v is that of S by p.
        total = self._run(
            self._bare, self.space.as_given(p), gradient=False, on_state=None
        ).objective
        at = next(self._problem._timeline.for_steps(range(1), 1, 0).points())
        tangent = _carrying(rules, Structure.of(0.0), self.space.structure, "objective")
        (by_total, by_tangent), direct = rules.derivatives.vjp(
            tangent, (([np.float64(total)], [np.float64(result.objective)]), both), (at,), 1.0
        )
        rest = self._block(list(direct.values())[:half])
        return np.asarray(by_tangent[0] * product + by_total[0] * slope + rest)

    def _block(self, leaves: list[Any]) -> Data:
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
        """Of the derived problem's parameters: the leaves of p, and then those of v."""
        return [name + leaf.path for name in "pv" for leaf in self.space.leaves]

    def _at_rest(self, u: Tree) -> Tree:
        leaves = self._states.first(self._states.block([u]))
        return leaves, [0 * x for x in leaves]

    def _guess(self) -> Any:
        guess = self._options.get("guess")
        if isinstance(guess, Result):  # only a periodic solution can depend on it
            guess = guess.final if self._problem.periodic else None
        if callable(guess):
            return lambda t: self._at_rest(guess(t))
        return None if guess is None else self._at_rest(guess)

    def _on_state(self) -> Any:
        report, form = self._options.get("on_state"), self._states.structure
        return report and (lambda u, at: report(form.build(u[0]), at))

    @cached_property
    def _bare(self) -> Problem:
        """The problem without its postprocess."""
        problem: Problem = object.__new__(Problem)
        vars(problem).update(vars(self._problem), postprocess=None)
        return problem

    @cached_property
    def _derived(self) -> Problem:
        problem, rules = self._problem, self._rules
        carrying = partial(_carrying, form=self._states.structure, p_form=self.space.structure)

        def derived(name: str) -> Any:
            if (own := rules.get(name)) is None:
                return None
            role: Role = "step" if name == "step" else "objective"
            function = Function(
                carrying(own, role=role), role, own.vectorized, own.backend, own.compile
            )
            function._rules.name, function._rules.data = f"the tangent of {own.name}", own.data
            vars(function)["_check_grid"] = getattr(getattr(problem, name), "_check_grid", None)
            return function

        u0 = self._at_rest(self._u0)
        if "u0" in rules:
            initial = carrying(rules["u0"], role="u0")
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


def _carrying(rules: Rules, form: Structure, p_form: Structure, role: str) -> Callable[..., Any]:
    """A function of (u, du) and (p, v): a state with its tangent, or an objective's tangent."""
    call, backend = rules.call, rules.derivatives

    def carrying(state: Any, both: dict[str, Any], at: Any) -> Any:
        (u, du), given = state, list(both.values())
        p, v = given[: len(given) // 2], given[len(given) // 2 :]

        def on_leaves(x: list[Any]) -> list[Any]:
            result = call(form.build(x[: len(u)]) if u else None, p_form.build(x[len(u) :]), at)
            return [result] if role == "objective" else form.leaves(result)

        values, dots = backend.dual(on_leaves, [*u, *p], [*du, *v])
        return dots[0] if role == "objective" else (values, dots)

    return carrying
