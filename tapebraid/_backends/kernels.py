"""The kernel that suits a function."""

from tapebraid._backends import load
from tapebraid._backends.kernel import Kernel
from tapebraid._backends.parameters import Parameters
from tapebraid._backends.rules import Rules
from tapebraid._backends.times import Times
from tapebraid._comm.channel import Channel
from tapebraid._vectors.space import Data, Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> Kernel:
    """The kernel that calls the function as its backend does."""
    kind: type[Kernel] = load(rules.backend, "kernel").KERNEL
    return kind(rules, space, target, parameters, channel)


def compiled(kernel: Kernel, example: Data, times: Times, p: Data, threads: int) -> Kernel:
    """`kernel`, or a faster one for one solve, which first calls it at `times` near `example`."""
    faster: Kernel = load(kernel.rules.backend, "kernel").compiled(
        kernel, example, times, p, threads
    )
    return faster
