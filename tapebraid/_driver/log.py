"""The record of a solve as it goes: histories, counts and the progress bar."""

import sys
from dataclasses import dataclass, field
from typing import Any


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


def progress_bar(progress: bool | None, rank: int, name: str, **options: Any) -> Any:
    """A tqdm bar on rank 0, or None. By default only for a terminal or a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not progress or rank != 0:
        return None
    from tqdm.auto import tqdm

    return tqdm(desc=name, leave=False, **options)


class Log:
    def __init__(self, bar: Any) -> None:
        self._bar = bar
        self.restart()

    def restart(self) -> None:
        self.history = History()
        self.notes: list[str] = []
        self.cycles = [0, 0]
        """Passes forwards and backwards, those that only measure round-off included."""
        self.tape = (0, 0)
        """Nodes and bytes of this rank's last tape."""

    def spend(self, forward: int, backward: int) -> None:
        self.cycles[0] += forward
        self.cycles[1] += backward

    def show(self) -> None:
        if self._bar is not None:
            history = self.history
            latest = {"state": history.state, "adjoint": history.adjoint}
            shown = {name: f"{values[-1]:.1e}" for name, values in latest.items() if values}
            if history.objective:
                shown["J"] = f"{history.objective[-1]:.8g}"
            self._bar.set_postfix(shown, refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
