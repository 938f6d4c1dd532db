"""The actions that call a user's function on independent points: step and access."""

from collections.abc import Iterable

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

    def _vjp(self, bars: Derivatives, bar: Data) -> None:
        p_bar = bars.view(self._p.ref)  # This comes first, as u and p may be one variable.
        u_bar, add = bars.target(self._u.ref)
        self._kernel.vjp(*self._arguments, bar, u_bar, p_bar, add=add)


class Step(_FunctionCall):
    """out_i = Φ(u_i, p).   ū_i += (∂Φ/∂u)ᵀ out̄_i,  p̄ += (∂Φ/∂p)ᵀ out̄_i"""

    kind = "step"

    def __init__(self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times) -> None:
        super().__init__(kernel, out, u, p, times)
        kernel.apply(*self._arguments, out.data)

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is not None:
            self._vjp(bars, bar)

    def tangent(self, dots: Derivatives) -> None:
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.jvp(*self._arguments, du, dp, dots.view(self._out))


class TransferStep(Step):
    """A step in space: out_i = R(u_i)."""

    kind = "transfer"


class Access(_FunctionCall):
    """out += Σ f(u_i, p).   ū_i += out̄ ∇_u f,  p̄ += out̄ ∇_p f"""

    kind = "access"

    def __init__(
        self, kernel: Kernel, out: Var, u: Var, p: Var, times: Times, recording: bool = True
    ) -> None:
        super().__init__(kernel, out, u, p, times)
        at_once = recording and len(u) == 1
        self._found = kernel.value_and_gradient(*self._arguments) if at_once else None
        if self._found is None:
            kernel.apply(*self._arguments, values := out.space.empty(len(u)))
        out.data[0] += values.sum(axis=0) if self._found is None else self._found[0]

    def transpose(self, bars: Derivatives) -> None:
        if (bar := bars.read(self._out)) is None:
            return
        if self._found is None:
            return self._vjp(bars, bar.repeat(len(self._u), axis=0))
        bars.add(self._p.ref, bar.item(), self._found[2])
        bars.add(self._u.ref, bar.item(), self._found[1])

    def tangent(self, dots: Derivatives) -> None:
        values = self._kernel.target.zeros(len(self._u))
        du, dp = dots.view(self._u.ref), dots.view(self._p.ref)
        self._kernel.jvp(*self._arguments, du, dp, values)
        dots.add(self._out, 1, values.sum(axis=0, keepdims=True))
