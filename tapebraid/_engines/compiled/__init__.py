"""Steps in plain NumPy: traced, differentiated, and run as machine code or as batched NumPy.

`tracing` runs a function on the arrays of `array`, inside a `scope`. They record the `operations`
as a `graph`, from which `derivatives` makes another. `bodies` puts these together as the steps of a
sweep, which `llvm` or `batched` lowers, and `kernel` offers to the grid. A function that cannot be
traced once for all its calls is differentiated by `calls`.
"""

from tapebraid._compiler.frontend.branches import merged
from tapebraid._compiler.frontend.cache_guards import IMMUTABLE_MODULES
from tapebraid._compiler.frontend.nested import dual
from tapebraid._compiler.ir.locations import treat_as_library
from tapebraid._compiler.primitives.bridge import register_autograd_bridge
from tapebraid._engines import load_autograd_bridge
from tapebraid._engines.backend import Backend
from tapebraid._engines.compiled.calls import jvp, repeated_adjoint, transforms, vjp
from tapebraid._engines.compiled.kernel import compiled

# The compiler imports nothing from the layers above it, so it is told here what it needs of them.
register_autograd_bridge(load_autograd_bridge)
treat_as_library(
    __name__, "tapebraid._engines.owners", "tapebraid._model.implicit", "tapebraid.linalg"
)
IMMUTABLE_MODULES.add("tapebraid.linalg._constant")


class _CompiledBackend(Backend):
    name = "autograd"
    vjp = staticmethod(vjp)
    jvp = staticmethod(jvp)
    dual = staticmethod(dual)
    repeated_adjoint = staticmethod(repeated_adjoint)
    transforms = staticmethod(transforms)
    merged = staticmethod(merged)
    compiled = staticmethod(compiled)


BACKEND = _CompiledBackend()
