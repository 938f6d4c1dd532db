"""The arguments of MGRIT, checked, and what follows from them: its levels, cost and candidates."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from tapebraid._arguments import whole_number
from tapebraid._methods.method import Method, Operation, Outline
from tapebraid._model.coarse import CHEBYSHEV, Coarse, calls_of, check_coarse
from tapebraid._model.transfer import Transfer, check_transfer

_FEWEST_CROSSED = 16
"""A Chebyshev recurrence across fewer steps saves next to none of them."""


def on_level(option: Any, level: int) -> Any:
    """An option's value on `level`. The last of several holds on all further levels."""
    return option[min(level, len(option) - 1)] if isinstance(option, tuple) else option


@dataclass(frozen=True)
class Options(Method):
    levels: int | None = None
    coarsening: int | Sequence[int] = 4
    relaxation: str | Sequence[str] = "FCF"
    cycle: str = "V"
    weight: float | Sequence[float] = 1.0
    transfer: Transfer | None = None
    _: KW_ONLY
    nested: bool = False
    coarsest: str | None = None
    coarse: Coarse = None

    def __post_init__(self) -> None:
        if self.levels is not None:
            whole_number(self.levels, "levels", 1)
        needed = (self.levels or 2) - 1
        self._check_each("coarsening", lambda m: whole_number(m, "coarsening", 2), needed)
        self._check_each("relaxation", _relaxation, 1)
        self._check_each("weight", _weight, 1)
        if self.coarsest is not None:
            _relaxation(self.coarsest, "coarsest")
        if self.cycle not in ("V", "F"):
            raise ValueError(f'cycle must be "V" or "F", not {self.cycle!r}.')
        check_transfer(self.transfer)
        check_coarse(self.coarse)
        if self.transfer is not None and isinstance(self.coarse, str):
            raise ValueError(
                'coarse="chebyshev" calls the fine step on the fine mesh, so it cannot be combined '
                "with a transfer. Leave out one of the two."
            )

    def _check_each(self, name: str, checked: Callable[[Any], Any], needed: int) -> None:
        """Check an option that may have a value for each level, and keep those as a tuple."""
        given = getattr(self, name)
        if isinstance(given, str) or not hasattr(given, "__iter__"):
            checked(given)
            return
        values = tuple(map(checked, given))
        object.__setattr__(self, name, values)
        if len(values) < needed:
            raise ValueError(
                f"{name} has {len(values)} values, but levels={self.levels} needs {needed}. "
                "Give one for each level but the coarsest, or a single one for all."
            )

    def _factors(self, steps: int) -> list[int]:
        """The factor of each coarsening. A grid of `steps` steps may not allow all `levels`."""
        # A coarsest grid of about √N steps is cheap to sweep, yet seldom too coarse.
        fewest = 1 if self.levels else max(math.isqrt(steps), 2)
        given = len(self.coarsening) if isinstance(self.coarsening, tuple) else steps
        factors = []
        for level in range(self.levels - 1 if self.levels else given):
            factor = int(on_level(self.coarsening, level))
            steps //= factor
            if steps < fewest:
                break
            factors.append(factor)
        return factors

    def candidates(self, steps: int) -> Sequence[Method]:
        """With ``levels=None``, every depth from the deepest to sequential stepping."""
        if self.levels is not None:
            return [self]
        return [replace(self, levels=n) for n in range(len(self._factors(steps)) + 1, 0, -1)]

    def _then_chebyshev(self, steps: int) -> list[Method]:
        """What to try after the `candidates` with coarse levels, if the coarse step is open too."""
        if not (self.levels is None and self.coarse is None and self.transfer is None):
            return []
        found = replace(self, coarse=CHEBYSHEV).candidates(steps)[:-1]
        return [method for method in found if method._outline(steps).stride >= _FEWEST_CROSSED]

    def _operations(self, steps: int) -> list[Operation]:
        factors = self._factors(steps)

        def on(level: int, length: int, count: int) -> list[Operation]:
            stride = math.prod(factors[:level])
            return [Operation(level, stride, calls_of(self.coarse, stride), length, count)]

        def cycle(level: int, n: int, shape: str) -> list[Operation]:
            m, passes = factors[level], on_level(self.relaxation, level).count("F")
            own: list[Operation] = passes * on(level, m, n) + on(level + 1, 1, n // m)
            return own + solve(level + 1, n // m, shape)

        def solve(level: int, n: int, shape: str) -> list[Operation]:
            m = on_level(self.coarsening, level)
            fill = on(level, m - 1, n - n // m)
            if level < len(factors):
                return cycle(level, n, shape) + (shape == "F") * cycle(level, n, "V") + fill
            if self.coarsest is None:
                return on(level, n, n)
            return self.coarsest.count("C") * on(level, m, n) + fill

        return cycle(0, steps, self.cycle) if factors else on(0, steps, steps)

    def _outline(self, steps: int) -> Outline:
        factors = self._factors(steps)
        if not factors:
            reason = f"{steps} steps are too few to coarsen"
            return Outline("sequential stepping", steps + 1, 1, reason=reason)
        return Outline(
            f"{len(factors) + 1} levels{' of Chebyshev steps' * isinstance(self.coarse, str)}",
            math.prod(factors),
            len(factors) + 1,
            f"levels={len(factors)}, or levels=None, which chooses; a smaller coarsening",
            f"the coarsest grid should keep at least √N of the N = {steps} steps",
            coarse=self.coarse,
            has_half_steps=self.transfer is None and not callable(self.coarse),
        )


def _relaxation(value: Any, name: str = "relaxation") -> str:
    if not (isinstance(value, str) and re.fullmatch("F(CF)*", value)):
        raise ValueError(f'{name} must be "F", "FCF", "FCFCF" and so on, not {value!r}.')
    return value


def _weight(value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"weight must be a positive number, near 1, not {value!r}.")
    return float(value)
