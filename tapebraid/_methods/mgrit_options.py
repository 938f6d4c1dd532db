"""The arguments of MGRIT, checked, and the coarsening factors that follow from them."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import islice, repeat

from tapebraid._arguments import whole_number
from tapebraid._grid.transfer import Transfer, check_transfer


@dataclass(frozen=True)
class Options:
    levels: int | None = None
    coarsening: int | Sequence[int] = 4
    relaxation: str = "FCF"
    cycle: str = "V"
    weight: float = 1.0
    transfer: Transfer | None = None
    _: KW_ONLY
    nested: bool = False

    def __post_init__(self) -> None:
        if self.levels is not None:
            whole_number(self.levels, "levels", 1)
        if hasattr(self.coarsening, "__iter__"):
            factors = tuple(whole_number(m, "coarsening", 2) for m in self.coarsening)
            object.__setattr__(self, "coarsening", factors)
            if len(factors) < (self.levels or 2) - 1:
                raise ValueError(
                    f"coarsening has {len(factors)} factors, but levels={self.levels} needs "
                    f"{(self.levels or 2) - 1}. Give one for each coarsening, or a single number."
                )
        else:
            whole_number(self.coarsening, "coarsening", 2)
        if not (isinstance(self.relaxation, str) and re.fullmatch("F(CF)*", self.relaxation)):
            raise ValueError(
                f'relaxation must be "F", "FCF", "FCFCF" and so on, not {self.relaxation!r}.'
            )
        if self.cycle not in ("V", "F"):
            raise ValueError(f'cycle must be "V" or "F", not {self.cycle!r}.')
        if not (isinstance(self.weight, numbers.Real) and 0 < self.weight < math.inf):
            raise ValueError(f"weight must be a positive number, near 1, not {self.weight!r}.")
        check_transfer(self.transfer)

    def _factors(self, steps: int) -> list[int]:
        """The factor of each coarsening. A grid of `steps` steps may not allow all `levels`."""
        # A coarsest grid of about √N steps is cheap to sweep, yet seldom too coarse.
        fewest = 1 if self.levels else max(math.isqrt(steps), 2)
        given = (
            self.coarsening if isinstance(self.coarsening, Sequence) else repeat(self.coarsening)
        )
        factors = []
        for factor in islice(given, None if self.levels is None else self.levels - 1):
            steps //= factor
            if steps < fewest:
                break
            factors.append(int(factor))
        return factors
