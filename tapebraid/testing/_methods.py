"""`assert_method`: the properties that every method must have."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tapebraid._arguments import whole_number
from tapebraid._checks.directions import minus, norm, signs
from tapebraid._checks.identity import Identity, Parts, round_off, watch_tangents
from tapebraid._comm.channel import connect
from tapebraid._comm.threads import run_ranks
from tapebraid._driver.cycle import Cycle
from tapebraid._driver.options import default_rtol
from tapebraid._driver.result import Result
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solve import solve
from tapebraid._errors import ConvergenceError
from tapebraid._methods.method import Method
from tapebraid._methods.sequential import Sequential
from tapebraid._model.bound import bind
from tapebraid._model.problem import Problem
from tapebraid._tape.recorder import Derivatives
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import Tree

T = TypeVar("T")


def assert_method(
    method: Method,
    problem: Problem,
    p: Any,
    *,
    ranks: Iterable[int] = (1, 3),
    comm: Any = None,
    seed: int = 0,
) -> None:
    """Assert that a method solves a problem, and differentiates it, on any number of ranks.

    1. The sequential solution is a fixed point of one iteration.
    2. ⟨Jx, y⟩ = ⟨x, Jᵀy⟩, where J is the Jacobian of one whole iteration, messages included.
    3. That iteration and its derivatives are the same on every number of ranks.
    4. Solves converge to the sequential objective and gradient, frozen and piggyback.

    In double precision, 1 to 3 must hold to 1e-12 of the size of their terms, and 4 to 1e-8.
    Tangents by finite differences widen this for 2 and 3, as in `assert_adjoint`.

    Parameters
    ----------
    method : Method
    problem : Problem
        A small one, such as those of `problems`.
    p : number, array, or a dict, tuple or list of these
    ranks : iterable of int
        Numbers of ranks to simulate in this process. The solves use the largest.
    comm : mpi4py communicator, optional
        Use these real ranks instead. The call is then collective.
    seed : int
        Chooses the iterate, x and y of 2 and 3.

    Raises
    ------
    AssertionError
        It names the first property that fails.
    """
    __tracebackhide__ = True
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance of a tb.Method subclass, not {method!r}.")
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list numbers of ranks, such as (1, 3), not {ranks!r}.")
    sizes = sorted({1, *(whole_number(size, "Each of ranks", 1) for size in ranks)})
    if comm is not None:
        with connect(comm) as channel, channel.together():
            sizes = sorted({1, channel.size})

    def on(size: int, program: Callable[[Any], T]) -> T:
        if size == 1:
            return program(None)
        return run_ranks(size, program)[0] if comm is None else program(comm)

    with connect(None) as alone:
        case = _Case(Scheme(bind(problem, p, alone), method), p)
        case.check_fixed_point()
    u = case.disturbed_solution(np.random.default_rng([seed, 1]))
    with watch_tangents() as tangents:
        probes = {size: on(size, partial(_iterate, method, problem, p, u, seed)) for size in sizes}
    for size, found in probes.items():
        case.check_iteration(found, probes[1], size, tangents.tolerance(case.eps))
    for adjoint in ("frozen", "piggyback"):
        on(sizes[-1], partial(case.check_solve, adjoint))


class _Case:
    """A method on a problem, and the sequential solution that it is compared with."""

    def __init__(self, scheme: Scheme, p: Tree) -> None:
        self.scheme, self.bound, self.p = scheme, scheme.bound, p
        self.space, self.problem = scheme.bound.space, scheme.bound.problem
        self.eps = max(self.space.eps, self.bound.p_space.eps)
        self.rtol = 1e-10 if self.eps < 1e-12 else default_rtol(self.eps)
        # A periodic problem needs iterations of its own, even when stepped sequentially.
        self.anderson = 10 * self.problem.periodic
        self.reference = self._solve(Sequential(), rtol=self.rtol / 10)
        self.solution = self.space.block(map(self.reference.states, scheme.points))

    def _solve(self, method: Method, **options: Any) -> Result:
        # Enough for a method that passes information on by one C-point in each iteration.
        most = 100 + 3 * len(self.scheme.points)
        options |= {"max_iter": most, "anderson": self.anderson, "progress": False}
        return solve(self.problem, self.p, method, **options)

    def _require(self, error: float, allowed: float, failure: str) -> None:
        __tracebackhide__ = True
        if not error <= allowed:
            raise AssertionError(
                f"{self.scheme.method!r} on {self.problem!r}: {failure}. The difference is "
                f"{error:.3g}, and at most {allowed:.3g} is allowed."
            )

    def disturbed_solution(self, rng: np.random.Generator) -> Data:
        """An iterate at which no residual vanishes, yet within the domain of the step."""
        return self.space.jitter(self.solution, rng.uniform(0, 2 * np.pi, len(self.solution)), 0.05)

    def check_fixed_point(self) -> None:
        __tracebackhide__ = True
        x = self.space.combine((1, self.solution))
        moved = Cycle(self.scheme, Seeds(), x, recording=False).conclude().forward.change
        allowed = round_off(self.eps) * norm(self.space, self.solution)
        if self.problem.periodic:
            allowed += 100 * self.reference.history.state[-1]
        self._require(moved, allowed, "the sequential solution is not a fixed point")

    def check_iteration(
        self,
        ours: tuple[Parts, Identity],
        theirs: tuple[Parts, Identity],
        size: int,
        tolerance: float,
    ) -> None:
        """`ours` is the result of `_iterate` on `size` ranks, and `theirs` that on one rank."""
        __tracebackhide__ = True
        (value, found), (expected, alone) = ours, theirs
        # Jx may cancel to round-off, as in u + (v - v). Its terms are then as large as x.
        terms = zip(
            [*found.jx, *found.x, found.x[0]], [*found.y, *found.jty, found.y[0]], strict=True
        )
        self._require(
            found.gap,
            tolerance * sum(norm(*a) * norm(*b) for a, b in terms),
            f"⟨Jx, y⟩ is not ⟨x, Jᵀy⟩ for one iteration on {_ranks(size)}. Try assert_adjoint on "
            "the step and the objective, and check the adjoints of any transfer",
        )
        for name, many, one, tolerated in (
            ("one iteration", value, expected, round_off(self.eps)),
            ("the tangent of one iteration", found.jx, alone.jx, tolerance),
            ("the adjoint of one iteration", found.jty, alone.jty, round_off(self.eps)),
        ):
            scale = sum(norm(*part) for part in one)
            error = sum(_distance(s, a, b) for (s, a), (_, b) in zip(many, one, strict=True))
            self._require(error, tolerated * scale, f"{name} differs between 1 and {_ranks(size)}")

    def check_solve(self, adjoint: str, comm: Any) -> None:
        __tracebackhide__ = True
        method, expected = self.scheme.method, self.reference
        try:
            result = self._solve(method, rtol=self.rtol, adjoint=adjoint, comm=comm)
        except ConvergenceError as failure:
            raise AssertionError(
                f"{method!r} on {self.problem!r}: a {adjoint} solve does not converge. {failure}"
            ) from failure
        how = f"of a {adjoint} solve on {_ranks(result.stats.ranks)} is not the sequential one"
        ours, theirs = (self.space.block([each.final]) for each in (result, expected))
        size = norm(self.space, self.solution) + norm(self.space, theirs)
        error = _distance(self.space, ours, theirs)
        self._require(error, 100 * self.rtol * size, f"the final state {how}")
        if expected.objective is None:
            return
        size = abs(expected.objective)
        error = abs(result.objective - expected.objective)
        self._require(error, 100 * self.rtol * size, f"the objective {how}")
        for name, space in (("grad", self.bound.p_space), ("grad_u0", self.space)):
            ours, theirs = (space.block([getattr(each, name)]) for each in (result, expected))
            # At an optimum the gradient is only round-off, whose scale is that of J.
            allowed = 100 * self.rtol * norm(space, theirs) + round_off(self.eps) * size
            self._require(_distance(space, ours, theirs), allowed, f"the {name} {how}")


def _distance(space: Space, a: Data, b: Data) -> float:
    return norm(space, minus(space, a, b))


def _ranks(size: int) -> str:
    return "1 rank" if size == 1 else f"{size} ranks"


def _iterate(
    method: Method, problem: Problem, p: Tree, u: Data, seed: int, comm: Any
) -> tuple[Parts, Identity]:
    """One iteration from `u`, with its tangent and its adjoint. Collective.

    The value is the next iterate and the sum of the objective. All blocks cover the C-points of
    every rank, and the directions depend on `seed` alone, so numbers of ranks can be compared.
    """
    with connect(comm) as channel, channel.together():
        bound = bind(problem, p, channel)
        scheme, space, p_space = Scheme(bound, method), bound.space, bound.p_space
        own, rng = scheme.partition.positions(scheme.points), np.random.default_rng(seed)
        du, dp = signs(space, u, rng), signs(p_space, bound.p, rng)
        out_bar, total_bar = signs(space, u, rng), signs(SCALARS, SCALARS.zeros(1), rng)

        cycle = Cycle(scheme, Seeds(), space.combine((1, u[own])), recording=True).conclude()
        total = cycle.measurement.total.ref
        dots, bars = Derivatives(channel), Derivatives(channel)
        dots.add(cycle.u, 1, du[own])
        dots.add(cycle.p, 1, dp)
        cycle.recorder.forward(dots)
        bars.add(cycle.out, 1, out_bar[own])
        bars.add(total, 1, total_bar)
        cycle.recorder.reverse(bars, {cycle.u.slot, cycle.p.slot})

        def joined(block: Data) -> tuple[Space, Data]:
            parts = map(space.unpack, channel.allgather(space.pack(block)))
            return space, np.concatenate(list(parts))

        value = joined(cycle.forward.next), (SCALARS, SCALARS.block([cycle.forward.total]))
        return value, Identity(
            x=((space, du), (p_space, dp)),
            jx=(joined(dots.view(cycle.out)), (SCALARS, channel.allreduce(dots.view(total)))),
            y=((space, out_bar), (SCALARS, total_bar)),
            jty=(joined(bars.view(cycle.u)), (p_space, channel.allreduce(bars.view(cycle.p)))),
        )
