"""The rows. To add one, write its problem in steppers.py, and add a line to `MANY`."""

from dataclasses import dataclass, field
from typing import Any

from ..harness import Side
from ..rows import LLVM, MPI

MANY = [  # the function of steppers.py, steps, ranks
    ("conduction", 60_000, 64),
    ("conduction", 240_000, 256),
    ("reaction", 8_192, 256),
    ("in_c", 131_072, 256),
    ("wake", 240_000, 256),
    ("waves", 60_000, 64),
    ("waves", 240_000, 256),
    ("aquifer", 120_000, 128),
    ("reactor", 120_000, 128),
]
TWO = [  # the function of steppers.py, steps, steps with --quick, the method and its options
    ("conduction", 4_000, 400, "Parareal", {"slices": 8, "coarse": "chebyshev"}),
    ("wake", 60_000, 30_000, "MGRIT", {"levels": 3}),
    ("reaction", 512, 64, "Parareal", {"slices": 16}),
]
NEEDS = {"reaction": {"scipy": 'pip install ".[scipy]"'}}


@dataclass(frozen=True)
class Case:
    """One line of a table. With a `method`, real ranks are run beside the simulated ones."""

    problem: str
    steps: int
    ranks: int
    method: str = ""
    options: dict[str, Any] = field(default_factory=dict)

    def sides(self, cap_gib: float) -> dict[str, Side]:
        work = {"problem": self.problem, "steps": self.steps, "cap_gib": cap_gib}
        needs, module = LLVM | NEEDS.get(self.problem, {}), f"{__package__}.sides"
        if not self.method:
            return {"simulated": Side(f"{module}:default", work | {"ranks": self.ranks}, needs)}
        work |= {"method": self.method, "options": self.options}
        return {
            "simulated": Side(f"{module}:simulated", work | {"ranks": self.ranks}, needs),
            "real": Side(f"{module}:real", work, needs | MPI, ranks=self.ranks),
        }


def all_rows(quick: bool = False) -> dict[str, list[Case]]:
    """The cases of each row. The names are the same at both sizes."""
    rows = {
        f"{problem.replace('_', '-')}-{steps}": [
            Case(problem, steps // 128, max(2, ranks // 32))
            if quick
            else Case(problem, steps, ranks)
        ]
        for problem, steps, ranks in MANY
    }
    two = [Case(name, few if quick else steps, 2, *method) for name, steps, few, *method in TWO]
    return rows | {"two-ranks": two}
