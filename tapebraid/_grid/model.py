"""The kernels of one problem, on each level."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.kernels import make_kernel
from tapebraid._backends.parameters import Parameters
from tapebraid._backends.rules import Rules
from tapebraid._comm.channel import Channel
from tapebraid._functions.adapters import transfer_rules
from tapebraid._grid.timeline import Timeline
from tapebraid._grid.transfer import Transfer
from tapebraid._vectors.arrays import SCALARS
from tapebraid._vectors.space import Data, Space


class Model:
    """What a grid needs to know of the problem. It lasts for one solve."""

    def __init__(
        self, timeline: Timeline, step: Rules, parameters: Parameters, channel: Channel
    ) -> None:
        self.timeline, self.parameters, self.channel = timeline, parameters, channel
        self.periodic = False
        self.objective: Kernel | None = None
        self.terminal: Kernel | None = None
        self.steps: dict[Space, Kernel] = {}
        self.levels: dict[tuple[int, int, Space], tuple[Kernel, Kernel] | None] = {}
        """The coarse levels used so far, as (level, stride, space), with their transfers."""
        self.vet: Callable[[int, int, Space, Data], None] | None = None
        """Told of each coarse level, with an example state, before its first use."""
        self.passes: Counter[tuple[int, int, int]] = Counter()
        """The operations so far, as (level, independent chains, steps in all), over all ranks."""
        self._step = step
        self._transfers: dict[tuple[Transfer, int], tuple[Kernel, Kernel, Data]] = {}

    def kernel(self, rules: Rules, space: Space, target: Space = SCALARS) -> Kernel:
        return make_kernel(rules, space, target, self.parameters, self.channel)

    def step(self, space: Space) -> Kernel:
        """The step on states of `space`, which is smaller on levels coarsened in space."""
        if space not in self.steps:
            self.steps[space] = self.kernel(self._step, space, space)
        return self.steps[space]

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """While one tape is played many times, let the backend keep what it works out."""
        try:
            for kernel in self.steps.values():
                kernel.recall(True)
            yield
        finally:
            for kernel in self.steps.values():
                kernel.recall(False)

    def add_level(
        self, key: tuple[int, int, Space], transfers: tuple[Kernel, Kernel] | None, example: Data
    ) -> None:
        if key not in self.levels:
            self.levels[key] = transfers
            if self.vet is not None:
                self.vet(*key, example)

    def transfer(
        self, transfer: Transfer, level: int, space: Space, example: Data
    ) -> tuple[Kernel, Kernel, Data]:
        """Restriction from `level`, prolongation to it, and the restricted `example`."""
        if (transfer, level) not in self._transfers:
            backend = self._step.backend
            down = transfer_rules(transfer.restrict, "restrict", backend)
            up = transfer_rules(transfer.prolong, "prolong", backend)
            at = next(self.timeline.for_steps(range(1), 1, level).points())
            small = down.plain(space.cursor(example).get(0), None, at)
            coarse = space.like(small)
            no_rows = Parameters(self.parameters.space)
            self._transfers[transfer, level] = (
                make_kernel(down, space, coarse, no_rows, self.channel),
                make_kernel(up, coarse, space, no_rows, self.channel),
                coarse.block([small]),
            )
        return self._transfers[transfer, level]
