"""The final state as a list of arrays, and terminal objectives that depend on those."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tapebraid._errors import AdjointError
from tapebraid._model.function import Function, objective
from tapebraid._vectors.opaque import VectorSpace
from tapebraid._vectors.static import is_fixed, is_whole, static_in_state
from tapebraid._vectors.tree import Structure, fixing, flatten, tree_map

Arrays = list[NDArray[Any]]


def arrays_of(u: Any, space: VectorSpace | None) -> tuple[Arrays, Structure]:
    """The arrays of a state. An opaque one has its packed form, or none if that is raw bytes."""
    if space is not None:
        packed = np.array(space.pack(u))
        u = packed if packed.dtype.kind in "fc" else None
    leaves, structure = flatten(u, static_in_state)
    return list(map(np.asarray, leaves)), structure


def squared_norm(space: VectorSpace | None) -> Function:
    """The objective ‖u‖², in a form that needs no backend."""

    def final_size(u: Any, p: Any, at: Any) -> Any:
        if space is not None:
            return space.dot(u, u)
        return sum(np.sum(np.square(np.abs(x), dtype=float)) for x in flatten(u, is_fixed)[0])

    def adjoint(u: Any, p: Any, at: Any, bar: Any) -> tuple[Any, None]:
        if space is not None:
            return space.sum(0.0, space.clone(u), 2.0 * bar, u), None
        return tree_map(lambda x: 2 * bar * x, u, static=is_fixed), None

    function = objective(final_size)
    function.def_adjoint(adjoint)
    return function


def projection(
    bars: Arrays, divisor: float, space: VectorSpace | None, terminal: Function | None
) -> Function:
    """The objective Re⟨bars, u⟩ / divisor + terminal(u, p, at), with its adjoint."""
    weights = [bar.astype(np.promote_types(bar.dtype, float)) / divisor for bar in bars]
    linear = _OnArrays(weights) if space is None else _OnOpaque(weights[0], space)

    def terminal_and_final_state(u: Any, p: Any, at: Any) -> Any:
        return linear.value(u) + (0.0 if terminal is None else terminal(u, p, at))

    def adjoint(u: Any, p: Any, at: Any, bar: Any) -> tuple[Any, Any]:
        u_bar = p_bar = None
        if terminal is not None:
            u_bar, p_bar = terminal.adjoint(u if space else _held(u), _held(p), at, bar)
        return linear.add_adjoint(u, bar, u_bar), p_bar

    vectorized = terminal is not None and terminal.vectorized
    function = objective(terminal_and_final_state, vectorized=vectorized)
    function.def_adjoint(adjoint)
    return function


def _held(tree: Any) -> Any:
    """The integers that a solve hands to a function are counts: keep `adjoint` from converting."""
    if is_dataclass(tree):
        return tree  # which it leaves as it is
    leaves, structure = flatten(tree)
    pairs = zip(structure.paths(), leaves, strict=True)
    return fixing(tree, [path for path, x in pairs if is_whole(x)])


class _OnArrays:
    """Re⟨weights, u⟩, for one state or for a batch with time on the last axis."""

    def __init__(self, weights: Arrays) -> None:
        self._weights = weights

    def value(self, u: Any) -> Any:
        pairs = zip(self._weights, flatten(u, static_in_state)[0], strict=True)
        return sum(np.tensordot(np.conj(w), x, w.ndim).real for w, x in pairs)

    def add_adjoint(self, u: Any, bar: Any, u_bar: Any) -> Any:
        leaves, structure = flatten(u, static_in_state)
        parts = zip(leaves, self._weights, structure.leaves(u_bar, zeros=True), strict=True)
        return structure.blank().build(
            None if is_whole(x) else np.multiply.outer(w, bar) + (0 if x_bar is None else x_bar)
            for x, w, x_bar in parts
        )


class _OnOpaque:
    """Re⟨weights, pack(u)⟩. Its adjoint is a vector v with dot(v, u) equal to that for all u."""

    def __init__(self, weights: NDArray[Any], space: VectorSpace) -> None:
        self._weights, self._space = weights, space

    def value(self, u: Any) -> Any:
        return np.vdot(self._weights, self._space.pack(u)).real

    def add_adjoint(self, u: Any, bar: Any, u_bar: Any) -> Any:
        space, packed = self._space, self._space.pack(u)
        v = space.unpack(self._weights.astype(packed.dtype))
        scale = self.value(v) / space.dot(v, v)
        noise = np.random.default_rng(0).normal(size=(2, *packed.shape))
        entries = noise[0] + 1j * noise[1] if packed.dtype.kind == "c" else noise[0]
        probe = space.unpack(entries.astype(packed.dtype))
        error = abs(scale * space.dot(v, probe) - self.value(probe))
        if not error <= np.finfo(packed.dtype).eps ** 0.6 * np.linalg.norm(self._weights):
            raise AdjointError(
                f"The final state cannot be differentiated, because {type(space).__name__}.dot "
                "is not a multiple of the dot product of the packed arrays. Put what depends on "
                "the final state into the problem's terminal objective, and use J alone."
            )
        if u_bar is None:
            return space.sum(0.0, u, float(scale * bar), v)
        return space.sum(1.0, u_bar, float(scale * bar), v)
