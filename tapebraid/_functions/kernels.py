"""The kernel that suits a function's backend."""

from tapebraid._comm.channel import Channel
from tapebraid._functions.kernel import Kernel
from tapebraid._functions.parameters import Parameters
from tapebraid._functions.rules import Rules
from tapebraid._vectors.space import Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> Kernel:
    return Kernel(rules, space, target, parameters, channel)
