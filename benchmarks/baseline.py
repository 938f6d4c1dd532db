"""Our own sides against themselves, run with the package of another checkout."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from .comparison import Row, as_fast, judge
from .harness import Runs, Side

OUR_MODULE = "benchmarks.solver:"


@dataclass
class Change:
    """One of our sides, and each of its figures over the baseline's.

    `status` and `note` are as in a `Verdict`. Only a change that was measured has `ratios`.
    """

    name: str
    status: str
    note: str = ""
    runs: int = 0
    seconds: float | None = None
    baseline_seconds: float | None = None
    ratios: dict[str, float] = field(default_factory=dict)


def pairs(rows: Sequence[Row], checkout: str) -> Iterator[Row]:
    """For each side that times tapebraid, a row that has the baseline's as `theirs`."""
    for row in rows:
        named = {row.name: row.ours}
        if row.theirs != row.ours and row.theirs.function.startswith(OUR_MODULE):
            named[f"{row.name}, other side"] = row.theirs
        for name, side in named.items():
            old = replace(side, checkout=checkout)
            yield Row(name, row.work, side, checkout, old, [as_fast()], tolerance=row.tolerance)


def _least(runs: Runs) -> float:
    """The quickest single call, which a busy machine disturbs the least."""
    return min(s.figures.get("least_seconds", s.figures["seconds"]) for s in runs.samples)


def compare(pair: Row, results: Mapping[Side, Runs]) -> Change:
    """There are ratios only if both packages gave the same answer."""
    verdict = judge(pair, results)
    if verdict.status != "measured":
        return Change(pair.name, verdict.status, verdict.note)
    new, old = results[pair.ours], results[pair.theirs]
    now, then = new.medians(), old.medians()
    ratios = {"medians": now["seconds"] / then["seconds"], "minima": _least(new) / _least(old)}
    if "first_call_seconds" in now:
        ratios["first calls"] = now["first_call_seconds"] / then["first_call_seconds"]
    methods = [runs.samples[0].method for runs in (new, old)]
    note = "" if methods[0] == methods[1] else f"{methods[0]}, where it was {methods[1]}"
    count = min(len(new.samples), len(old.samples))
    return Change(pair.name, "measured", note, count, now["seconds"], then["seconds"], ratios)
