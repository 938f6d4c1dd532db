"""The nonlinear actions, which call a user's function: step, sweep, access and chain."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.space import Data


class _Call(Action):
    """Keeps what every derivative of a function needs: its arguments."""

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        self._kernel, self._out, self._u, self._p = kernel, out.ref, u, p
        self._arguments = (u.data, times, p.data)

    def stored(self) -> Iterable[Data]:
        return (self._u.data,)

    def _pull(self, bars: Derivatives, bar: Data) -> None:
        p_bar = bars.view(self._p.ref)  # first, as u and p may be one variable
        u_bar, add = bars.target(self._u.ref)
        self._kernel.adjoint(*self._arguments, bar, u_bar, p_bar, add=add)


class Step(_Call):
    """out_i = Φ(u_i, p).   ū_i += (∂Φ/∂u)ᵀ out̄_i,  p̄ += (∂Φ/∂p)ᵀ out̄_i"""

    kind = "step"

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, out, u, p, times)
        kernel.apply(*self._arguments, out.data)

    def transpose(self, bars: Derivatives) -> None:
        bar = bars.read(self._out)
        if bar is not None:
            self._pull(bars, bar)

    def tangent(self, dots: Derivatives) -> None:
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.tangent(*self._arguments, du, dp, dots.view(self._out))


class Transfer(Step):
    """A step in space: out_i = R(u_i)."""

    kind = "transfer"


class Sweep(_Call):
    """u_{i+1} += Φ(u_i, p), in place and in order.   ū_i += (∂Φ/∂u)ᵀ ū_{i+1}, in reverse order"""

    kind = "sweep"

    def __init__(self, kernel: Kernel, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, u, u, p, times)
        kernel.scan(*self._arguments)

    def transpose(self, bars: Derivatives) -> None:
        u_bar = bars.read(self._u.ref)
        if u_bar is not None:
            self._kernel.scan_adjoint(*self._arguments, u_bar, bars.view(self._p.ref))

    def tangent(self, dots: Derivatives) -> None:
        self._kernel.scan_tangent(*self._arguments, dots.view(self._u.ref), dots.view(self._p.ref))


class Access(_Call):
    """out += Σ f(u_i, p).   ū_i += out̄ ∇_u f,  p̄ += out̄ ∇_p f"""

    kind = "access"

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, out, u, p, times)
        values = out.space.empty(len(u))
        # For one point, what the adjoint needs costs less to keep than to find again.
        self._chains = kernel.chains(times, 1, p.data) if len(u) == 1 else None
        if self._chains is None:
            kernel.apply(*self._arguments, values)
        else:
            with kernel.running("apply", times):
                self._chains.forward(u.data, None, None, values, recording=True)
        out.data[0] += values.sum(axis=0)

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is None:
            return
        if self._chains is None:
            return self._pull(bars, np.repeat(bar, len(self._u), axis=0))
        p_bar = bars.view(self._p.ref)
        with self._kernel.running("adjoint", self._arguments[1]):
            self._chains.backward(0.0, None, bar, bars.target(self._u.ref), None, p_bar)

    def tangent(self, dots: Derivatives) -> None:
        values = self._kernel.target.zeros(len(self._u))
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.tangent(*self._arguments, du, dp, values)
        dots.add(self._out, 1, values.sum(axis=0, keepdims=True))


class Chain(Action):
    """k chains of m steps u ← Φ(u, p) + g, and total += Σ f(u, p) over the states stepped from.

    The transpose is that of each step and access, last first. `g` and `states` have rows for the
    points that the steps arrive at, from the first chain's first to the last chain's last.
    """

    kind = "chain"

    def __init__(
        self,
        kernel: Kernel,
        times: Times,
        steps: int,
        u: Var,
        p: Var,
        *,
        g: Var | None = None,
        states: Var | None = None,
        ends: Var | None = None,
        objective: Kernel | None = None,
        total: Var | None = None,
        recording: bool,
    ) -> None:
        chains = kernel.chains(times, steps, p.data, objective)
        assert chains is not None
        self.chains, self._kernel, self._times, self._steps = chains, kernel, times, steps
        self._u, self._p, self._starts = u.ref, p.ref, u.data
        self._g, self._states, self._ends, self._total = (
            None if x is None else x.ref for x in (g, states, ends, total)
        )
        forcing, kept = (None if x is None else self._by_chain(x.data) for x in (g, states))
        with kernel.running("scan" if len(u) == 1 else "apply", times, steps):
            last = None if ends is None else ends.data
            value = chains.forward(u.data, forcing, kept, last, recording=recording)
        if total is not None:
            total.data[0] += value

    def _by_chain(self, rows: Any) -> Any:
        if rows is None:
            return None
        k, m = len(self._times), self._steps
        gap = (len(rows) - m) // max(k - 1, 1)
        return as_strided(rows, (k, m, rows.shape[1]), (gap * rows.strides[0], *rows.strides))

    def transpose(self, bars: Derivatives) -> None:
        states, ends, total = (x and bars.read(x) for x in (self._states, self._ends, self._total))
        if states is None and ends is None and total is None:
            return
        seed = 0.0 if total is None else float(total[0, 0])
        if bars.rough and len(self._times) > 1:
            if seed and bars.sketch:
                bars.add(self._u, seed, bars.sketch(self._starts, self._times, self._steps))
            return
        p_bar, g_bar = bars.view(self._p), None
        if self._g is not None:
            whole = len(self._g.rows) == len(self._times) * self._steps
            rows, add = bars.target(self._g) if whole else (bars.view(self._g), True)
            g_bar = self._by_chain(rows), add
        operation = "adjoint" if len(self._times) > 1 else "scan_adjoint"
        with self._kernel.running(operation, self._times, self._steps):
            self.chains.backward(
                seed, self._by_chain(states), ends, bars.target(self._u), g_bar, p_bar
            )

    def tangent(self, dots: Derivatives) -> None:
        g, states, ends = (x and dots.view(x) for x in (self._g, self._states, self._ends))
        du, dp = dots.view(self._u), dots.view(self._p)
        value = self.chains.tangent(du, self._by_chain(g), dp, self._by_chain(states), ends)
        if self._total is not None:
            dots.view(self._total)[0] += value

    def stored(self) -> Iterable[Data]:
        return self.chains.stored()
