"""A solve as a ``torch.autograd.Function``."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch

from tapebraid._frameworks.final import Arrays
from tapebraid._frameworks.solver import SolveCall, WrappedProblem, second_derivative
from tapebraid._vectors.static import has_own_meaning, static_in_p
from tapebraid._vectors.tree import Structure, Tree, flatten

Tensors = tuple[torch.Tensor, ...]


def wrap(wrapped: WrappedProblem) -> Callable[[Tree], tuple[torch.Tensor, Tree]]:
    def solution(p: Tree) -> tuple[torch.Tensor, Tree]:
        given, structure = flatten(p, _bypasses_torch, "p")
        leaves = list(map(_at_least_single, given))
        # As in PyTorch's own operations, plain numbers follow the tensors beside them.
        tensors = [x for x, old in zip(leaves, given, strict=True) if _is_inexact_tensor(old)]
        single = bool(tensors) and all(torch.finfo(x.dtype).bits == 32 for x in tensors)
        call = _TorchCall(wrapped, structure, single)
        call.device = tensors[0].device if tensors else "cpu"
        # This must be asked here, because PyTorch turns gradients off inside `forward`.
        call.needs_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in leaves)
        value, *final = _ForwardSolve.apply(call, *leaves)
        return value, call.final.build(final)

    return solution


class _TorchCall(SolveCall):
    """A call from and to tensors. It runs forwards once, and lives as long as its graph."""

    device: torch.device | str
    needs_gradient: bool
    final: Structure

    def values(self, leaves: Tensors) -> Tensors:
        self._outputs, self.final, _ = self.forward(_arrays(leaves), keep=self.needs_gradient)
        pairs = zip(self._outputs, self._output_types(self._outputs), strict=True)
        return tuple(torch.from_numpy(x.astype(dtype)).to(self.device) for x, dtype in pairs)

    def gradient(self, leaves_and_bars: Tensors) -> Tensors:
        count, arrays = len(self._structure.paths()), _arrays(leaves_and_bars)
        found = self.backward(arrays[:count], arrays[count:], self._outputs, self._token)
        pairs = zip(found, leaves_and_bars[:count], strict=True)
        return tuple(torch.from_numpy(x).to(leaf.device) for x, leaf in pairs)


class _ForwardSolve(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _TorchCall, *leaves: torch.Tensor) -> Tensors:
        return call.values(leaves)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *bars: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *_ReverseSolve.apply(ctx.call, *ctx.saved_tensors, *bars)


class _ReverseSolve(torch.autograd.Function):  # type: ignore[misc]
    """The reverse solve is a node of the graph too, so that differentiating it is an error.

    Otherwise PyTorch would silently treat the gradient as a constant.
    """

    @staticmethod
    def forward(call: _TorchCall, *leaves_and_bars: torch.Tensor) -> Tensors:
        return call.gradient(leaves_and_bars)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(ctx: Any, *bars: torch.Tensor) -> NoReturn:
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


def _at_least_single(leaf: Any) -> torch.Tensor:
    if _is_inexact_tensor(leaf):
        return leaf.to(torch.promote_types(leaf.dtype, torch.float32))
    return leaf if isinstance(leaf, torch.Tensor) else torch.from_numpy(np.array(leaf))


def _arrays(tensors: Tensors) -> Arrays:
    return [x.numpy(force=True).copy() for x in tensors]
