"""The engine for steps in plain NumPy, which runs them through the compiler.

`tracing` turns a step or an objective into a program. `bodies` derives from such programs what the
forward, backward and tangent sweeps do in each step. `native` wraps a body in a loop over time
steps as machine code, and `on_numpy` runs it on NumPy instead. A function that cannot be traced
once for all its calls is differentiated call by call, in `calls`.
"""

from tapebraid._compiler.frontend.branches import merged
from tapebraid._compiler.frontend.cache_guards import IMMUTABLE_MODULES
from tapebraid._compiler.frontend.eager.nested import dual
from tapebraid._compiler.primitives.bridge import register_autograd_bridge
from tapebraid._engines import load_autograd_bridge
from tapebraid._engines.backend import Backend
from tapebraid._engines.compiled.calls import jvp, repeated_adjoint, transforms, vjp
from tapebraid._engines.compiled.kernel import compiled

# The compiler imports nothing from the layers above it, so it is told here what it needs of them.
register_autograd_bridge(load_autograd_bridge)
IMMUTABLE_MODULES.add("tapebraid.linalg._constant")


class _CompiledBackend(Backend):
    name = "autograd"
    """The released name of the default backend, although only users' own rules need autograd."""
    vjp = staticmethod(vjp)
    jvp = staticmethod(jvp)
    dual = staticmethod(dual)
    repeated_adjoint = staticmethod(repeated_adjoint)
    transforms = staticmethod(transforms)
    merged = staticmethod(merged)
    compiled = staticmethod(compiled)


BACKEND = _CompiledBackend()
