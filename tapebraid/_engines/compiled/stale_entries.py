"""Guards a trace in which NaN stands for what an earlier call has left in a work array."""

from tapebraid._compiler.frontend.refusals import Variable, remembers
from tapebraid._compiler.ir.locations import shown
from tapebraid._engines.compiled.fallback import Fallback
from tapebraid._engines.compiled.jobs import Job
from tapebraid._errors import AdjointError
from tapebraid._vectors.finite import all_finite


class SuspiciousFallback(Fallback):
    """If the function takes a step that its trace could not, it has used such a stale entry."""

    suspect: Variable

    def step(self, job: Job) -> float:
        total = super().step(job)
        if all_finite(job.end):
            raise AdjointError(
                f"Cannot differentiate {self.function.rules.name} at index {job.indices[0]}: "
                f"{remembers(self.suspect)}.{shown(self.suspect.place)}"
            )
        return total


def guarded(fallback: Fallback, suspect: Variable | None) -> Fallback:
    """The `fallback` for a trace that has this `suspect` work array, or has none."""
    if suspect is None:
        return fallback
    made = SuspiciousFallback(*fallback)
    made.suspect = suspect
    return made
