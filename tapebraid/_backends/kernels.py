"""The kernel that suits a function's backend."""

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.parameters import Parameters
from tapebraid._backends.rules import Rules
from tapebraid._comm.channel import Channel
from tapebraid._extras import require
from tapebraid._vectors.space import Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> Kernel:
    if rules.backend == "jax":
        require("jax", "jax", 'A function with backend="jax"')
        from tapebraid._backends.jax.kernel import JaxKernel

        return JaxKernel(rules, space, target, parameters, channel)
    return Kernel(rules, space, target, parameters, channel)
