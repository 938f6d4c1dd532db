"""The kernels of one problem, on each level."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from tapebraid._comm.channel import Channel
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.kernels import make_kernel
from tapebraid._engines.parameters import Parameters
from tapebraid._engines.rules import Rules
from tapebraid._engines.times import Times
from tapebraid._model.adapters import transfer_rules
from tapebraid._model.timeline import Timeline
from tapebraid._model.transfer import Transfer
from tapebraid._vectors.space import Data, Space


class Model:
    """What a grid needs to know of the problem. It lasts for one solve."""

    def __init__(
        self,
        timeline: Timeline,
        step: Rules,
        parameters: Parameters,
        p: Data,
        channel: Channel,
        threads: int,
    ) -> None:
        self.timeline, self.parameters, self.channel = timeline, parameters, channel
        self._p, self.threads = p, threads
        self.periodic = False
        self.objective: Kernel | None = None
        self.terminal: Kernel | None = None
        self.steps: dict[Space, Kernel] = {}
        self.kernels: list[Kernel] = []
        """All that have been made."""
        self.levels: dict[tuple[int, int, Space], tuple[Kernel, Kernel] | None] = {}
        """The coarse levels used so far, as (level, stride, space), with their transfers."""
        self.vet: Callable[[int, int, Space, Data], None] | None = None
        """Told of each coarse level, with an example state, before its first use."""
        self.passes: Counter[tuple[int, int, int]] = Counter()
        """The operations so far, as (level, independent chains, steps in all), over all ranks."""
        self.memory: dict[Any, Any] = {}
        """What an operation keeps from one iteration to the next, to save work."""
        self._step = step
        self._transfers: dict[tuple[Transfer, int], tuple[Kernel, Kernel, Data]] = {}

    def kernel(
        self, rules: Rules, space: Space, target: Space, example: Data, times: Times
    ) -> Kernel:
        """A kernel whose first call may be at `times`, near the state `example`."""
        rows = self.parameters if times.grid is not None else Parameters(self.parameters.space)
        direct = make_kernel(rules, space, target, rows, self.channel)
        kernel = rules.derivatives.compiled(direct, example, times, self._p, self.threads)
        self.kernels.append(kernel)
        return self.kernels[-1]

    def add_step(self, space: Space, example: Data, stride: int = 1, level: int = 0) -> None:
        """Make the step on states of `space`, which is smaller on levels coarsened in space."""
        if space not in self.steps:
            times = self.timeline.for_steps(range(1), min(stride, self.timeline.steps), level)
            self.steps[space] = self.kernel(self._step, space, space, example, times)

    @property
    def compile_seconds(self) -> float:
        return sum(kernel.compile_seconds for kernel in self.kernels)

    def step(self, space: Space) -> Kernel:
        return self.steps[space]

    def is_traced(self, space: Space) -> bool:
        """Whether every rank runs a trace of the step. Collective.

        Ranks may differ in their engines, as when only one of them logs. A grid's operations send
        the same messages on any engine; whatever else depends on the engine has to ask here.
        """
        return self.channel.allreduce(self.step(space).is_traced, min)

    def add_level(
        self, key: tuple[int, int, Space], transfers: tuple[Kernel, Kernel] | None, example: Data
    ) -> None:
        if key not in self.levels:
            self.levels[key] = transfers
            self.add_step(key[2], example, key[1], key[0])
            if self.vet is not None:
                self.vet(*key, example)

    def transfer(
        self, transfer: Transfer, level: int, space: Space, example: Data
    ) -> tuple[Kernel, Kernel, Data]:
        """Restriction from `level`, prolongation to it, and the restricted `example`."""
        if (transfer, level) not in self._transfers:
            down = transfer_rules(transfer.restrict, "restrict", self._step)
            up = transfer_rules(transfer.prolong, "prolong", self._step)
            times = Times(self.timeline.t[:1], 0.0, range(1), level, range(1))
            small = down.plain(space.cursor(example).get(0), None, next(times.points()))
            coarse = space.like(small)
            restricted = coarse.block([small])
            self._transfers[transfer, level] = (
                self.kernel(down, space, coarse, example, times),
                self.kernel(up, coarse, space, restricted, times),
                restricted,
            )
        return self._transfers[transfer, level]
