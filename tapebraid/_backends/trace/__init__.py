"""Steps in plain NumPy: traced, differentiated, and run as machine code or as batched NumPy.

`tracing` runs a function on the arrays of `array`, inside a `scope`. They record the `operations`
as a `graph`, from which `derivatives` makes another. `bodies` puts these together as the steps of a
sweep, which `llvm` or `batched` lowers, and `kernel` offers to the grid. A function that cannot be
traced once for all its calls is differentiated by `calls`.
"""

from tapebraid._backends.trace import operations
from tapebraid._backends.trace.calls import jvp, repeated_adjoint, transforms, vjp

__all__ = ["jvp", "operations", "repeated_adjoint", "transforms", "vjp"]
