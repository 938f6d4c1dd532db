"""What a solve returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tapebraid._checks.subjects import Found
from tapebraid._checks.switches import notes_on_switches
from tapebraid._comm.channel import connect
from tapebraid._driver.log import Log
from tapebraid._driver.memory import require_states
from tapebraid._driver.solution import Solution
from tapebraid._model.bound import BoundProblem
from tapebraid._planning.measured import MeasuredCosts, costs_of
from tapebraid._planning.plan import Plan
from tapebraid._planning.speedup import speedup
from tapebraid._restart.writing import write

_REDUCTIONS = 12
"""About how many sums over all ranks a solve makes outside its cycles."""
_NO_SLOPE = (
    "grad_u0 holds infinity or NaN, because J has no finite slope in those entries of the initial "
    "state, as under a root at zero; grad does not depend on them"
)


@dataclass(frozen=True)
class Stats:
    """The work of a solve, summed over the ranks.

    Attributes
    ----------
    steps, adjoints : tuple of int
        Time points stepped, and stepped backwards, on each level.
    forward_cycles, reverse_cycles : int
        Passes of the method and of its adjoint.
    tape_nodes, tape_bytes : int
        The size of the last iteration's tape.
    messages : int
    seconds : float
        Wall-clock time on the slowest rank.
    ranks : int
    engine : str
        What ran the step: "llvm" (its trace, as machine code), "numpy" (its trace, as batched
        calls), "autograd" (the function itself, differentiated call by call), "jax" or "manual".
    compile_seconds : float
        The part of `seconds` spent on tracing and compiling.
    """

    steps: tuple[int, ...]
    adjoints: tuple[int, ...]
    forward_cycles: int
    reverse_cycles: int
    tape_nodes: int
    tape_bytes: int
    messages: int
    seconds: float
    ranks: int
    engine: str = "manual"
    compile_seconds: float = 0.0


class Result:
    """The outcome of `solve`, the same on every rank.

    Attributes
    ----------
    objective : float or None
        J.
    grad : shaped like p, or None
        dJ/dp, the path through ``u0(p)`` included.
    grad_u0 : shaped like the state, or None
        dJ/du0 at fixed p. Zero when periodic. If an entry is not finite, `notes` says so.
    final : state
        The state at the last time.
    t : ndarray of shape (N + 1,)
    converged : bool
    iterations : int
        Piggyback iterations; when frozen, state and adjoint iterations together.
    history : History
    stats : Stats
    method : Method
        The candidate that gave this result: for MGRIT, with the depth that ``levels=None`` chose.
    notes : tuple of str
        What the solver chose for you, and why.
    """

    def __init__(self, solution: Solution, plan: Plan, log: Log, comm: Any) -> None:
        bound, goal, scheme = solution.bound, solution.goal, solution.scheme
        space, history, gradient = bound.space, log.history, solution.gradient
        self.objective: Any = solution.objective if bound.has_objective else None
        self.grad: Any = gradient and bound.p_space.derivative(gradient.p)
        self.grad_u0: Any = gradient and space.derivative(gradient.u0)
        [final] = bound.channel.allreduce([space.pack(solution.final)] * len(solution.final))
        self.final: Any = space.value(space.unpack(final))
        self.t, self.method, self.history = bound.timeline.t, scheme.method, history
        self.converged = solution.failure is None
        self.iterations = len(history.state) + (goal.adjoint == "frozen") * len(history.adjoint)
        self._costs = costs_of(
            bound,
            spacing=scheme.points.step,
            reductions=sum(log.cycles) * (1 + bool(goal.anderson)) + _REDUCTIONS,
            seconds=log.seconds,
            serial=log.serial_seconds,
        )
        self.stats = _stats(bound, self._costs, log)
        self.notes = _notes(solution, log)
        self._forecast, self._cooldown = plan.forecast, plan.cooldown * scheme.is_sequential
        self._comm, self._p, self._snapshot = comm, bound.p, solution.snapshot()
        self._solution = solution if goal.reversible else None

    def states(self, indices: Any = None) -> Any:
        """The states at `indices`, with time on the first axis of each array. Collective.

        Parameters
        ----------
        indices : int, slice or sequence of int, optional
            As NumPy would index `t`; all points by default. A single int gives one state.
            Opaque states come as a list.

        Raises
        ------
        MemoryError
            If the process has no room for so many states.
        """
        snapshot = self._snapshot
        with connect(self._comm, "result.states") as channel, channel.together():
            chosen = _select(indices, len(self.t))
            channel.require_same(indices=[chosen])
            require_states(snapshot.space, chosen.size, channel.size)
            wanted, places = np.unique(chosen, return_inverse=True)
            data = snapshot.states.gather(channel, snapshot.space, wanted)
        assert data is not None
        if not np.array_equal(wanted, chosen):
            data = data[places.ravel()]
        return snapshot.space.export(data) if chosen.ndim else snapshot.space.value(data)

    def save(self, path: Any) -> None:
        """Write a restart file for `load`, replacing any old one atomically. Collective.

        Parameters
        ----------
        path : str or Path
            Used as it is: no ".npz" is added. The same on every rank; rank 0 writes.
        """
        write(path, self._snapshot, self._p, self.objective, self._comm)

    def predict_speedup(self, ranks: Any, *, latency: float = 2e-6, bandwidth: float = 1e10) -> Any:
        """Estimate how much faster than `Sequential` on one rank this solve is on `ranks` ranks.

        It takes the same iterations, priced at the times that this run measured. It calls none
        of your functions and sends no message. Ask a run on few ranks, whose batches are large,
        and a second solve if the first one compiled. It assumes that no rank is ever delayed, so
        it tends to be hopeful. If ``method=None`` chose to step sequentially for want of cores,
        the answer is for MGRIT, on the assumption that it converges as it usually does.

        Parameters
        ----------
        ranks : int or array of int
            Each with a core to itself.
        latency : float
            Seconds that any message takes.
        bandwidth : float
            Bytes per second. The defaults are those of a fast cluster network.

        Returns
        -------
        float, or ndarray shaped like `ranks`
            Below 1 where sequential stepping wins. A periodic solve is compared with stepping
            through one period.
        """
        return speedup(self._costs, ranks, latency, bandwidth, self._forecast)

    def __repr__(self) -> str:
        parts = [f"{'converged' if self.converged else 'NOT converged'}"]
        parts.append(f"{self.iterations} iterations in {self.stats.seconds:.3g} s")
        if self.objective is not None:
            parts.append(f"objective {self.objective:.10g}")
        if isinstance(self.grad, float):
            parts.append(f"grad {self.grad:.10g}")
        elif self.grad is not None:
            space = self._snapshot.p_space
            parts.append(f"|grad| {np.linalg.norm(space.block([self.grad])):.6g}")
        return f"<Result: {', '.join(parts)}>"


def _select(indices: Any, count: int) -> np.ndarray:
    if indices is None or isinstance(indices, slice):
        return np.arange(count)[indices or slice(None)]
    given = np.asarray(indices)
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iub"):
        raise TypeError(f"indices must be an int, a slice or a list of ints, not {indices!r}.")
    try:
        return np.asarray(np.arange(count)[given if given.size else slice(0)])
    except IndexError:
        raise ValueError(f"indices must lie in 0...{count - 1}, but are {indices!r}.") from None


def _notes(solution: Solution, log: Log) -> tuple[str, ...]:
    bound, gradient = solution.bound, solution.gradient
    remarks = [note for kernel in bound.kernels for note in kernel.notes]
    if gradient is not None and solution.failure is None:
        found = Found(solution.states, solution.final, solution.total)
        remarks += notes_on_switches(bound, found, gradient.p)
    notes = (*bound.notes, *dict.fromkeys(bound.channel.allreduce(remarks)), *log.notes)
    has_no_slope = gradient is not None and bound.space.first_non_finite(gradient.u0) is not None
    return (*notes, _NO_SLOPE) if has_no_slope else notes


def _stats(bound: BoundProblem, costs: MeasuredCosts, log: Log) -> Stats:
    channel, spent = bound.channel, costs.step.spent
    mine = (*log.tape, channel.messages, log.seconds, bound.step.engine, bound.compile_seconds)
    nodes, nbytes, messages, seconds, engines, compiling = zip(
        *channel.allgather(mine), strict=True
    )
    depth = 1 + max(level for _, level in spent)
    steps, adjoints = [0] * depth, [0] * depth
    for (operation, level), work in spent.items():
        (adjoints if operation.endswith("adjoint") else steps)[level] += work.points
    return Stats(
        tuple(steps),
        tuple(adjoints),
        log.cycles[0],
        log.cycles[1],
        sum(nodes),
        sum(nbytes),
        sum(messages),
        max(seconds),
        channel.size,
        "llvm" if "llvm" in engines else engines[0],  # A rank may have had no step to take.
        max(compiling),
    )
