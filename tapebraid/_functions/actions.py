"""The nonlinear actions, which call a user's function: step, sweep and access."""

from collections.abc import Iterable

import numpy as np

from tapebraid._backends.kernel import Kernel
from tapebraid._backends.times import Times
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
        kernel.apply(*self._arguments, values)
        out.data[0] += values.sum(axis=0)

    def transpose(self, bars: Derivatives) -> None:
        bar = bars.read(self._out)
        if bar is not None:
            self._pull(bars, np.repeat(bar, len(self._u), axis=0))

    def tangent(self, dots: Derivatives) -> None:
        values = self._kernel.target.zeros(len(self._u))
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.tangent(*self._arguments, du, dp, values)
        dots.add(self._out, 1, values.sum(axis=0, keepdims=True))
