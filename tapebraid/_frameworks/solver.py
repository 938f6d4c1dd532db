"""The map p -> (J, final) and its transpose, on lists of NumPy arrays."""

import threading
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from tapebraid._driver.result import Result
from tapebraid._driver.solve import solve
from tapebraid._errors import AdjointError, ConvergenceError
from tapebraid._frameworks.final import Arrays, arrays_of, projection, squared_norm
from tapebraid._methods.sequential import Sequential
from tapebraid._model.adapters import point_rules
from tapebraid._model.function import Function, objective, step
from tapebraid._model.problem import Problem
from tapebraid._optimize.gradient import checked_options
from tapebraid._vectors.static import is_whole, static_in_p
from tapebraid._vectors.tree import Structure

_WIDEST_RATIO = 1e15
"""The most by which the weight of the final state may exceed that of J, in one solve."""


class Solver:
    """Solves one problem for a framework. `p` comes as its leaves and their structure.

    What the framework would change by converting it comes as a static part of that structure.
    A leaf that the user gave as a Python number may come as one.
    """

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
        self.problem = copy(problem)
        self.options = {"progress": False, **checked_options(options, ["gradient"])}
        self._on_state = self.options.pop("on_state", None)
        self._has_objective = problem.objective is not None or problem.terminal is not None
        rules = point_rules(problem.step, "step")
        self._like_step: dict[str, Any] = {"backend": rules.backend, "compile": rules.compile}
        self._latest: tuple[Structure, Arrays, Result] | None = None
        self._lock = threading.Lock()  # a compiled program may call from several threads at once

    def forward(self, structure: Structure, leaves: Arrays) -> tuple[Arrays, Structure]:
        """J followed by the arrays of the final state, and the structure of that state."""
        with self._lock:
            return self._forward(structure, leaves, self._on_state)

    def backward(
        self, structure: Structure, leaves: Arrays, bars: Arrays, outputs: Arrays
    ) -> Arrays:
        """The gradient of Re⟨bars, forward(p)⟩. It is zero for the leaves that are integers.

        `outputs` are what `forward` gave, or none if they are not known.
        """
        grad = list(map(np.zeros_like, leaves))
        varying = [i for i, leaf in enumerate(leaves) if not is_whole(leaf)]
        if not all(np.isfinite(bar).all() for bar in bars):
            for i in varying:
                grad[i][...] = np.nan
            return grad
        weight = float(bars[0]) if self._has_objective else 0.0
        with self._lock:
            parts = self._parts(structure, leaves, weight, bars[1:])
            if outputs and _moved(sum(a * part.objective for a, part in parts), bars, outputs):
                # That may be the error of an iteration. The very same solve would not move.
                again, _ = self._forward(structure, leaves, None)
                if _moved(_pairing(bars, again), bars, outputs):
                    raise AdjointError(
                        "The solve no longer gives the outputs that are being differentiated: "
                        "data that its functions read have changed since. Put such data into p, "
                        "or take the gradient before you change them."
                    )
        terms = [(a, structure.leaves(part.grad, zeros=True)) for a, part in parts]
        for i in varying:
            wide = np.promote_types(grad[i].dtype, float)
            grad[i][...] = sum(a * np.asarray(x[i], wide) for a, x in terms if x[i] is not None)
        return grad

    def _forward(
        self, structure: Structure, leaves: Arrays, on_state: Any
    ) -> tuple[Arrays, Structure]:
        space, self._latest = self.problem.space, None
        result = self._solve(self.problem, structure, leaves, on_state=on_state)
        value = result.objective if self._has_objective else 0.0
        if result.method.spacing(len(result.t) - 1) < len(result.t) or self.problem.periodic:
            # Which integers are counts depends on the objective, and a guess must agree.
            passed = [x for x in structure.statics().values() if not static_in_p(x)]
            if not any(map(is_whole, leaves + passed + arrays_of(result.final, space)[0])):
                self._latest = structure, leaves, result
            # A small residual does not make a small final state accurate. An iteration goes on
            # until its objective is, so let that be the size of the final state.
            result = self._solve(self._with(None, squared_norm(space)), structure, leaves)
        final, form = arrays_of(result.final, space)
        return [np.asarray(value), *final], form

    def _parts(
        self, structure: Structure, leaves: Arrays, weight: float, final_bar: Arrays
    ) -> list[tuple[float, Result]]:
        """Solves whose objectives, times factors, add up to weight J + ⟨final_bar, final⟩.

        So do their gradients. A solve without one stands for a constant.
        """

        def solved(running: Any, terminal: Any, gradient: bool = True) -> Result:
            return self._solve(self._with(running, terminal), structure, leaves, gradient)

        problem, parts = self.problem, []
        largest = max((float(np.abs(bar).max(initial=0)) for bar in final_bar), default=0.0)
        if not largest:
            return [(weight, self._solve(problem, structure, leaves, True))] if weight else []
        if weight and problem.postprocess is not None:
            total = solved(problem.objective, problem.terminal, gradient=False)
            outer = self._postprocessed(total.objective, _tree(structure, leaves))
            parts += [(weight, outer), (-weight * outer.grad_u0, total)]
            weight *= outer.grad_u0

        # One reverse solve serves both outputs, as the final state's part is a terminal objective.
        if largest < _WIDEST_RATIO * abs(weight):
            terminal = projection(final_bar, weight, problem.space, self._terminal())
            return [*parts, (weight, solved(problem.objective, terminal))]
        if weight:
            parts.append((weight, solved(problem.objective, problem.terminal)))
        return [
            *parts,
            (largest, solved(None, projection(final_bar, largest, problem.space, None))),
        ]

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
        result = solve(problem, _tree(structure, leaves), **options)
        if gradient and result.grad_u0 is None:
            raise ConvergenceError(
                "There is no gradient, because the solve stopped before its adjoint began. Raise "
                'max_iter, or use adjoint="piggyback", which has a gradient in every iteration.',
                result,
            )
        return result

    def _with(self, running: Any, terminal: Any) -> Problem:
        """The problem with other objectives, and no postprocess."""
        problem = copy(self.problem)
        problem.objective, problem.terminal, problem.postprocess = running, terminal, None
        return problem

    def _terminal(self) -> Function | None:
        given = self.problem.terminal
        if given is None or isinstance(given, Function):
            return given
        return objective(given, **self._like_step)

    def _postprocessed(self, total: float, p: Any) -> Result:
        """A solve of the postprocess alone: `grad` is ∂J/∂p, and `grad_u0` is ∂J/∂total."""
        alone = Problem(
            step(_unchanged, **self._like_step),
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


def _pairing(bars: Arrays, outputs: Arrays) -> float:
    pairs = zip(bars, outputs, strict=True)
    return float(sum(np.vdot(bar.astype(complex), x).real for bar, x in pairs))


def _moved(value: float, bars: Arrays, outputs: Arrays) -> bool:
    """Whether `value` differs from ⟨bars, outputs⟩ by more than single precision explains."""
    size = _pairing(list(map(np.abs, bars)), list(map(np.abs, outputs)))
    return abs(value - _pairing(bars, outputs)) > 1e-5 * size + float(np.finfo(np.float32).tiny)


def _tree(structure: Structure, leaves: Arrays) -> Any:
    return structure.as_given().build(x[()] if isinstance(x, np.ndarray) else x for x in leaves)


def _unchanged(u: Any, p: Any, at: Any) -> Any:
    return u
