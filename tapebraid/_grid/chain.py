"""The action that records the problem's steps on the tape, for every operation of a grid."""

from collections.abc import Callable, Iterable
from typing import overload

from numpy.lib.stride_tricks import as_strided

from tapebraid._comm.channel import Channel
from tapebraid._engines.chains import Bars, Chains, Keep
from tapebraid._engines.times import Times
from tapebraid._tape.recorder import Action, Derivatives, Ref, Var
from tapebraid._vectors.space import Data

Sketch = Callable[[Data, Times, int], Data]
"""``(u, times, steps) ->`` a guess at the slope of each chain's objective by its first state"""


class RoughDerivatives(Derivatives):
    """A reverse sweep that only estimates, at the cost of the coarse levels alone.

    Chains that ran side by side, which are nearly all of the work, are not reversed. The `sketch`,
    if there is one, stands in for those that have an objective; with `every_chain`, for a single
    such chain too, which may be all of a rank's work.
    """

    def __init__(self, channel: Channel, sketch: Sketch | None, every_chain: bool = False) -> None:
        super().__init__(channel)
        self.sketch, self.every_chain = sketch, every_chain


class Chain(Action):
    """k chains of m steps u ← Φ(u, p) + g, and total += Σ f(u, p) over the states stepped from.

    The transpose is that of each step and access, last first. `g` and `states` have rows for the
    points that the steps arrive at, from the first chain's first to the last chain's last.
    """

    kind = "chain"

    def __init__(
        self,
        chains: Chains,
        times: Times,
        steps: int,
        u: Var,
        p: Var,
        keep: Keep,
        *,
        g: Var | None = None,
        states: Var | None = None,
        ends: Var | None = None,
        total: Var | None = None,
    ) -> None:
        self._chains, self._times, self._steps = chains, times, steps
        self._u, self._p, self._starts = u.ref, p.ref, u.data
        self._g, self._ends, self._total = (x.ref if x else None for x in (g, ends, total))
        self.states: Ref | None = states.ref if states else None
        """Where the derivatives of the arriving states are. It needs no values behind it."""
        forcing, path = (self._by_chain(x.data) if x else None for x in (g, states))
        value = chains.forward(u.data, forcing, path, ends.data if ends else None, keep)
        if total is not None:
            total.data[0] += value

    @overload
    def _by_chain(self, rows: Data) -> Data: ...
    @overload
    def _by_chain(self, rows: None) -> None: ...
    def _by_chain(self, rows: Data | None) -> Data | None:
        """A view of shape (k, m, ...). It skips the rows between one chain and the next."""
        if rows is None:
            return None
        k, m = len(self._times), self._steps
        if k == 1:
            return rows[None]
        gap = (len(rows) - m) // (k - 1)
        return as_strided(rows, (k, m, *rows.shape[1:]), (gap * rows.strides[0], *rows.strides))

    def anticipate(self) -> None:
        if self._g is not None and len(self._times) == 1:  # It is a part of a sweep.
            self._chains.anticipate()

    def transpose(self, bars: Derivatives) -> None:
        states, ends, total = (x and bars.read(x) for x in (self.states, self._ends, self._total))
        if states is None and ends is None and total is None:
            return
        seed = 0.0 if total is None else float(total[0, 0])
        only_sums = states is None and ends is None and self._steps > 1
        if isinstance(bars, RoughDerivatives) and (
            len(self._times) > 1 or (bars.every_chain and only_sums)
        ):
            if seed and bars.sketch:
                bars.add(self._u, seed, bars.sketch(self._starts, self._times, self._steps))
            return
        p_bar, g_bar = bars.view(self._p), None
        if self._g is not None:
            has_no_gaps = len(self._g.rows) == len(self._times) * self._steps
            rows, add = bars.target(self._g) if has_no_gaps else (bars.view(self._g), True)
            g_bar = self._by_chain(rows), add
        self._chains.vjp(
            Bars(seed, self._by_chain(states), ends, bars.target(self._u), g_bar, p_bar)
        )

    def tangent(self, dots: Derivatives) -> None:
        g, states, ends = (x and dots.view(x) for x in (self._g, self.states, self._ends))
        du, dp = dots.view(self._u), dots.view(self._p)
        value = self._chains.jvp(du, self._by_chain(g), dp, self._by_chain(states), ends)
        if self._total is not None:
            dots.view(self._total)[0] += value

    def stored(self) -> Iterable[Data]:
        return self._chains.stored()
