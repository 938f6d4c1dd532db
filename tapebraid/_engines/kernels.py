"""The kernel that suits a function."""

from tapebraid._comm.channel import Channel
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._vectors.space import Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> Kernel:
    """The kernel that calls the function as its backend does."""
    kind: type[Kernel] = rules.derivatives.kernel or Kernel
    return kind(rules, space, target, parameters, channel)
