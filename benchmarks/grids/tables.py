"""The outcomes as Markdown tables, with notes on how they were measured."""

from collections.abc import Iterator, Mapping

from ..report import machine, table
from .rows import DEVITO, HELD_OUT, JAX, OURS, TWO_CORES, C, Outcome, Setup

Outcomes = Mapping[str, list[Outcome]]
Line = dict[str, str]

ABSENT = "–"
PEAK = "peak_mib"
LABELS = {
    "maxwell": "Maxwell's equations",
    "conduction": "conduction",
    "boltzmann": "lattice Boltzmann",
    "shallow_water": "shallow water",
    "vorticity": "spectral vorticity",
    "elastic": "elastic waves",
    "cahn_hilliard": "Cahn–Hilliard",
}
SCALING = {"tenfold-steps": "steps", "tenfold-points": "points"}


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ABSENT
    return f"{1000 * seconds:.0f} ms" if seconds < 0.9995 else f"{seconds:.2f} s"


def _memory(mib: float | None) -> str:
    return ABSENT if mib is None else f"{mib:.0f} MiB"


def _ratio(a: float | None, b: float | None) -> str:
    return ABSENT if a is None or b is None or b <= 0 else f"{a / b:.2f}"


def _size(outcome: Outcome) -> str:
    return f"{outcome.case.points}, {outcome.case.steps} steps"


def _agreement(*outcomes: Outcome) -> Line:
    found = [each.difference for each in outcomes if each.difference is not None]
    return {"Agree to": f"{max(found):.0e}" if found else ABSENT}


def _compiling(outcome: Outcome) -> Line:
    return {"Our compiling": _time(outcome.figure(OURS, "compile_seconds"))}


def _seismic_times(outcome: Outcome) -> Line:
    ours, two, c, devito = map(outcome.figure, (OURS, TWO_CORES, C, DEVITO))
    return {
        "Seismic gradient": _size(outcome),
        "Ours": _time(ours),
        "On two cores": _time(two),
        "C": _time(c),
        "Devito": _time(devito),
        "Times as fast as C": _ratio(c, ours),
        "Times as fast as Devito": _ratio(devito, ours),
        **_compiling(outcome),
        **_agreement(outcome),
    }


def _seismic_peaks(outcome: Outcome) -> Line:
    columns = {"Ours": OURS, "On two cores": TWO_CORES, "C": C, "Devito": DEVITO}
    peaks = {column: _memory(outcome.figure(name, PEAK)) for column, name in columns.items()}
    return {"Peak memory": _size(outcome), **peaks}


def _against_c(outcome: Outcome) -> Line:
    ours, c = map(outcome.figure, (OURS, C))
    return {
        "Problem": f"{LABELS[outcome.case.problem]}, {_size(outcome)}",
        "Our gradient": _time(ours),
        "A forward run in C": _time(c),
        "Ratio": _ratio(ours, c),
        **_agreement(outcome),
    }


def _against_jax(outcome: Outcome) -> Line:
    ours, jax = map(outcome.figure, (OURS, JAX))
    mark = " (not used in tuning)" if outcome.case.problem in HELD_OUT else ""
    return {
        "Problem": f"{LABELS[outcome.case.problem]}, {_size(outcome)}{mark}",
        "Ours": _time(ours),
        "JAX": _time(jax),
        "Times as fast": _ratio(jax, ours),
        "Our peak": _memory(outcome.figure(OURS, PEAK)),
        "JAX's peak": _memory(outcome.figure(JAX, PEAK)),
        **_compiling(outcome),
        **_agreement(outcome),
    }


def _scaling(what: str, tiny: Outcome, smaller: Outcome, larger: Outcome) -> Iterator[Line]:
    for name in smaller.runs:
        floor, low, high = (each.figure(name, PEAK) for each in (tiny, smaller, larger))
        known = floor is not None and low is not None and high is not None
        before, after = smaller.figure(name), larger.figure(name)
        yield {
            "Ten times the": f"{what}, {'in C' if name == C else name}",
            "From": _size(smaller),
            "To": _size(larger),
            "Times": f"{_time(before)}, {_time(after)}",
            "Ratio of times": _ratio(after, before),
            "Peaks": f"{_memory(low)}, {_memory(high)}",
            "Ratio of peaks": _ratio(high, low),
            "Floor": _memory(floor),
            "Ratio above the floor": _ratio(high - floor, low - floor) if known else ABSENT,
            **_agreement(tiny, smaller, larger),
        }


def _table(lines: list[Line]) -> str:
    """Columns without any figure are left out, and so is a table that has only its labels."""
    columns = [key for key in lines[0] if any(line[key] != ABSENT for line in lines)]
    body = [[line[column] for column in columns] for line in lines]
    header, _, *rest = table(columns, body)
    return "\n".join([header, "|---|" + "---:|" * (len(columns) - 1), *rest]) if columns[1:] else ""


def _remarks(outcomes: Outcomes) -> Iterator[str]:
    for row, found in outcomes.items():
        for outcome in found:
            where = f"{row} ({_size(outcome)})"
            if not outcome.agrees:
                yield f"- {where}: the answers differ by {outcome.difference:.0e}."
            for name, runs in outcome.runs.items():
                if runs.error:
                    yield f"- {where}, {name}: failed with {runs.error}"
                elif runs.missing:
                    yield f"- {where}, {name}: {runs.missing}."
                elif runs.samples and runs.samples[0].method not in ("", "llvm"):
                    yield f"- {where}, {name}: ran on the engine {runs.samples[0].method}."


def markdown(outcomes: Outcomes, setup: Setup, quick: bool) -> str:
    """The tables that have a line, and under them how and where they were measured."""
    single = [found[0] for row, found in outcomes.items() if row not in SCALING]
    seismic = [each for each in single if each.case.problem == "seismic"]
    others = [each for each in single if each not in seismic]
    scaled = [(what, *outcomes[row]) for row, what in SCALING.items() if row in outcomes]
    tables = [
        [*map(_seismic_times, seismic)],
        [*map(_seismic_peaks, seismic)],
        [_against_c(each) for each in others if C in each.runs],
        [*map(_against_jax, others)],
        [line for arguments in scaled for line in _scaling(*arguments)],
    ]
    notes = [
        "Each contender runs in its own process, on one core unless stated, and may allocate",
        f"{setup.cap_gib:g} GiB. A time is the median of the calls after the first.",
        "A peak is the most resident memory of the whole process, with Python and its libraries.",
    ]
    if scaled:
        size = _size(scaled[0][1])
        notes.append(
            f"The floor is the peak at {size}, which is nearly all interpreter and compiler."
        )
    notes.append(f"Measured on {machine()}.")
    if quick:
        notes.append("These are the small sizes of --quick, whose times mean nothing.")
    parts = [*map(_table, filter(None, tables)), "\n".join(_remarks(outcomes)), "\n".join(notes)]
    return "\n\n".join(filter(None, parts))
