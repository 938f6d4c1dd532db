"""A solve as a ``torch.autograd.Function``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from tapebraid._frameworks.final import Arrays
from tapebraid._frameworks.solver import Solver, output_types, second_derivative
from tapebraid._vectors.static import has_own_meaning, static_in_p
from tapebraid._vectors.tree import Structure, flatten


def wrap(solver: Solver) -> Callable[[Any], tuple[Any, Any]]:
    def solution(p: Any) -> tuple[Any, Any]:
        given, structure = flatten(p, _bypasses_torch, "p")
        leaves = list(map(_at_least_single, given))
        # As in PyTorch's own operations, plain numbers follow the tensors beside them.
        tensors = [x for x, old in zip(leaves, given, strict=True) if _is_inexact_tensor(old)]
        single = bool(tensors) and all(torch.finfo(x.dtype).bits == 32 for x in tensors)
        call = _Call(solver, structure, single, tensors[0].device if tensors else "cpu")
        value, *final = _Solve.apply(call, *leaves)
        return value, call.final.build(final)

    return solution


class _Call:
    """One call of the solve, from and to tensors."""

    final: Structure

    def __init__(self, solver: Solver, structure: Structure, single: bool, device: Any) -> None:
        self._solver, self._structure = solver, structure
        self._single, self._device = single, device

    def forward(self, leaves: Sequence[Any]) -> tuple[Any, ...]:
        self._outputs, self.final = self._solver.forward(self._structure, _arrays(leaves))
        pairs = zip(self._outputs, output_types(self._outputs, self._single), strict=True)
        return tuple(torch.from_numpy(x.astype(dtype)).to(self._device) for x, dtype in pairs)

    def backward(self, leaves_and_bars: Sequence[Any]) -> tuple[Any, ...]:
        count, arrays = len(self._structure.paths()), _arrays(leaves_and_bars)
        found = self._solver.backward(
            self._structure, arrays[:count], arrays[count:], self._outputs
        )
        pairs = zip(found, leaves_and_bars[:count], strict=True)
        return tuple(torch.from_numpy(x).to(leaf.device) for x, leaf in pairs)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, *leaves: Any) -> tuple[Any, ...]:
        return call.forward(leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> tuple[Any, ...]:
        return None, *_ReverseSolve.apply(ctx.call, *ctx.saved_tensors, *bars)


class _ReverseSolve(torch.autograd.Function):  # type: ignore[misc]
    """A node of its own, or PyTorch would take the gradient for a constant, without a word."""

    @staticmethod
    def forward(call: _Call, *leaves_and_bars: Any) -> tuple[Any, ...]:
        return call.backward(leaves_and_bars)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> Any:
        raise second_derivative("tb.as_torch", "detach()")


def _bypasses_torch(leaf: Any) -> bool:
    """Whether `leaf` goes to the solve as it is: a setting, or an array such as a Series."""
    if isinstance(leaf, torch.nn.Module):
        raise TypeError(
            f"p holds a {type(leaf).__name__}, but a step is given NumPy arrays. Pass its weights, "
            "as in dict(module.named_parameters()), and compute with those."
        )
    return not isinstance(leaf, torch.Tensor) and (static_in_p(leaf) or has_own_meaning(leaf))


def _is_inexact_tensor(leaf: Any) -> bool:
    return isinstance(leaf, torch.Tensor) and (leaf.is_floating_point() or leaf.is_complex())


def _at_least_single(leaf: Any) -> Any:
    if _is_inexact_tensor(leaf):
        return leaf.to(torch.promote_types(leaf.dtype, torch.float32))
    return leaf if isinstance(leaf, torch.Tensor) else torch.from_numpy(np.array(leaf))


def _arrays(tensors: Sequence[Any]) -> Arrays:
    return [x.numpy(force=True).copy() for x in tensors]
