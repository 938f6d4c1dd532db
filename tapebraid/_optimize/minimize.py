"""The entry point: from a problem and a first guess of its parameters to the best ones."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from tapebraid._arguments import tolerance, whole_number
from tapebraid._comm.channel import connect
from tapebraid._driver.log import progress_bar
from tapebraid._model.integers import held, notes_on
from tapebraid._model.problem import Problem
from tapebraid._optimize.checkpoint import Checkpoint
from tapebraid._optimize.design import Design
from tapebraid._optimize.gradient import check_problem, checked_options
from tapebraid._optimize.late_counts import COUNT_ERRORS, hold_counts
from tapebraid._optimize.one_shot import OneShot
from tapebraid._optimize.scaling import natural_scale
from tapebraid._optimize.search import Search
from tapebraid._optimize.with_scipy import OPTIONS, WITHOUT_BOUNDS, SciPyOptimizer
from tapebraid._vectors.tree import Tree

_ONE_SHOT = "one-shot"
_Optimizer = OneShot | SciPyOptimizer


@dataclass(frozen=True)
class Minimum:
    """The outcome of `minimize`, the same on every rank.

    Attributes
    ----------
    p : shaped like p0
        The best parameters found.
    objective : float
    grad : shaped like p0
        J and dJ/dp at `p`, to the accuracy of the solves.
    converged : bool
        Whether the projected gradient has met `gtol`, close to where it vanishes.
    message : str
        Why the search ended, and from which file it resumed, if any.
    iterations : int
        Updates of the design.
    cycles : int
        Forward plus reverse cycles.
    history : tuple of float
        J at the start and after each update.
    """

    p: Any
    objective: float
    grad: Any
    converged: bool
    message: str
    iterations: int
    cycles: int
    history: tuple[float, ...]
    _resumed: bool = field(default=False, compare=False)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        if self._resumed:
            verdict += " after resuming from its checkpoint"
        return (
            f"<Minimum: {verdict}, objective {self.objective:.10g}, {self.iterations} iterations, "
            f"{self.cycles} cycles{'' if self.converged else '. ' + self.message}>"
        )


def minimize(
    problem: Problem,
    p0: Any,
    optimizer: str = "L-BFGS-B",
    *,
    bounds: Any = None,
    gtol: float = 1e-6,
    max_iter: int = 1000,
    checkpoint: Any = None,
    comm: Any = None,
    progress: bool | None = None,
    solve_options: dict[str, Any] | None = None,
) -> Minimum:
    """Find parameters at which the problem's J is least, locally. Collective.

    The parameters need no scaling. A trial at which the model blows up is retreated from.

    Parameters
    ----------
    problem : Problem
    p0 : number, array, or a dict, tuple or list of these
        Where to start. It is moved inside the bounds.
    optimizer : str
        "one-shot", or one of SciPy's "L-BFGS-B", "TNC", "SLSQP", "trust-constr", "BFGS", "CG"
        and "Newton-CG". The last three take no bounds.
    bounds : optional
        ``(lower, upper)``, each None, a number or shaped like `p0`; or a list with a pair for
        each entry; or, for a dict `p0`, a dict of these for some of its keys.
    gtol : float
        The norm of the projected gradient to reach, relative to that of the first.
    max_iter : int
        The most updates of the design.
    checkpoint : path, optional
        A restart file, rewritten after each update. If it exists, the search resumes from it.
    comm : mpi4py communicator, optional
        The ranks to spread time over.
    progress : bool, optional
        Show a progress bar on rank 0. By default on a terminal, in a notebook or under mpiexec.
    solve_options : dict, optional
        Options of `solve`, such as ``{"method": tb.Sequential()}``.

    Returns
    -------
    Minimum
        With `p`, `objective`, `grad`, `converged`, `message`, `iterations`, `cycles` and
        `history`. A search that does not converge returns too: look at `converged`.
    """
    with connect(comm, "tb.minimize") as channel, channel.together(), ExitStack() as cleanup:
        check_problem(problem)
        p0 = held(problem, p0)
        design = Design(p0, bounds)
        name = _checked_name(optimizer, design)
        options = checked_options(
            {} if solve_options is None else solve_options,
            ["comm", "gradient", "on_state", "progress", "strict"],
        )
        guess = options.pop("guess", None)
        options |= {"comm": comm, "progress": False}
        limits = tolerance(gtol, "gtol"), whole_number(max_iter, "max_iter", 0)
        channel.require_same(
            p0=[design.space, design.flat(p0)],
            bounds=[design.lower, design.upper],
            **{"An option": [name, limits, checkpoint is None]},
        )
        search = Search(problem, design, options, channel, *limits)
        driver = OneShot(search) if name == _ONE_SHOT else SciPyOptimizer(search, name)
        file = None if checkpoint is None else Checkpoint(checkpoint, search, p0)
        if file is not None:
            search.observers.append(file)
        if (bar := progress_bar(progress, channel.rank, "minimize", unit=" updates")) is not None:
            cleanup.callback(bar.close)
            search.observers.append(partial(_show, bar))
        try:
            _begin(search, driver, p0, guess, file)
            _descend(search, driver)
            return _outcome(search, None if file is None or file.saved is None else checkpoint)
        except COUNT_ERRORS as error:
            failed_at = p0 if search.last_tried is None else design.marked(search.last_tried)
            p0 = hold_counts(error, problem, p0, failed_at, options | {"guess": guess})
    same: dict[str, Any] = {"bounds": bounds, "gtol": gtol, "max_iter": max_iter, "comm": comm}
    same |= {"checkpoint": checkpoint, "progress": progress, "solve_options": solve_options}
    return minimize(problem, p0, optimizer, **same)


def run(search: Search, p0: Tree) -> Minimum:
    """Run L-BFGS-B on a search whose target is a function, and not a problem."""
    driver = SciPyOptimizer(search, "L-BFGS-B")
    _begin(search, driver, p0, None, None)
    _descend(search, driver)
    return _outcome(search, None)


def _begin(
    search: Search, driver: _Optimizer, p0: Tree, guess: Any, file: Checkpoint | None
) -> None:
    design = search.design
    x0 = design.clip(design.flat(p0))
    if file is None or file.saved is None:
        point = driver.start(x0, guess)
        reference = search.projected(point)
    else:
        point = driver.start(design.clip(design.flat(file.saved.p)), file.saved)
        known = file.reference(point)
        reference = search.projected(driver.start(x0, guess)) if known is None else known
    search.begin(point, reference, x0)


def _descend(search: Search, driver: _Optimizer) -> None:
    """Run the optimiser, and restart it when it gives up, until two runs in a row gain nothing.

    The runs alternate between natural units and the user's own, because the natural unit of a
    parameter that happens to be near zero is far too small.
    """
    natural, fruitless = cycle([True, False]), 0
    while fruitless < 2:
        if search.finished:
            driver.confirm()
            if search.finished and search.settle():
                return
        best, advances = search.best, search.advances
        search.reset_patience()
        if next(natural):
            driver.descend(natural_scale(search.design, best.x, best.grad))
        else:
            driver.descend(np.ones(len(best.x)))
        fruitless = 0 if search.advances > advances else fruitless + 1
    driver.confirm()


def _outcome(search: Search, resumed_from: Any) -> Minimum:
    best, design = search.best, search.design
    reduction = search.reduction(best)
    reduced = reduction <= search.gtol
    converged = reduced and search.distance() <= max(search.gtol**0.5, 4 * search.gtol)
    message = f"The projected gradient is {reduction:.1e} of the first, with gtol={search.gtol:g}."
    if reduced and not converged:
        message += " But the first was so large that this is not yet near a minimum."
    if not converged and search.iterations >= search.max_iter:
        message += f" The search stopped at max_iter={search.max_iter}: raise it to go on."
    elif not converged:
        message += (
            " No step lowers J any further. Either this is the optimum to round-off, or J is not "
            "smooth, or the gradient is wrong, which tb.check would show."
        )
        if search.breakdown:
            message += f" Bounds may help, as a trial ended in {search.breakdown}"
    message = " ".join([message, *notes_on(p=design.space)])
    if resumed_from is not None:
        message = f"Resumed from {os.fspath(resumed_from)}, in place of p0. {message}"
    return Minimum(
        design.nested(best.x),
        best.objective,
        design.space.derivative(design.block(best.grad)),
        converged,
        message,
        search.iterations,
        search.cycles,
        tuple(search.history),
        resumed_from is not None,
    )


def _show(bar: Any, search: Search) -> None:
    best = search.best
    shown = {"J": f"{best.objective:.8g}", "gradient": f"{search.slope(best):.1e}"}
    bar.set_postfix(shown | {"cycles": search.cycles}, refresh=False)
    bar.update(search.iterations - bar.n)


def _checked_name(optimizer: Any, design: Design) -> str:
    names = {name.lower(): name for name in (*OPTIONS, _ONE_SHOT)}
    if not isinstance(optimizer, str) or optimizer.lower() not in names:
        raise ValueError(
            f"optimizer must be one of {', '.join(names.values())}, not {optimizer!r}. "
            "tb.value_and_grad serves any other."
        )
    name = names[optimizer.lower()]
    if design.bounded and name in WITHOUT_BOUNDS:
        raise ValueError(f'optimizer="{name}" takes no bounds. Use "L-BFGS-B" or "one-shot".')
    return name
