"""Trying a method's candidates in turn, and explaining a failure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tapebraid._comm.failure import failed_level, message_of
from tapebraid._driver.guess import Guess
from tapebraid._driver.iteration import Iteration, Outcome
from tapebraid._driver.log import Log
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.settings import Settings
from tapebraid._driver.sketches import sketch_for
from tapebraid._errors import AdjointError, BatchError, ConvergenceError, NonFiniteError
from tapebraid._methods.method import Method
from tapebraid._model.bound import Setup
from tapebraid._vectors.space import Data

_BUDGET = 60
"""The most iterations to spend before the last candidate."""
_PERIODIC_ANDERSON = 10
_NUMERICAL = (NonFiniteError, ConvergenceError, ArithmeticError, np.linalg.LinAlgError)


def candidates(method: Method, steps: int) -> list[Method]:
    """Those of `method`. One of another class, such as ``MGRIT()``, stands for its own."""

    def listed(owner: Method) -> Sequence[Method]:
        found = owner.candidates(steps)
        if isinstance(found, Sequence) and found and all(isinstance(m, Method) for m in found):
            return found
        raise TypeError(
            f"{type(owner).__name__}.candidates must return a list of one or more methods, such "
            f"as [self, tb.Sequential()], not {found!r}."
        )

    return [
        m for one in listed(method) for m in ([one] if type(one) is type(method) else listed(one))
    ]


def run(
    setup: Setup, method: Method, settings: Settings, guess: Guess, log: Log
) -> tuple[Iteration, Outcome]:
    """Iterate with each candidate until one converges. The last is given all of `max_iter`."""
    steps, periodic = setup.timeline.steps, setup.problem.periodic
    left = candidates(method, steps)
    if len(left) > 1 or left[0] is not method:
        left, settings = _begin(left, method._outline(steps).reason, setup, settings, guess, log)
    outline = method._outline(steps)
    budget = outline.budget or _BUDGET
    carried: dict[int, tuple[Data, Data]] = {}  # by spacing
    while True:
        current, *left = left
        limit = min(settings.max_iter, budget) if left else settings.max_iter
        try:
            with setup.channel.together():
                scheme = Scheme(setup, current)
                if guess.has_moved(outline.reach):
                    guess.forget()
                x, x_bar = carried.get(scheme.points.step) or guess.start(scheme)
                # A periodic iteration is as slow as the problem's own decay, with any method.
                impatient = bool(left) and not periodic
                iteration = Iteration(
                    scheme, replace(settings, max_iter=limit), log, x, x_bar, impatient
                )
                if guess.snapshot is None:
                    iteration.sketch = sketch_for(setup, current._outline(steps))
                del x, x_bar
                carried = {}
                outcome = iteration.run()
        except Exception as error:
            if not (left := _after_error(error, left)):
                if isinstance(error, (NonFiniteError, ConvergenceError)):
                    error.args = (f"{message_of(error)} {_suspect(current, setup)}".strip(),)
                raise
            first_sentence = message_of(error).partition("\n")[0].partition(". ")[0]
            cause = f"{type(error).__name__}: {first_sentence}"
            guess.forget()
            _align(log, setup)
        else:
            spent = outcome is Outcome.EXHAUSTED
            if outcome is Outcome.CONVERGED or not left or (spent and limit == settings.max_iter):
                return iteration, outcome
            left, cause = left[-1:] if spent else left, _describe(iteration, outcome)
            carried = _worth_keeping(iteration)
            del iteration
        old, new = (m._outline(steps).name for m in (current, left[0]))
        log.notes.append(f"from {old} to {new}, because {cause}")


def _begin(
    methods: list[Method], reason: str, setup: Setup, settings: Settings, guess: Guess, log: Log
) -> tuple[list[Method], Settings]:
    """Where the solver has the choice: skip what failed for the guess, and note the start."""
    steps, earlier = setup.timeline.steps, guess.snapshot
    if earlier is not None:
        # Those without a depth are told apart by their spacing.
        marks = [m._outline(steps).depth or -m.spacing(steps) for m in methods[:-1]]
        if (mark := earlier.levels or -earlier.spacing) in marks[1:] and mark != marks[0]:
            methods, reason = methods[marks.index(mark) :], "the guess was solved that way"
    log.notes.append(f"started with {methods[0]._outline(steps).name}, because {reason}")
    if setup.problem.periodic and not settings.anderson:
        settings = replace(settings, anderson=_PERIODIC_ANDERSON)
        log.notes.append(f"anderson={settings.anderson}, because the problem is periodic")
    return methods, settings


def _after_error(error: Exception, left: list[Method]) -> list[Method]:
    """Those of the candidates `left` that may help.

    A function may fail on a coarse step, or on an iterate, that a plain loop never meets.
    """
    level = failed_level(error)
    if isinstance(error, (AdjointError, BatchError, ImportError)):
        return []
    if level or isinstance(error, _NUMERICAL):
        return left
    return [] if level is None else left[-1:]


def _align(log: Log, setup: Setup) -> None:
    """An error may have reached one rank before it logged an iteration that another has."""
    history = log.history
    lists = (history.state, history.adjoint, history.objective)
    with setup.channel.together():
        counts = setup.channel.allgather([*map(len, lists), *log.cycles])
    *lengths, log.cycles[0], log.cycles[1] = map(min, zip(*counts, strict=True))
    for values, length in zip(lists, lengths, strict=True):
        del values[length:]


def _worth_keeping(iteration: Iteration) -> dict[int, tuple[Data, Data]]:
    """The iterates under their spacing, if they are clearly better than the first."""
    forward, backward, scheme = iteration.forward, iteration.backward, iteration.scheme
    met = iteration.settings.met(forward.residual, forward.norm)
    if not (met or forward.residual < iteration.residuals[0] / 10):
        return {}
    good = backward is not None and backward.residual < backward.norm / 100
    x_bar = iteration.x_bar if good else scheme.setup.space.zeros(len(iteration.x))
    return {scheme.points.step: (iteration.x, x_bar)}


def failure(iteration: Iteration, outcome: Outcome) -> str:
    """What went wrong, and what to try."""
    cause = _describe(iteration, outcome)
    advice = _suspect(iteration.scheme.method, iteration.scheme.setup)
    if outcome is Outcome.EXHAUSTED:
        advice = (
            "If the history still falls, raise max_iter or set anderson=5; if it has levelled "
            f"off at round-off, raise rtol. strict=False returns the last iterate. {advice}"
        ).strip()
    advice = advice or "A periodic problem needs an attracting periodic solution; try anderson=10."
    return f"{cause[0].upper()}{cause[1:]}. {advice}"


def _describe(iteration: Iteration, outcome: Outcome) -> str:
    """What went wrong, as a clause."""
    settings, forward, backward = iteration.settings, iteration.forward, iteration.backward
    verb = {
        Outcome.DIVERGED: "diverges",
        Outcome.SLOW: "converges too slowly",
        Outcome.EXHAUSTED: f"did not converge in max_iter={settings.max_iter} iterations",
    }[outcome]
    for name, found, residuals in (
        ("state", forward, iteration.residuals),
        ("adjoint", backward, iteration.adjoint_residuals),
    ):
        if found is not None and not settings.met(found.residual, found.norm):
            needed = settings.atol + settings.rtol * found.norm
            return (
                f"the {name} {verb}: its residual went from {residuals[0]:.2e} to "
                f"{found.residual:.2e}, and must reach {needed:.2e}"
            )
    if (errors := iteration.errors) is None:
        return f"the solve {verb}: the residuals pass, but the result is not yet confirmed"
    listed = " and ".join(f"of {name} is {error:.1e}" for name, error in errors.of.items())
    return (
        f"the solve {verb}: the residuals pass, but the estimated relative error {listed}, "
        f"against rtol={settings.rtol:g}"
    )


def _suspect(method: Method, setup: Setup) -> str:
    """The likely cause of divergence, and what to try."""
    t, outline = setup.timeline.t, method._outline(setup.timeline.steps)
    if outline.stride >= len(t):
        return ""
    return (
        f"The coarsest grid, level {max(outline.depth - 1, 1)}, takes steps of "
        f"{t[outline.stride] - t[0]:.3g}, which may be unstable or too inaccurate. Try "
        f"{outline.remedy}; a more stable scheme where at.level > 0; or tb.Sequential()."
    )
