"""Steps in plain NumPy: traced, differentiated, and run as machine code or as batched NumPy.

`tracing` runs a function on the arrays of `array`, inside a `scope`. They record the `operations`
as a `graph`, from which `derivatives` makes another. `bodies` puts these together as the steps of a
sweep, which `llvm` or `batched` lowers, and `kernel` offers to the grid. A function that cannot be
traced once for all its calls is differentiated by `calls`.
"""

from tapebraid._compiler import numpy as operations
from tapebraid._compiler.frontend.branches import merged
from tapebraid._engines.backend import Backend
from tapebraid._engines.compiled.calls import jvp, repeated_adjoint, transforms, vjp
from tapebraid._engines.compiled.kernel import compiled
from tapebraid._engines.compiled.nesting import dual

__all__ = ["BACKEND", "operations"]


class _Trace(Backend):
    name = "autograd"
    vjp = staticmethod(vjp)
    jvp = staticmethod(jvp)
    dual = staticmethod(dual)
    repeated_adjoint = staticmethod(repeated_adjoint)
    transforms = staticmethod(transforms)
    merged = staticmethod(merged)
    compiled = staticmethod(compiled)


BACKEND = _Trace()
