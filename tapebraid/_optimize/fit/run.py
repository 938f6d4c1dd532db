"""One experiment at any p: its states, its residuals and their derivatives."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tapebraid import _engines
from tapebraid._checks.audit import require_faithful
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.rules import FiniteDifferenceWarning, Rules
from tapebraid._engines.sensitivities import sensitivities
from tapebraid._engines.timepoint import TimePoint
from tapebraid._engines.times import Times
from tapebraid._errors import AdjointError, NonFiniteError
from tapebraid._model import adapters
from tapebraid._model.function import described, step
from tapebraid._model.lists import arraying
from tapebraid._model.problem import Problem
from tapebraid._model.timeline import Timeline
from tapebraid._optimize.adaptive.control import Control, Path, first_times, halved, steps_of
from tapebraid._optimize.columns import aligned
from tapebraid._optimize.fit.experiment import Experiment, Table, flat, numbers
from tapebraid._optimize.fit.functions import Map, conditioned, kernel_of
from tapebraid._optimize.fit.observed import check_observed, observer
from tapebraid._optimize.time_grid import locate, time_grid
from tapebraid._report import check
from tapebraid._vectors.arrays import ArraySpace
from tapebraid._vectors.choose import adopt_state
from tapebraid._vectors.space import Data
from tapebraid._vectors.static import has_own_meaning, is_setting, kind_of
from tapebraid._vectors.tree import Tree, flatten, tree_map


class Model(NamedTuple):
    """What the experiments of a fit share."""

    step: Any
    space: ArraySpace
    """Of p."""
    dt: float | None
    rtol: float
    atol: Any
    kernels: dict[Any, Kernel]


class Outcome(NamedTuple):
    """An experiment at one p. `values` and `sigma` go with the data that are present."""

    p: Data
    path: Path
    indices: Data
    """Of the measured rows in the path."""
    rows: Data
    """What `observe` was given."""
    values: Data
    sigma: Data


class Run:
    def __init__(self, experiment: Experiment, model: Model, p0: Data) -> None:
        self.model, self.table = model, Table(experiment)
        self.experiment, self.p0 = replace(experiment), p0  # a copy: the user may change theirs
        table, p = self.table, model.space.value(p0)
        fixed = self._fixed = _checked_conditions(experiment.fixed, p)
        rules = self._rules = conditioned(adapters.point_rules(model.step, "step"), fixed)
        xp, u0, sigma = _engines.load(rules.backend).numpy, experiment.u0, experiment.sigma
        takes_lists = getattr(model.step, "_takes_lists", False)
        arrayed = arraying(rules.backend, (list, tuple) if takes_lists else (list,))

        def mapped(f: Callable[..., Tree], name: str, t: Any, *others: Tree) -> Map:
            return Map(lambda q, *x: f(q | fixed if fixed else q, *x), name, rules, p, t, *others)

        self._initial = self._noise = None
        if callable(u0):
            self._initial = mapped(lambda q: arrayed(u0(q)), "the u0 function", table.start)
            self.space, self._u0 = self._initial.target, self._initial.values(p0)
        else:
            state: Any = adopt_state(in_double(arrayed(u0), "u0"), "u0")
            self.space, self._u0 = state

        seen, u = observer(experiment.observe, table.columns, xp), self.space.value(self._u0)
        plain = Rules(lambda u, q, _: seen(u, q | fixed if fixed else q), "", rules.backend).plain
        self._seen: Callable[[Tree, Tree], Any] = lambda u, q: plain(u, q, TimePoint(0.0, 0.0))
        self.mask = table.present[table.rows].reshape(len(table.times), -1)
        check_observed(self._seen(self.space.value(self._u0), p), table.data)
        # What is observed need not be finite where no value was measured.
        self._observe = mapped(
            lambda q, u, mask: xp.where(mask > 0, 1.0 * seen(u, q).reshape(-1), 0.0),
            described("observe function", experiment.observe).replace(" <lambda>", ""),
            table.times,
            u,
            np.ones(self.mask.shape[1]),
        )

        keys = experiment.observe if isinstance(experiment.observe, list) else [experiment.observe]
        if any(isinstance(key, str) and key in table.columns for key in keys):
            keys = []  # Otherwise the columns of data come in their order, and sigma may use them.

        def measured(given: Any, library: Any, convert: Callable[[Any], Any]) -> Any:
            """The standard deviation of each value that is present."""
            if (parts := aligned(given, "sigma", table.columns, keys)) is None:
                given = convert(given)
            else:
                parts = list(map(convert, parts))
                ones = np.ones(np.broadcast_shapes(*(part.shape for part in parts)))
                given = library.stack([ones * part for part in parts], axis=min(ones.ndim, 1))
            return 1.0 * given.reshape(-1)[spread(given.shape)]

        spread = table.spread
        if callable(sigma):
            self._noise = mapped(
                lambda q: measured(sigma(q), xp, xp.asarray), "the sigma function", table.start
            )
            self._sigma = self._noise.values(p0)[0]
        else:
            self._sigma = measured(
                1.0 if sigma is None else sigma, np, lambda x: numbers(x, "sigma")
            )
        if (wrong := ~((self._sigma > 0) & (self._sigma < np.inf))).any():
            raise ValueError(
                "sigma must be positive and finite wherever there is data, but is "
                f"{self._sigma[wrong][0]} for data{np.argwhere(table.present)[wrong][0].tolist()}."
            )
        self.has_sigma, self.fits_sigma = sigma is not None, callable(sigma)
        self._grid = self._knots(table.times)
        self._control: Control | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Kernels hold closures and machine code, so a copy makes its own."""
        return _rebuilt, (self.experiment, self.model._replace(kernels={}), self.p0)

    def samples(self) -> dict[str, Data]:
        """What u0, sigma and observe give at p0, whether or not they are functions."""
        # Observed at u0 itself, a factor on an entry that starts at 0 would not show.
        shift = 0.01 * (abs(self._u0).max() or 1.0) * np.linspace(1, 2, self._u0.size)
        u, seen = self.space.value((self._u0 + shift).astype(self._u0.dtype)), np.zeros(0)
        with suppress(Exception):  # that state may lie outside the domain of observe
            seen = np.array(self._seen(u, self.model.space.value(self.p0)), float)
        return {"u0": self._u0, "sigma": self._sigma, "observe": seen}

    # States

    def _knots(self, times: Data) -> Data:
        """The whole grid if there is a dt; else the times that it must hold."""
        table, end = self.table, times.max()
        inner = np.r_[table.times, table.breaks]
        if end <= table.start + 4 * np.spacing(abs(end)):
            return np.array([table.start])
        times = np.r_[times, inner[(table.start < inner) & (inner < end)]]
        return time_grid(times, self.model.dt or end - table.start, table.start)

    def _stepping(self, t: Data, p: Data) -> tuple[Kernel, Times]:
        """The step's kernel, and what it is told on the grid `t`."""
        model = self.model
        times = steps_of(t)
        if model.dt is not None:
            times = Timeline(t).for_steps(range(len(t) - 1), 1, 0)
        key = self.space, isinstance(times.dt, float), id(self) if self._fixed else None
        if key not in model.kernels:
            first = times if model.dt else steps_of(first_times(t))
            spaces = self.space, self.space, model.space
            model.kernels[key] = kernel_of(self._rules, spaces, self._u0, first[:1], p)
        return model.kernels[key], times

    def _controlled(self, knots: Data, p: Data) -> Control:
        return Control(self._stepping(knots, p)[0], knots, self.model.rtol, self.model.atol)

    def _path(self, t: Data, p: Data, adapt: Callable[[Data], Path]) -> Path:
        u0 = self._u0 if self._initial is None else self._initial.values(p)
        if len(t) == 1:
            return Path(t, u0)
        if self.model.dt is None:
            return adapt(u0)
        (kernel, times), states = self._stepping(t, p), self.space.zeros(len(t))
        states[:1] = u0
        kernel.scan(states, times, p)
        return Path(t, states)

    def evaluate(self, p: Data, near: Outcome | None, finer: bool = False) -> Outcome:
        """An adaptive grid starts from that of `near`, and may not be very much finer.

        That keeps a search out of where an explicit step would take for ever. With
        `finer`, the steps of a fixed grid are halved.
        """

        def adapt(u0: Data) -> Path:
            self._control = self._control or self._controlled(self._grid, p)
            if near is None or np.array_equal(p, near.p):
                path = self._control.path(u0, p, near.path.t if near else None)
                self._most = 20_000 + 5 * len(path.t)
                return path
            most = min(1000 + 10 * len(near.path.t), self._most)
            return self._control.path(u0, p, near.path.t, most)

        sigma = self._sigma if self._noise is None else self._noise.values(p)[0]
        if not (sigma > 0).all():
            raise NonFiniteError(f"The sigma function gave {sigma.min()}, which is not positive.")
        path = self._path(halved(self._grid) if finer else self._grid, p, adapt)
        indices = _located(path.t, self.table.times)
        rows = self._rows(p, path.states[indices])
        return Outcome(p, path, indices, rows, self._observe.values(rows)[self.mask], sigma)

    def _rows(self, p: Data, states: Data) -> Data:
        return np.hstack([p.repeat(len(states), axis=0), states, self.mask])

    def tighten(self, at: Outcome, roughly: bool) -> bool:
        def miss(better: Data) -> float:
            values = self._observe.values(self._rows(at.p, better[at.indices]))[self.mask]
            norm = np.linalg.norm
            return float(norm((at.values - values) / at.sigma) / norm(values / at.sigma))

        control = self._control
        return control is not None and control.tighten(at.path, at.p, miss, roughly=roughly)

    def predict(self, times: Any, p: Data) -> Data:
        given = self.table.checked(flat(times, "times"), "times")
        t = self._knots(np.append(given, self.table.start))
        path = self._path(t, p, lambda u0: self._controlled(t, p).settled(u0, p))
        states = self.space.copies(path.states[_located(path.t, given)])
        found = [np.array(self._seen(u, self.model.space.value(p)), float) for u in states]
        return np.reshape(found, (*np.shape(times)[:1], *self.table.data.shape[1:]))

    # Derivatives

    def audit(self, at: Outcome) -> None:
        """Hold each trace to the user's function, along the path that it has given."""
        if len(t := at.path.t) > 1:
            kernel, times = self._stepping(t, at.p)
            require_faithful(kernel, at.path.states[:-1], times, at.p)
        for part, rows in ((self._observe, at.rows), (self._initial, at.p), (self._noise, at.p)):
            if part is not None:
                part.audit(rows)

    def vet(self, at: Outcome) -> None:
        """Test what a trace has not made itself: derivatives by hand, and batches."""
        rules, xp = self._rules, _engines.load(self._rules.backend).numpy
        if len(t := at.path.t) == 1 or self._stepping(t, at.p)[0].is_traced:
            return
        if rules.hand_adjoint or rules.hand_tangent or rules.vectorized:
            function, u0 = step(rules.call), self.space.value(at.path.states)
            function._rules = rules

            def size(u: Tree, p: Tree, at: Any) -> Any:
                return sum(xp.sum(xp.real(x * xp.conj(x))) for x in flatten(u, is_setting)[0])

            report = check(Problem(function, u0, t, terminal=size), self.model.space.value(at.p))
            if not report.ok:
                raise AdjointError(f"tb.check finds fault with {rules.name}.\n{report}")

    def tangents(self, at: Outcome, dp: Data) -> tuple[Data, Data]:
        """The derivatives of the values and of sigma, with a row for each row of `dp`."""
        k, size = dp.shape
        dots = np.zeros((k, *at.rows.shape), at.rows.dtype)
        dots[..., :size], du = dp[:, None], self.space.zeros(k)
        if self._initial is not None:
            du = self._initial.tangents(at.p, dp[:, None])[:, 0]
        moved = du[:, None]
        if len(at.path.t) > 1:
            kernel, times = self._stepping(at.path.t, at.p)
            with warnings.catch_warnings():  # Differences are more than good enough for a search.
                warnings.simplefilter("ignore", FiniteDifferenceWarning)
                moved = sensitivities(kernel, at.path.states, times, at.p, du, dp, at.indices)
        dots[..., size : size + self.space.size] = moved
        values = self._observe.tangents(at.rows, dots)[:, self.mask]
        sigma = np.zeros_like(values)
        if self._noise is not None:
            sigma = self._noise.tangents(at.p, dp[:, None])[:, 0]
        if (wrong := np.argwhere(~np.isfinite(values + sigma))).size:
            t = self.table.times[np.nonzero(self.mask)[0][wrong[0, 1]]]
            raise NonFiniteError(
                f"What is observed at t = {t:.6g} has no finite derivative by p. Look for a root "
                "or a power of zero, and add a small number under it."
            )
        return values, sigma

    def gradient(self, at: Outcome, values_bar: Data, sigma_bar: Data) -> Data:
        (t, states), size, bars = at.path, at.p.size, np.zeros(self.mask.shape)
        bars[self.mask] = values_bar
        rows_bar = self._observe.adjoints(at.rows, bars)
        p_bar, u_bar = rows_bar[:, :size].real.sum(axis=0, keepdims=True), np.zeros_like(states)
        np.add.at(u_bar, at.indices, rows_bar[:, size : size + self.space.size])
        if len(t) > 1:
            kernel, times = self._stepping(t, at.p)
            chain = kernel.chains(times[:1], len(times), at.p)
            chain.resume(states[:1])
            chain.vjp(0.0, u_bar[None, 1:], None, (u_bar[:1], True), None, p_bar)
        for part, bar in ((self._initial, u_bar[:1]), (self._noise, sigma_bar[None])):
            if part is not None:
                p_bar += part.adjoints(at.p, bar)
        return np.asarray(p_bar[0])


def _rebuilt(experiment: Experiment, model: Model, p0: Data) -> Run:
    with np.errstate(all="ignore"):
        return Run(experiment, model, p0)


def _located(t: Data, times: Data) -> Data:
    return locate(t, times) if len(t) > 1 and len(times) else np.zeros(len(times), int)


def in_double(tree: Tree, name: str) -> Tree:
    def convert(leaf: Any) -> Any:
        is_array = kind_of(leaf) == "f" and type(leaf) is not float
        if has_own_meaning(leaf) and np.asarray(leaf).dtype == float:
            return leaf  # so that an audit can call the step with this type
        return numbers(leaf, name)[()] if is_array else leaf

    return tree_map(convert, tree, static=is_setting)


def _checked_conditions(fixed: Any, p: Tree) -> dict[Any, Any]:
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must be a dict of conditions, not a {type(fixed).__name__}.")
    if fixed and not isinstance(p, dict):
        raise TypeError(f"fixed adds entries to p, so p0 must be a dict, not a {type(p).__name__}.")
    if both := [key for key in fixed or () if key in p]:
        raise ValueError(f"{both} are both in fixed and in p0. Take them out of one of the two.")
    return dict(fixed or {})
