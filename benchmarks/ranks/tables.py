"""The results as Markdown, and whether their answers are right."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..harness import Runs
from ..report import machine
from .rows import Case

TOLERANCE = 1e-6
CASE = ["Problem", "Steps", "Ranks", "Method", "Iterations, state + adjoint", "Sequential (s)"]
MANY = [
    *(*CASE, "Simulated (s)", "Simulated speed-up"),
    *("Predicted on one rank", "Predicted by the simulated run", "Error"),
]
TWO = [*CASE, "Simulated (s)", "Real (s)", "Simulated / real", "Error"]


@dataclass(frozen=True)
class Outcome:
    """A case, and the runs of each of its sides."""

    case: Case
    runs: dict[str, Runs]

    @property
    def error(self) -> float:
        """The largest relative error of J or of the gradient in any run; infinite for a NaN."""
        samples = [sample for runs in self.runs.values() for sample in runs.samples]
        errors = [s.figures[name] for s in samples for name in ("objective_error", "grad_error")]
        return max((math.inf if math.isnan(error) else error for error in errors), default=0.0)

    @property
    def trouble(self) -> str:
        """Why the case has no line in a table, if it has none."""
        if self.error > TOLERANCE:
            return f"WRONG: off by {self.error:.1e}, more than {TOLERANCE:g}"
        for runs in self.runs.values():
            if runs.error:
                return f"FAILED: {runs.error}"
            if not runs.samples:
                return f"skipped: {runs.missing or 'not reached'}"
        return ""

    def cells(self) -> list[object]:
        case, runs = self.case, self.runs["simulated"]
        found = runs.medians()
        sequential, seconds = found["sequential_seconds"], found["seconds"]
        if case.method:
            real = self.runs["real"].medians()["seconds"]
            compared = [real, seconds / real]
        else:
            compared = [sequential / seconds, found["predicted_on_one"], found["predicted"]]
        return [
            *(case.problem, case.steps, case.ranks),
            f"`{statistics.mode(sample.method for sample in runs.samples)}`",
            f"{found['state_iterations']:g} + {found['adjoint_iterations']:g}",
            *(f"{value:.3g}" for value in (sequential, seconds, *compared)),
            f"{self.error:.0e}" if self.error else "0",
        ]


def _table(title: str, columns: list[str], outcomes: Iterable[Outcome]) -> list[str]:
    rows = [outcome.cells() for outcome in outcomes]
    rule = ["---" if name in ("Problem", "Method") else "---:" for name in columns]
    lines = [f"| {' | '.join(map(str, line))} |" for line in (columns, rule, *rows)]
    return [f"## {title}", "\n".join(lines)] if rows else []


def markdown(outcomes: Sequence[Outcome], quick: bool) -> str:
    """A table of each kind that was measured, the cases that were not, and the machine."""
    good = [outcome for outcome in outcomes if not outcome.trouble]
    many, two = ([x for x in good if bool(x.case.method) == named] for named in (False, True))
    troubles = [
        f"- {x.case.problem}, {x.case.steps} steps on {x.case.ranks} ranks: {x.trouble}"
        for x in outcomes
        if x.trouble
    ]
    parts = [
        *_table("The default method on simulated ranks", MANY, many),
        *_table("Two simulated ranks against two real ones", TWO, two),
        "\n".join(troubles),
        "Simulated times are from `tb.simulate` with its default network. All times are of "
        f"repeated solves with `rtol={TOLERANCE:g}`. Speed-ups and errors are against "
        "`tb.Sequential()` on one core; the error is the larger of J's and the gradient's.",
        "These are the small sizes of `--quick`, whose times mean little." if quick else "",
        machine(),
    ]
    return "\n\n".join(part for part in parts if part)
