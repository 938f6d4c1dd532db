"""The record of a solve as it goes: histories, counts and the progress bar."""

import sys
import time
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from tapebraid._comm.channel import Channel
from tapebraid._comm.launch import launcher
from tapebraid._tape.recorder import Recorder

_LINE_SECONDS = 10.0
_launcher = cache(launcher)


@dataclass(frozen=True)
class History:
    """One entry for each iteration.

    Attributes
    ----------
    state : list of float
        The 2-norm over the C-points of Φ(u_{i-1}) - u_i, after relaxation.
    adjoint : list of float
        The 2-norm of the change in the adjoint of the C-points.
    objective : list of float
        J at the states of `state`. Empty without an objective.
    """

    state: list[float] = field(default_factory=list)
    adjoint: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)


class _Lines:
    """Prints a line now and then, in place of a bar. Under mpiexec, output often goes to a file."""

    def __init__(self, name: str, unit: str) -> None:
        self._name, self._unit, self._postfix = name, unit, ""
        self._start = self._shown = time.monotonic()
        self.n = 0

    def set_postfix(self, values: dict[str, Any], refresh: bool) -> None:
        self._postfix = "".join(f", {name}={value}" for name, value in values.items())

    def update(self, count: int = 1) -> None:
        self.n += count
        if (now := time.monotonic()) - self._shown >= _LINE_SECONDS:
            self._shown = now
            done = f"{self.n}{self._unit} in {now - self._start:.0f} s"
            print(f"{self._name}: {done}{self._postfix}", file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


def progress_bar(progress: bool | None, rank: int, name: str, unit: str) -> Any:
    """A tqdm bar on rank 0, or None. By default for a terminal, a notebook or an MPI job."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if not progress and rank == 0 and (job := _launcher()) is not None:
            return _Lines(f"{name} on rank {job.rank}" if job.rank else name, unit)
    if not progress or rank != 0:
        return None
    from tqdm.auto import tqdm

    return tqdm(desc=name, leave=False, unit=unit)


class Log:
    """Making it starts the clock of a solve. `bar` may be set to a `progress_bar`."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self.bar: Any = None
        self.history = History()
        self.notes: list[str] = []
        self.cycles = [0, 0]
        """Passes forwards and backwards, those that only measure round-off included."""
        self.tape = (0, 0)
        """Nodes and bytes of this rank's last tape."""

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def forward_pass(self, residual: float, objective: float | None, tape: Recorder) -> None:
        self.history.state.append(residual)
        if objective is not None:
            self.history.objective.append(objective)
        self.tape = len(tape.actions), tape.nbytes()
        self.spend(1, 0)
        self._show()

    def reverse_pass(self, residual: float) -> None:
        self.history.adjoint.append(residual)
        self.spend(0, 1)
        self._show()

    def spend(self, forward: int, backward: int) -> None:
        self.cycles[0] += forward
        self.cycles[1] += backward

    def align(self, channel: Channel) -> None:
        """Drop what not all ranks have logged, as an error may reach some of them sooner."""
        lists = (self.history.state, self.history.adjoint, self.history.objective)
        with channel.together():
            counts = channel.allgather([*map(len, lists), *self.cycles])
        *lengths, self.cycles[0], self.cycles[1] = map(min, zip(*counts, strict=True))
        for values, length in zip(lists, lengths, strict=True):
            del values[length:]

    def _show(self) -> None:
        if self.bar is not None:
            history = self.history
            latest = {"state": history.state, "adjoint": history.adjoint}
            shown = {name: f"{values[-1]:.1e}" for name, values in latest.items() if values}
            if history.objective:
                shown["J"] = f"{history.objective[-1]:.8g}"
            self.bar.set_postfix(shown, refresh=False)
            self.bar.update()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
