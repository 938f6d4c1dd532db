"""A Fourier transform along the time axis is refused, and one along space never is."""

import autograd.numpy as np
import pytest

import tapebraid as tb

T = np.linspace(0, 0.5, 9)
K = np.fft.fftfreq(8, 1 / 8)
WAVE = np.cos(np.pi * np.arange(8) / 2)  # wave number 2
fft, ifft, rfft, irfft = np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft


def diffusion(smooth, u0=WAVE):
    """u' = p u_xx along the first axis, where `smooth(u, factor)` damps each wave number."""
    step = tb.step(vectorized=True)(
        lambda u, p, at: np.real(smooth(u, np.exp(-p["nu"] * at.dt * K**2))) + p["f"]
    )
    return tb.Problem(step, u0, T, terminal=lambda u, p, at: np.mean(u**2), per_step="f")


P = {"nu": 0.3, "f": np.zeros(8)}
FIELD = WAVE[:, None] * np.ones(3)
WRONG = {
    "default": (lambda u, f: ifft(fft(u) * f[:, None]), WAVE),
    "named": (lambda u, f: ifft(fft(u, axis=1) * f[:, None], axis=1), WAVE),
    "real": (lambda u, f: irfft(rfft(u) * f[:5, None], 8), WAVE),
    "real, without a length": (lambda u, f: irfft(rfft(u) * f[:5, None]), WAVE),
    "inverse only": (lambda u, f: ifft(fft(u, axis=0) * f[:, None]), WAVE),
    "transposed": (lambda u, f: ifft(fft(u.T, axis=0) * f, axis=0).T, WAVE),
    "two axes": (lambda u, f: np.fft.ifft2(np.fft.fft2(u) * f[:, None, None]), FIELD),
}
RIGHT = {
    "axis 0": (lambda u, f: ifft(fft(u, axis=0) * f[:, None], axis=0), WAVE),
    "real": (lambda u, f: irfft(rfft(u, None, 0) * f[:5, None], 8, 0), WAVE),
    "transposed": (lambda u, f: ifft(fft(u.T) * f).T, WAVE),
    "all axes": (lambda u, f: np.fft.ifftn(np.fft.fftn(u) * f[:, None]), WAVE),
    "space of length 1": (lambda u, f: np.fft.ifft2(np.fft.fft2(u.T) * f).T, FIELD[:, :1]),
    "space of length 2": (lambda u, f: np.fft.ifft2(np.fft.fft2(u.T) * f).T, FIELD[:, :2]),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_transform_along_time_is_refused(case):
    with pytest.raises(tb.BatchError, match=r"(?s)along the time axis.*axis=0.*guards_fourier"):
        tb.solve(diffusion(*WRONG[case]), P, tb.MGRIT())


@pytest.mark.parametrize("case", RIGHT)
def test_a_transform_along_space_gives_the_exact_decay(case):
    result = tb.solve(diffusion(*RIGHT[case]), P, tb.Sequential())
    exact = 0.5 * np.exp(-4 * P["nu"])
    assert (result.objective, result.grad["nu"]) == pytest.approx((exact, -4 * exact), rel=1e-12)


def test_a_terminal_objective_is_refused_though_it_never_sees_two_points():
    power = tb.objective(vectorized=True)(lambda u, p, at: np.abs(fft(u)[2]) ** 2)
    problem = tb.Problem(lambda u, p, at: p * u, WAVE, T, terminal=power)
    with pytest.raises(tb.BatchError, match="along the time axis"):
        tb.solve(problem, 0.9, tb.MGRIT())
    assert not tb.check(problem, 0.9).ok
