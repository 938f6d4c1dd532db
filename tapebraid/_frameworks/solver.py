"""The map p -> (J, final) and its transpose, on lists of NumPy arrays."""

import threading
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from tapebraid._driver.options import Request
from tapebraid._driver.result import Result
from tapebraid._driver.seeds import Seeds
from tapebraid._driver.solve import reverse, solve_for, solve_with_seeds
from tapebraid._errors import AdjointError
from tapebraid._frameworks.final import Arrays, arrays_of, seed_of
from tapebraid._frameworks.kept import KeptSolve
from tapebraid._model.problem import Problem
from tapebraid._optimize.gradient import checked_options
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import is_whole
from tapebraid._vectors.tree import Structure, Tree

_MOST_KEPT = 4
"""How many solves of one call may wait to be reversed, as they do under vmap or in a scan."""


class WrappedProblem:
    """What all calls of one function from `as_jax` or `as_torch` share."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tb.Problem, not a {type(problem).__name__}.")
        self.problem = copy(problem)
        options = {"progress": False, **checked_options(options, ["gradient"])}
        self.request = Request(**options, gradient=False, accurate_final=True)
        self.latest: tuple[Structure, Arrays, Result] | None = None
        """The last p and its result, if that was found by iterating and so is worth a guess."""
        self.lock = threading.Lock()  # A compiled program may call from several threads at once.


class SolveCall:
    """One call of that function in the user's program. Under jit, it runs many times.

    p comes as its leaves, which are arrays or Python numbers. What the framework would change by
    converting it is a static part of `structure`. `single` says that p is in single precision.
    """

    def __init__(self, wrapped: WrappedProblem, structure: Structure, single: bool) -> None:
        self._wrapped, self._problem = wrapped, wrapped.problem
        self._structure, self._single = structure, single
        self._kept: dict[int, KeptSolve] = {}
        self._token = 0

    def forward(self, leaves: Arrays, *, keep: bool) -> tuple[Arrays, Structure, int]:
        """J followed by the arrays of the final state, the structure of that state, and a token.

        With `keep`, `backward` can find the solve by the token, which is never 0, and reverse it.
        """
        wrapped = self._wrapped
        with wrapped.lock:
            wrapped.latest, self._token = None, self._token % (2**32 - 1) + 1
            if keep and len(self._kept) == _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            request = replace(wrapped.request, reversible=keep)
            result = solve_for(self._problem, self._tree(leaves), request)
            if keep:
                self._kept[self._token] = KeptSolve(result)
            if result._snapshot.spacing < len(result.t) or self._problem.periodic:
                wrapped.latest = self._structure, leaves, result
            outputs, final = self._outputs_of(result)
            self._space = result._snapshot.space
            # J is a constant if there is no objective, and so is a count in the state.
            self._varying = [result.objective is not None, *(not is_whole(x) for x in outputs[1:])]
            return outputs, final, self._token

    def backward(self, leaves: Arrays, bars: Arrays, outputs: Arrays, token: int) -> Arrays:
        """The gradient of Re⟨bars, outputs⟩. It is zero for the leaves that are integers.

        `outputs` and `token` are what `forward` gave for these `leaves`.
        """
        largest = np.max([np.abs(x).max(initial=0) for x in compress(bars, self._varying)] or 0)
        found: list[Any] = [np.nan if largest else None] * len(leaves)
        with self._wrapped.lock:
            kept = self._kept.pop(token, None)
            if 0 < largest < np.inf:
                # Tolerances and norms suit seeds of size 1, so the scale is applied afterwards.
                pairs = zip(bars, self._varying, strict=True)
                bars = [_wide(x) / largest if varies else np.zeros(x.shape) for x, varies in pairs]
                seeds, request = self._seeds(bars), self._wrapped.request
                if kept is not None and kept.is_current(request.comm):
                    tree = reverse(self._problem, self._tree(leaves), request, kept.result, seeds)
                else:
                    del kept  # Free its tape before another is recorded.
                    tree = self._solve_again(leaves, seeds, bars, outputs)
                found = self._structure.leaves(tree, zeros=True)
        grad = list(map(np.zeros_like, leaves))
        for entries, x in zip(grad, found, strict=True):
            if x is not None and not is_whole(entries):
                entries[...] = largest * _wide(x)
        return grad

    def _seeds(self, bars: Arrays) -> Seeds:
        weight, final_bars = float(bars[0]), list(compress(bars[1:], self._varying[1:]))
        if not (size := max((float(np.abs(x).max(initial=0)) for x in final_bars), default=0)):
            return Seeds(weight)
        # Beside a large weight of J, the squares of these cotangents could underflow.
        seed = self._space.combine((size, seed_of([x / size for x in final_bars], self._space)))
        return Seeds(weight, indices=np.array([len(self._problem.t) - 1]), states=seed)

    def _solve_again(self, leaves: Arrays, seeds: Seeds, bars: Arrays, outputs: Arrays) -> Tree:
        """The gradient from a new solve, which must give the same `outputs` as the first."""
        request, p = replace(self._wrapped.request, on_state=None), self._tree(leaves)
        structure, values, latest = self._wrapped.latest or (None, [], None)
        is_at_p = structure == self._structure and all(map(np.array_equal, values, leaves))
        warm = replace(request, guess=latest) if is_at_p else request
        result = solve_with_seeds(self._problem, p, warm, seeds)
        value = result.objective  # With these seeds, that is Re⟨bars, outputs⟩.
        if value is None:
            value = _pairing(bars, self._outputs_of(result)[0])
        if _moved(value, bars, outputs):
            # That may be the error of an iteration. The very same solve would not move.
            again, _ = self._outputs_of(solve_for(self._problem, p, request))
            if _moved(_pairing(bars, again), bars, outputs):
                raise AdjointError(
                    "The solve no longer gives the outputs that are being differentiated: "
                    "data that its functions read have changed since. Put such data into p, "
                    "or take the gradient before you change them."
                )
        return result.grad

    def _outputs_of(self, result: Result) -> tuple[Arrays, Structure]:
        final, structure = arrays_of(result.final, self._problem.space)
        return [np.asarray(result.objective or 0.0), *final], structure

    def _output_types(self, outputs: Sequence[Data]) -> list[np.dtype[Any]]:
        """The types in which the framework gets `outputs`: floats, no more precise than p."""
        types = [np.dtype(x.dtype if x.dtype.kind in "fc" else float) for x in outputs]
        narrow = {"f": np.dtype(np.float32), "c": np.dtype(np.complex64)}
        return [narrow[dtype.kind] for dtype in types] if self._single else types

    def _tree(self, leaves: Arrays) -> Tree:
        scalars = (x[()] if isinstance(x, np.ndarray) else x for x in leaves)
        return self._structure.as_given().build(scalars)


def second_derivative(name: str, stop: str) -> AdjointError:
    return AdjointError(
        f"{name} gives first derivatives only, but its gradient is being differentiated. Take "
        f"differences of gradients, or use {stop} if the gradient is meant as a constant."
    )


def _wide(x: Data) -> Data:
    return np.asarray(x, np.result_type(x, np.float64))


def _pairing(bars: Arrays, outputs: Arrays) -> float:
    return float(sum(np.vdot(bar, x).real for bar, x in zip(bars, outputs, strict=True)))


def _moved(value: float, bars: Arrays, outputs: Arrays) -> bool:
    """Whether `value` differs from ⟨bars, outputs⟩ by more than single precision explains."""
    size = _pairing(list(map(np.abs, bars)), list(map(np.abs, outputs)))
    return abs(value - _pairing(bars, outputs)) > 1e-5 * size + float(np.finfo(np.float32).tiny)
