"""Making the kernel of a function: one that calls it, and then perhaps a faster one."""

from tapebraid._comm.channel import Channel
from tapebraid._engines.kernel import FailureSite, Kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.python.kernel import PythonKernel
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times
from tapebraid._vectors.space import Data, Space


def make_kernel(
    rules: Rules, space: Space, target: Space, parameters: Parameters, channel: Channel
) -> PythonKernel:
    """The kernel that calls the function as its backend does."""
    kind: type[PythonKernel] = rules.derivatives.kernel or PythonKernel
    return kind(rules, space, target, parameters, channel)


def fastest_kernel(
    direct: PythonKernel, example: Data, times: Times, p: Data, threads: int = 1
) -> Kernel:
    """A kernel that runs the function's trace, or `direct` if it has none.

    The function is tried at `times`, which is one point, near the state `example`.
    """
    try:
        kernel: Kernel = direct.rules.derivatives.compiled(direct, example, times, p, threads)
    except Exception as error:
        FailureSite(direct, "trace", example, times).mark(error)
        raise
    return kernel
