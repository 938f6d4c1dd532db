"""The options of a solve, checked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tapebraid._arguments import Default, byte_count, default, tolerance, whole_number
from tapebraid._driver.seeds import Seeds
from tapebraid._engines.timepoint import TimePoint
from tapebraid._methods.method import Method

MAX_ITER, FROZEN, NO_ANDERSON = map(default, (100, "frozen", 0))
"""They are marked as defaults, because giving any of them asks for an iterative method."""


@dataclass(frozen=True)
class Request:
    """The arguments of `solve` after p, as given, and what the library may ask besides."""

    method: Method | None = None
    comm: Any = None
    gradient: bool = True
    guess: Any = None
    rtol: float | None = None
    atol: float = 0.0
    max_iter: int = MAX_ITER
    adjoint: str = FROZEN
    anderson: int = NO_ANDERSON
    threads: int | None = None
    check: bool = True
    strict: bool = True
    on_state: Callable[[Any, TimePoint], object] | None = None
    progress: bool | None = None
    memory: float | None = None

    seeds: Seeds = field(default=Seeds())
    """The number that stands for J, as the result's objective and in its gradient."""
    reversible: bool = False
    """Whether the result keeps what `reverse` needs."""
    accurate_final: bool = False
    """Whether the size of the final state must meet `rtol`, however far it has decayed."""

    def check_types(self) -> None:
        if self.on_state is not None and not callable(self.on_state):
            raise TypeError(f"on_state must be a function (u, at), not {self.on_state!r}.")
        if self.method is not None and not isinstance(self.method, Method):
            raise TypeError(
                "method must be an instance such as tb.MGRIT(), tb.Parareal(slices=8) or "
                f"tb.Sequential(), not {self.method!r}."
            )
        if self.threads is not None:
            whole_number(self.threads, "threads", 1)

    @property
    def budget(self) -> int | None:
        """`memory` as a whole number of bytes."""
        return None if self.memory is None else byte_count(self.memory, "memory")

    @property
    def asks_to_iterate(self) -> bool:
        """Whether it sets an option that only an iterative method has a use for."""
        tuning = self.max_iter, self.adjoint, self.anderson
        return self.rtol == 0 or not all(isinstance(option, Default) for option in tuning)


@dataclass(frozen=True)
class Goal:
    """What is to be computed and how accurately, with every default settled. See `Request`."""

    gradient: bool = False
    rtol: float = 0.0
    atol: float = 0.0
    max_iter: int = 100
    adjoint: str = "frozen"
    anderson: int = 0
    check: bool = True
    strict: bool = field(default=True, repr=False)
    reversible: bool = False
    accurate_final: bool = False
    seeds: Seeds = field(default=Seeds(), repr=False)
    keeps_states: bool = False
    """Whether sequential stepping stores every state, so that reading them takes no steps again."""

    @staticmethod
    def of(request: Request, eps: float, has_objective: bool) -> "Goal":
        rtol = default_rtol(eps) if request.rtol is None else request.rtol
        given: tuple[Any, ...] = request.max_iter, request.adjoint, request.anderson
        max_iter, adjoint, anderson = (getattr(option, "plain", option) for option in given)
        tolerance(rtol, "rtol")
        tolerance(request.atol, "atol")
        whole_number(max_iter, "max_iter", 1)
        whole_number(anderson, "anderson", 0)
        if adjoint not in ("frozen", "piggyback"):
            raise ValueError(f'adjoint must be "frozen" or "piggyback", not {adjoint!r}.')
        seeds = request.seeds
        gradient = bool(request.gradient) and (has_objective or seeds.states is not None)
        iteration = rtol, request.atol, max_iter, adjoint, anderson
        flags = (
            bool(request.check),
            bool(request.strict),
            request.reversible,
            request.accurate_final,
        )
        return Goal(gradient, *iteration, *flags, seeds)


def default_rtol(eps: float) -> float:
    return 1e-8 if eps < 1e-12 else max(1e-4, 100 * eps)
