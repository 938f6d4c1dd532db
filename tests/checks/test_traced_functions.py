"""A function that its kernel calls proved is not probed, but for its use of batches."""

import autograd.numpy as anp
import numpy as np
import pytest

import tapebraid as tb
from tapebraid._checks import subjects, suite
from tapebraid._engines.kernel import Kernel

T = np.linspace(0, 1, 41)
W = np.array([1.0, 2.0, 3.0])


@pytest.fixture(autouse=True)
def _generated_adjoints_are_proved(monkeypatch):
    monkeypatch.setattr(Kernel, "is_traced", property(lambda self: not self.rules.hand_adjoint))


def energy(u, p, at):
    return at.dt * anp.sum(u**2)


@pytest.mark.parametrize("method", [tb.Sequential(), tb.MGRIT(levels=2)], ids=str)
def test_neither_the_function_nor_the_solution_is_looked_at(monkeypatch, method):
    monkeypatch.setattr(subjects, "Probe", None)
    monkeypatch.setattr(suite, "SolutionSamples", None)
    problem = tb.Problem(lambda u, p, at: u + at.dt * p, 0.0, T, terminal=lambda u, p, at: u * u)
    assert tb.solve(problem, 3.0, method).grad == pytest.approx(6.0)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u: anp.mean(u), "mixes time points"),
        (lambda u: (u > 5) * anp.mean(u), "mixes time points"),
        (lambda u: W * u, "fails with one"),
        (lambda u: anp.real(anp.fft.ifft(anp.fft.fft(u))), "along the time axis"),
    ],
)
def test_batches_are_still_tested(term, message):
    step = tb.step(vectorized=True)(lambda u, p, at: u + at.dt * (p - 0.1 * term(u)))
    with pytest.raises(tb.BatchError, match=message):
        tb.solve(tb.Problem(step, W, T, energy), 9.0, tb.Sequential())


def test_a_hand_written_transfer_beside_it_is_still_tested():
    restrict = (lambda u, level: u[::2], lambda u, level, bar: np.kron(bar, [0.9, 0]))
    transfer = tb.Transfer(restrict, lambda u, level: anp.repeat(u, 2))
    problem = tb.Problem(lambda u, p, at: u / (1 + p * at.dt), np.arange(1.0, 5), T, energy)
    with pytest.raises(tb.AdjointError, match="restrict function"):
        tb.solve(problem, 0.7, tb.MGRIT(levels=2, transfer=transfer))
