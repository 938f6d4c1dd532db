"""The rows: which contenders take which problem, at what size."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from ..comparison import difference
from ..harness import Runs, Side

OURS, TWO_CORES, C, DEVITO, JAX = "ours", "ours on two cores", "C", "Devito", "JAX"
MODULES = {OURS: "ours", TWO_CORES: "ours", C: "in_c", DEVITO: "in_devito", JAX: "in_jax"}
TOLERANCE = 1e-8
HELD_OUT = "elastic", "cahn_hilliard"
"""The problems that were not used in tuning the compiler."""


@dataclass(frozen=True)
class Case:
    """A function of `steppers`, its arguments, and those who compute it."""

    problem: str
    side: int
    steps: int
    contenders: tuple[str, ...]

    @property
    def points(self) -> str:
        """The grid's shape."""
        if self.problem == "boltzmann":
            return f"{2 * self.side} × {self.side}"
        return f"{self.side}{'³' if self.problem == 'conduction' else '²'}"


def all_rows(quick: bool = False) -> dict[str, list[Case]]:
    """A row of scaling has three cases: a tiny one, the smaller and the larger. Others have one."""

    def case(problem: str, side: int, steps: int, *peers: str) -> Case:
        if quick:  # These keep the sizes of different rows apart.
            side, steps = 10 + 2 * (side // 100), 40 + steps // 100
        return Case(problem, side, steps, (OURS, *peers))

    seismic = [(200, 1000), (500, 1000), (1000, 400), (2000, 200)]
    tiny, smaller = case("seismic", 32, 20, C), case("seismic", 316, 400, C)
    return {
        **{f"seismic-{n}": [case("seismic", n, N, TWO_CORES, C, DEVITO)] for n, N in seismic},
        "maxwell": [case("maxwell", 500, 1000, C, JAX)],
        "conduction": [case("conduction", 100, 400, C, JAX)],
        "boltzmann": [case("boltzmann", 200, 900, C, JAX)],
        "shallow-water": [case("shallow_water", 256, 400, JAX)],
        "vorticity": [case("vorticity", 512, 256, JAX)],
        "elastic": [case("elastic", 300, 625, JAX)],
        "cahn-hilliard": [case("cahn_hilliard", 256, 400, JAX)],
        "tenfold-steps": [tiny, smaller, case("seismic", 316, 4000, C)],
        "tenfold-points": [tiny, smaller, case("seismic", 1000, 400, C)],
    }


@dataclass(frozen=True)
class Setup:
    """How the contenders are run. `devito` is an interpreter that has Devito."""

    cap_gib: float
    devito: str = sys.executable
    only_ours: bool = False

    def sides(self, case: Case) -> dict[str, Side]:
        """The process of each contender."""
        names = [name for name in case.contenders if MODULES[name] == "ours" or not self.only_ours]
        return {name: self._side(name, case) for name in names}

    def _side(self, name: str, case: Case) -> Side:
        cores = 2 if name == TWO_CORES else 1
        size = {"side": case.side, "steps": case.steps, "cap_gib": self.cap_gib}
        threads = {"threads": cores} if MODULES[name] == "ours" else {}
        return Side(
            "benchmarks.grids.contender:run",
            {"module": MODULES[name], "problem": case.problem, **size, **threads},
            needs={"jax": 'pip install ".[jax]"'} if name == JAX else {},
            cores=cores,
            python=self.devito if name == DEVITO else sys.executable,
        )


@dataclass(frozen=True)
class Outcome:
    """What the contenders of one case have measured."""

    case: Case
    runs: Mapping[str, Runs]

    @property
    def difference(self) -> float | None:
        """The largest relative difference of two answers, if there are two."""
        answers = [sample.answer for runs in self.runs.values() for sample in runs.samples]
        return max((difference(*pair) for pair in combinations(answers, 2)), default=None)

    @property
    def agrees(self) -> bool:
        """Whether no two answers differ."""
        return (self.difference or 0.0) <= TOLERANCE

    def figure(self, contender: str, name: str = "seconds") -> float | None:
        """The median over the processes. There is none if the answers differ."""
        runs = self.runs.get(contender)
        return runs.medians()[name] if runs and runs.samples and self.agrees else None
