"""The transforms of scipy.fft and scipy.fftpack, against SciPy itself and finite differences."""

import numpy as np
import pytest
from engines import solve
from expressions import check_expressions, lines
from scipy import fft, fftpack

import tapebraid as tb

FOURIER = lines("""
    fftpack.fft(a), fftpack.ifft(a, 9, 0), fftpack.fft(x=b, n=4), fftpack.fft(b * s, None, 0, True)
    fftpack.fft2(a), fftpack.ifft2(a, (4, 9)), fftpack.fftn(a, axes=0), fftpack.ifftn(k, (-1, 5))
    fftpack.fftshift(a), fftpack.ifftshift(b)
    fftpack.rfft(a.real), fftpack.rfft(a.real, axis=0), fftpack.rfft(b.real, 10)
    fftpack.irfft(a.real), fftpack.irfft(a.real, axis=0), fftpack.irfft(b.real, 4)
    fftpack.rfft(b.real, 1), fftpack.irfft(b.real, 1), fftpack.irfft(b.real, 2)
    *(fftpack.diff(x, order) for x in (b, b[1:]) for order in (-2, -1, 0, 1, 2, 3))
    fftpack.diff(b, period=1 + s.real), fftpack.diff(b[1:], 2, 3.0)
""")
SEVERAL_AXES = lines("""
    fft.dctn(a), fft.idctn(a, 1, (4, 9)), fft.dstn(a, axes=0, norm="ortho", type=1)
    fft.idstn(a, s=[70], workers=1), fftpack.dctn(a, 3, (5, 8), (1, 0)), fftpack.idstn(k, 1)
""")


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("engine", ["numpy", "autograd"])
def test_fourier_transforms_and_several_axes(engine, kind):
    check_expressions(engine, FOURIER + SEVERAL_AXES, globals(), kind)


@pytest.mark.parametrize("type", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["dct", "idct", "dst", "idst"])
def test_each_type_and_norm_as_a_product_and_by_fft(name, type):
    expressions = [
        f"fft.{name}(b, {type}, 5, norm='forward')",
        f"fft.{name}(a, {type}, axis=0, norm='ortho')",
        f"fft.{name}(np.tile(b, 10), {type})",
        f"fft.{name}(np.tile(k, 17), {type}, 67, norm='ortho')",
        f"fft.{name}(b, {type}, norm='ortho', orthogonalize=False)",
        f"fft.{name}(b, {type}, orthogonalize=True)",
        f"fftpack.{name}(b, {type}), fftpack.{name}(b, {type}, norm='ortho')",
    ]
    check_expressions("numpy", expressions, globals())


@pytest.mark.parametrize("n", [9, 70])
def test_a_poisson_solver_as_machine_code(n):
    """Against a dense solve. With J = Σ (I + pL)⁻¹u, the slope is -Σ (I + pL)⁻¹ L (I + pL)⁻¹u."""
    u0, eigenvalues = np.cos(np.arange(n)), 2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    inverse = np.linalg.inv(np.eye(n) + 0.3 * laplacian)

    def step(u, p, at):
        return fft.idst(fft.dst(u, 1) / (1 + p * eigenvalues), 1)

    result = solve("llvm", step, u0, [0, 1], 0.3, terminal=lambda u, p, at: np.sum(u))
    assert result.grad == pytest.approx(-np.sum(inverse @ laplacian @ inverse @ u0), rel=1e-11)


def test_single_precision_is_kept():
    def step(u, p, at):
        results = fft.dct(u), fftpack.rfft(u), fftpack.fft(u).real
        assert all(x.dtype == np.float32 for x in results)
        return p * sum(results)

    u0 = np.ones(4, np.float32)
    result = solve("numpy", step, u0, [0, 1], np.float32(1), terminal=lambda u, p, at: u[0])
    assert result.grad == pytest.approx(16)


def test_a_wrong_option_raises_as_in_scipy():
    problem = tb.Problem(
        lambda u, p, at: fft.dct(p * u, 5), np.ones(4), [0, 1], terminal=lambda u, p, at: u[0]
    )
    with pytest.raises(ValueError, match="type"):
        tb.solve(problem, 1.0)
