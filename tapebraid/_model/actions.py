"""The actions that call a user's function on independent points: step and access."""

from collections.abc import Iterable

import numpy as np

from tapebraid._engines.chains import Keep
from tapebraid._engines.kernel import Kernel
from tapebraid._engines.times import Times
from tapebraid._tape.recorder import Action, Derivatives, Var
from tapebraid._vectors.space import Data


class _FunctionCall(Action):
    """Keeps what every derivative of a function needs: its arguments."""

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        self._kernel, self._out, self._u, self._p = kernel, out.ref, u, p
        self._arguments = (u.data, times, p.data)

    def stored(self) -> Iterable[Data]:
        return (self._u.data,)


class Step(_FunctionCall):
    """out_i = Φ(u_i, p).   ū_i += (∂Φ/∂u)ᵀ out̄_i,  p̄ += (∂Φ/∂p)ᵀ out̄_i"""

    kind = "step"

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, out, u, p, times)
        kernel.apply(*self._arguments, out.data)

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is not None:
            p_bar = bars.view(self._p.ref)  # This comes first, as u and p may be one variable.
            u_bar, add = bars.target(self._u.ref)
            self._kernel.vjp(*self._arguments, bar, u_bar, p_bar, add=add)

    def tangent(self, dots: Derivatives) -> None:
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.jvp(*self._arguments, du, dp, dots.view(self._out))


class TransferStep(Step):
    """A step in space: out_i = R(u_i)."""

    kind = "transfer"


class Access(_FunctionCall):
    """out += Σ f(u_i, p).   ū_i += out̄ ∇_u f,  p̄ += out̄ ∇_p f"""

    kind = "access"

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, out, u, p, times)
        values = out.space.empty(len(u))
        # As a chain of one call, it may keep what its adjoint needs and not compute that again.
        self._call = kernel.chains(times, 1, p.data)
        self._call.forward(u.data, None, None, values, Keep.DERIVATIVES)
        out.data[0] += np.add.reduce(values)

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is not None:
            p_bar, seeds = bars.view(self._p.ref), bar.repeat(len(self._u), axis=0)
            self._call.vjp(0.0, None, seeds, bars.target(self._u.ref), None, p_bar)

    def tangent(self, dots: Derivatives) -> None:
        values = self._kernel.target.zeros(len(self._u))
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._call.jvp(du, None, dp, None, values)
        dots.add(self._out, 1, values.sum(axis=0, keepdims=True))
