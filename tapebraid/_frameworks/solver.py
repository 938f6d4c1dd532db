"""The map p -> (J, final) and its transpose, on lists of NumPy arrays."""

import threading
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from tapebraid._driver.problem import Problem
from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._errors import AdjointError
from tapebraid._frameworks.final import Arrays, arrays_of, projection, squared_norm
from tapebraid._functions.function import Function, objective, step
from tapebraid._methods.sequential import Sequential
from tapebraid._optimize.gradient import checked_options
from tapebraid._vectors.static import is_whole
from tapebraid._vectors.tree import Structure

_WIDEST_RATIO = 1e15
"""The most by which the weight of the final state may exceed that of J, in one solve."""


class Solver:
    """Solves one problem for a framework. `p` comes as its leaves and their structure."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
        self.problem = copy(problem)
        self.options = {"progress": False, **checked_options(options, ["gradient"])}
        self._on_state = self.options.pop("on_state", None)
        self._has_objective = problem.objective is not None or problem.terminal is not None
        self._backend = getattr(problem.step, "backend", "autograd")
        self._latest: tuple[Structure, Arrays, Result] | None = None
        self._lock = threading.Lock()  # a compiled program may call from several threads at once

    def forward(self, structure: Structure, leaves: Arrays) -> tuple[Arrays, Structure]:
        """J followed by the arrays of the final state, and the structure of that state."""
        space = self.problem.space
        with self._lock:
            self._latest = None
            result = self._solve(self.problem, structure, leaves, on_state=self._on_state)
            value = result.objective if self._has_objective else 0.0
            if result.method.spacing(len(result.t) - 1) < len(result.t) or self.problem.periodic:
                # Which integers are counts depends on the objective, and a guess must agree.
                if not any(map(is_whole, leaves + arrays_of(result.final, space)[0])):
                    self._latest = structure, leaves, result
                # A small residual does not make a small final state accurate. An iteration goes
                # on until its objective is, so let that be the size of the final state.
                result = self._solve(self._with(None, squared_norm(space)), structure, leaves)
        final, form = arrays_of(result.final, space)
        return [np.asarray(value), *final], form

    def backward(self, structure: Structure, leaves: Arrays, bars: Arrays) -> Arrays:
        """The gradient of Re⟨bars, forward(p)⟩. It is zero for the leaves that are integers."""
        grad = list(map(np.zeros_like, leaves))
        varying = [i for i, leaf in enumerate(leaves) if not is_whole(leaf)]
        if not all(np.isfinite(bar).all() for bar in bars):
            for i in varying:
                grad[i][...] = np.nan
            return grad
        weight = float(bars[0]) if self._has_objective else 0.0
        with self._lock:
            parts = self._parts(structure, leaves, weight, bars[1:])
        for i in varying:
            wide = np.promote_types(leaves[i].dtype, float)
            grad[i][...] = sum(factor * np.asarray(part[i], wide) for factor, part in parts)
        return grad

    def _parts(
        self, structure: Structure, leaves: Arrays, weight: float, final_bar: Arrays
    ) -> list[tuple[float, list[Any]]]:
        """Factors and gradients, whose products add up to that of weight J + ⟨final_bar, final⟩."""

        def gradient(problem: Problem) -> list[Any]:
            result = self._solve(problem, structure, leaves, gradient=True)
            return structure.leaves(result.grad, zeros=True)

        problem, parts = self.problem, []
        largest = max((float(np.abs(bar).max(initial=0)) for bar in final_bar), default=0.0)
        if not largest:
            return [(weight, gradient(problem))] if weight else []
        if weight and problem.postprocess is not None:
            total = self._solve(self._with(problem.objective, problem.terminal), structure, leaves)
            outer = self._postprocessed(total.objective, _tree(structure, leaves))
            parts.append((weight, structure.leaves(outer.grad, zeros=True)))
            weight *= outer.grad_u0

        # One reverse solve serves both outputs, as the final state's part is a terminal objective.
        if largest < _WIDEST_RATIO * abs(weight):
            terminal = projection(final_bar, weight, problem.space, self._terminal())
            return [*parts, (weight, gradient(self._with(problem.objective, terminal)))]
        if weight:
            parts.append((weight, gradient(self._with(problem.objective, problem.terminal))))
        terminal = projection(final_bar, largest, problem.space, None)
        return [*parts, (largest, gradient(self._with(None, terminal)))]

    def _solve(
        self,
        problem: Problem,
        structure: Structure,
        leaves: Arrays,
        gradient: bool = False,
        on_state: Any = None,
    ) -> Result:
        """Solve, from the states of the latest `forward` if that iterated at the same p."""
        options = {**self.options, "gradient": gradient, "on_state": on_state}
        if self._latest is not None:
            form, values, latest = self._latest
            if form == structure and all(map(np.array_equal, values, leaves)):
                options["guess"] = latest
        return solve(problem, _tree(structure, leaves), **options)

    def _with(self, running: Any, terminal: Any) -> Problem:
        """The problem with other objectives, and no postprocess."""
        problem = copy(self.problem)
        problem.objective, problem.terminal, problem.postprocess = running, terminal, None
        return problem

    def _terminal(self) -> Function | None:
        given = self.problem.terminal
        if given is None or isinstance(given, Function):
            return given
        return objective(given, backend=self._backend)

    def _postprocessed(self, total: float, p: Any) -> Result:
        """A solve of the postprocess alone: `grad` is ∂J/∂p, and `grad_u0` is ∂J/∂total."""
        alone = Problem(
            step(_unchanged, backend=self._backend),
            float(total),
            [0, 1],
            terminal=_unchanged,
            postprocess=self.problem.postprocess,
        )
        checks = {name: self.options[name] for name in self.options.keys() & {"check"}}
        return solve(alone, p, Sequential(), progress=False, **checks)


def output_types(outputs: Sequence[Any], single: bool) -> list[np.dtype[Any]]:
    """The types in which to return `outputs`, if p is in `single` precision or in double."""
    types = [np.dtype(x.dtype if x.dtype.kind in "fc" else float) for x in outputs]
    narrow = {"f": np.dtype(np.float32), "c": np.dtype(np.complex64)}
    return [narrow[dtype.kind] for dtype in types] if single else types


def second_derivative(name: str, stop: str) -> AdjointError:
    return AdjointError(
        f"{name} gives first derivatives only, but its gradient is being differentiated. Take "
        f"differences of gradients, or use {stop} if the gradient is meant as a constant."
    )


def _tree(structure: Structure, leaves: Arrays) -> Any:
    return structure.build(leaf[()] for leaf in leaves)


def _unchanged(u: Any, p: Any, at: Any) -> Any:
    return u
