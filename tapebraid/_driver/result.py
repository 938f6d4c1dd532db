"""What a solve returns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tapebraid._checks.subjects import Found
from tapebraid._checks.switches import notes_on_switches
from tapebraid._comm.channel import connect
from tapebraid._driver.log import Log
from tapebraid._driver.memory import require_states
from tapebraid._driver.pipeline import may_pipeline
from tapebraid._driver.solution import Solution
from tapebraid._planning.fastest import cost_model
from tapebraid._planning.measured import Measured, measured_on
from tapebraid._planning.plan import Plan
from tapebraid._planning.speedup import Forecast, SolveCosts
from tapebraid._restart.writing import write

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
        whole = bound.channel.allreduce(_Closing.of(solution, log), _Closing.joined)
        self.final: Any = space.value(space.unpack(whole.final[0]))
        self.t, self.method, self.history = bound.timeline.t, scheme.method, history
        self.converged = solution.failure is None
        self.iterations = len(history.state) + (goal.adjoint == "frozen") * len(history.adjoint)
        self.stats = _stats(whole, log, bound.channel.size)
        self.notes = _notes(solution, whole.remarks, log)
        self._run = _run(solution, plan, whole.measured, log)
        self._plan, self._cooldown = solution.plan, plan.cooldown * scheme.is_sequential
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

        A method that you named takes the same iterations, with each level priced at the time that
        this run measured for it. With ``method=None``, the answer is for the method that the solver
        would choose on those ranks. To know if one converges there, it takes trial steps, and
        so may call your step.

        It sends no message. Ask a second solve, if the first one compiled. It assumes that no rank
        is ever delayed. `simulate` takes far longer, and is closer.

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
            Below 1 where sequential stepping wins, and 0 if this solve has not converged.
            A periodic solve is compared with stepping through one period.
        """
        return self._run.speedup(ranks, latency, bandwidth)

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


class _Closing(NamedTuple):
    """What the ranks tell each other at the end, in one exchange."""

    final: list[Any]
    """The last state, packed, if this rank owns it."""
    remarks: tuple[str, ...]
    measured: Measured
    counts: tuple[int, ...]
    """The nodes and bytes of the last tape, and the messages."""
    seconds: float
    engine: str

    @staticmethod
    def of(solution: Solution, log: Log) -> "_Closing":
        bound, gradient = solution.bound, solution.gradient
        remarks = [note for kernel in bound.kernels for note in kernel.notes]
        if gradient is not None and solution.failure is None:
            found = Found(solution.states, solution.final, solution.total)
            remarks += notes_on_switches(bound, found, gradient.p)
        final = [bound.space.pack(solution.final)] if len(solution.final) else []
        counts = *log.tape, bound.channel.messages
        return _Closing(
            final, tuple(remarks), measured_on(bound), counts, log.seconds, bound.step.engine
        )

    def joined(self, other: "_Closing") -> "_Closing":
        return _Closing(
            self.final + other.final,
            tuple(dict.fromkeys(self.remarks + other.remarks)),
            self.measured + other.measured,
            tuple(a + b for a, b in zip(self.counts, other.counts, strict=True)),
            max(self.seconds, other.seconds),
            # A rank may have had no step to take.
            "llvm" if other.engine == "llvm" else self.engine,
        )


def _notes(solution: Solution, remarks: tuple[str, ...], log: Log) -> tuple[str, ...]:
    bound, gradient = solution.bound, solution.gradient
    notes = (*bound.notes, *dict.fromkeys(remarks), *log.notes)
    has_no_slope = gradient is not None and bound.space.first_non_finite(gradient.u0) is not None
    return (*notes, _NO_SLOPE) if has_no_slope else notes


def _stats(whole: _Closing, log: Log, ranks: int) -> Stats:
    depth = 1 + max(whole.measured.levels)
    steps, adjoints = [0] * depth, [0] * depth
    for (operation, level), work in whole.measured.step.spent.items():
        (adjoints if operation.endswith("adjoint") else steps)[level] += work.points
    (forward, backward), (nodes, nbytes, messages) = log.cycles, whole.counts
    work_done = tuple(steps), tuple(adjoints), forward, backward, nodes, nbytes, messages
    return Stats(*work_done, whole.seconds, ranks, whole.engine, whole.measured.compiling)


def _run(solution: Solution, plan: Plan, measured: Measured, log: Log) -> SolveCosts:
    bound, scheme, goal = solution.bound, solution.scheme, solution.goal
    costs = plan.costs or cost_model(bound, goal.gradient)
    has_held = plan.is_default and scheme.method is plan.methods[0]
    return SolveCosts(
        replace(costs, gradient=goal.gradient),
        measured,
        solution.failure is None,
        solution.operations,
        (log.cycles[0], log.cycles[1]),
        may_pipeline(scheme, goal),
        Forecast(bound, solution.states, goal.rtol) if has_held else None,
    )
