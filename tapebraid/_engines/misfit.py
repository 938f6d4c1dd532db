"""The error for a function that returns something of the wrong structure, shape or type."""

import re

from tapebraid._engines.rules import Rules
from tapebraid._errors import AdjointError, BatchError
from tapebraid._vectors.arrays import SCALARS, ComplexError, ShapeError
from tapebraid._vectors.space import Space
from tapebraid._vectors.tree import StructureError

_SEQUENCE = r"(a (?:list|tuple) of length \d+)"
_GIVEN_SEQUENCE = re.compile(f"^{_SEQUENCE} in place of a number or array")
_EXPECTED_SEQUENCE = re.compile(f"^an array .* in place of {_SEQUENCE}")


def misfit(rules: Rules, operation: str, error: StructureError, target: Space) -> Exception:
    name = rules.name
    title = name[0].upper() + name[1:]
    if operation == "tangent":
        return AdjointError(f"The tangent of {name} returned {error}. Shape it like the result.")
    # A generated adjoint holds its bar against the function's result, so there the roles swap.
    backwards = operation.endswith("adjoint")
    match = (_EXPECTED_SEQUENCE if backwards else _GIVEN_SEQUENCE).search(str(error))
    if match and not (backwards and rules.hand_adjoint) and target is not SCALARS:
        return ValueError(
            f"{title} returned {match[1]} in place of a number or array. It must return a state "
            f"of the form {target!r}: join the entries, as in np.array([a, b])."
        )
    if backwards:
        return AdjointError(
            f"The adjoint of {name} returned {error}. It must return (u_bar, p_bar), shaped "
            "and typed like the u and p that it was given; p_bar may be None."
        )
    found = f"{title} returned {error}."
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
