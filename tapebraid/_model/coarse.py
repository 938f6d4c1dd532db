"""The choices of a step for the coarse levels."""

from collections.abc import Callable
from typing import Any

from tapebraid._engines.recurrence import stages_for
from tapebraid._model.function import Function, described

CHEBYSHEV = "chebyshev"
Coarse = str | Callable[..., Any] | None
"""The argument `coarse` of a method. None is the problem's own step, with a longer dt."""


def check_coarse(coarse: Any) -> None:
    if isinstance(coarse, Function) and coarse._role != "step":
        raise TypeError(f"coarse must be decorated with @tb.step, not @tb.{coarse._role}.")
    if not (
        coarse is None or callable(coarse) or (isinstance(coarse, str) and coarse == CHEBYSHEV)
    ):
        raise (ValueError if isinstance(coarse, str) else TypeError)(
            f'coarse must be None, "chebyshev" or a function (u, p, at), not {coarse!r}.'
        )


def calls_of(coarse: Coarse, stride: int) -> int:
    """How often one coarse step across `stride` fine ones calls a step."""
    return stages_for(stride) if isinstance(coarse, str) else 1


def in_words(coarse: Coarse, stride: int) -> str:
    """What the coarse step across `stride` fine ones is."""
    if isinstance(coarse, str):
        return f"a Chebyshev recurrence, which crosses {stride} steps in {stages_for(stride)} calls"
    return "the step itself with a longer dt" if coarse is None else described("function", coarse)
