"""The error for a function that returns something of the wrong structure, shape or type."""

from tapebraid._errors import AdjointError, BatchError
from tapebraid._functions.rules import Rules
from tapebraid._vectors.arrays import SCALARS, ComplexError, ShapeError
from tapebraid._vectors.space import Space
from tapebraid._vectors.tree import StructureError


def misfit(rules: Rules, operation: str, error: StructureError, target: Space) -> Exception:
    name = rules.name
    if operation == "tangent":
        return AdjointError(f"The tangent of {name} returned {error}. Shape it like the result.")
    if operation.endswith("adjoint"):
        return AdjointError(
            f"The adjoint of {name} returned {error}. It must return (u_bar, p_bar), shaped "
            "and typed like the u and p that it was given; p_bar may be None."
        )
    found = f"{name[0].upper()}{name[1:]} returned {error}."
    if isinstance(error, ComplexError):
        remedy = "Take the real part." if target is SCALARS else "Give the state as complex."
        return TypeError(f"{found} {remedy}")
    if rules.vectorized and isinstance(error, ShapeError) and error.shape == error.expected[:-1]:
        return BatchError(
            f"{found} With vectorized=True the last axis holds the time points, and must be "
            "kept: give sums and other reductions an axis, as in np.sum(u, axis=0)."
        )
    if target is SCALARS:
        return ValueError(f"{found} It must return one real number for each time point.")
    axis = ", with a last axis of time points" if rules.vectorized else ""
    return ValueError(f"{found} It must return a state of the form {target!r}{axis}.")
