"""Running a method to its end, and with an open depth, trying shallower ones."""

from dataclasses import replace

from tapebraid._comm.failure import message_of
from tapebraid._driver import depth
from tapebraid._driver.guess import Guess
from tapebraid._driver.iteration import Iteration, Outcome
from tapebraid._driver.log import Log
from tapebraid._driver.scheme import Scheme
from tapebraid._driver.settings import Settings
from tapebraid._driver.setup import Setup
from tapebraid._errors import ConvergenceError, NonFiniteError
from tapebraid._methods.method import Method
from tapebraid._vectors.space import Data

_PERIODIC_ANDERSON = 10


def run_given(
    setup: Setup, method: Method, settings: Settings, guess: Guess, log: Log
) -> tuple[Iteration, Outcome]:
    """Iterate with exactly the method that the user gave."""
    try:
        with setup.channel.together():
            scheme = Scheme(setup, method)
            iteration = Iteration(scheme, settings, log, *guess.start(scheme), impatient=False)
            return iteration, iteration.run()
    except (NonFiniteError, ConvergenceError) as error:
        advice = depth.suspect(method, setup.timeline.t)
        error.args = (f"{message_of(error)} {advice}".strip(),)
        raise


def run_open(
    setup: Setup, method: Method, settings: Settings, guess: Guess, log: Log
) -> tuple[Iteration, Outcome]:
    """Start deep, and take a level away whenever the iteration fails or is slow."""
    channel, periodic = setup.channel, setup.problem.periodic
    levels = _first_depth(setup, method, guess, log)
    if periodic and not settings.anderson:
        settings = replace(settings, anderson=_PERIODIC_ANDERSON)
        log.notes.append(f"anderson={settings.anderson}, because the problem is periodic")
    carried: tuple[Data, Data] | None = None
    while True:
        limit = settings.max_iter if levels == 1 else min(settings.max_iter, depth.BUDGET)
        try:
            with channel.together():
                _align(log, setup)
                scheme = Scheme(setup, depth.with_depth(method, levels))
                x, x_bar = carried if carried and levels > 1 else guess.start(scheme)
                # A periodic iteration is as slow as the problem's own decay, at any depth.
                iteration = Iteration(
                    scheme, replace(settings, max_iter=limit), log, x, x_bar, not periodic
                )
                del x, x_bar
                carried = None
                outcome = iteration.run()
        except Exception as error:
            fewer = depth.after_error(error, levels)
            if fewer is None:
                raise
            cause = f"{type(error).__name__}: {_first_sentence(message_of(error))}"
            guess.forget()
        else:
            spent = outcome is Outcome.EXHAUSTED
            if (
                outcome is Outcome.CONVERGED
                or levels == 1
                or (spent and limit == settings.max_iter)
            ):
                return iteration, outcome
            fewer, cause = 1 if spent else levels - 1, depth.describe(iteration, outcome)
            carried = _worth_keeping(iteration)
            del iteration
        log.notes.append(f"from {levels} levels to {_name(fewer)}, because {cause}")
        levels = fewer


def _first_depth(setup: Setup, method: Method, guess: Guess, log: Log) -> int:
    steps = setup.timeline.steps
    levels = depth.depth_of(method, steps)
    if guess.snapshot is not None and 1 < guess.snapshot.levels < levels:
        levels, reason = guess.snapshot.levels, "the guess was solved with as many"
    elif levels == 1:
        reason = f"{steps} steps are too few to coarsen"
    else:
        reason = f"the coarsest grid should keep at least √N of the N = {steps} steps"
    log.notes.append(f"started with {_name(levels)}, because {reason}")
    return levels


def _first_sentence(text: str) -> str:
    return text.partition("\n")[0].partition(". ")[0]


def _name(levels: int) -> str:
    return "sequential stepping" if levels == 1 else f"{levels} levels"


def _align(log: Log, setup: Setup) -> None:
    """An error may have reached one rank before it logged an iteration that another has."""
    history = log.history
    lists = (history.state, history.adjoint, history.objective)
    counts = setup.channel.allgather([*map(len, lists), *log.cycles])
    *lengths, log.cycles[0], log.cycles[1] = map(min, zip(*counts, strict=True))
    for values, length in zip(lists, lengths, strict=True):
        del values[length:]


def _worth_keeping(iteration: Iteration) -> tuple[Data, Data] | None:
    """The iterates, if they are clearly better than the first."""
    forward, backward = iteration.forward, iteration.backward
    met = iteration.settings.met(forward.residual, forward.norm)
    if not (met or forward.residual < iteration.residuals[0] / 10):
        return None
    if backward is not None and backward.residual < backward.norm / 100:
        return iteration.x, iteration.x_bar
    return iteration.x, iteration.scheme.setup.space.zeros(len(iteration.x))
