"""The kernel that suits a function."""

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.parameters import Parameters
from tapebraid._backends.rules import Rules
from tapebraid._comm.channel import Channel
from tapebraid._vectors.space import Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> Kernel:
    """The kernel that calls the function as its backend does."""
    kind: type[Kernel] = rules.derivatives.kernel or Kernel
    return kind(rules, space, target, parameters, channel)
