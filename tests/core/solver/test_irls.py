"""The pieces of the irls solver, against explicit matrices and against each other."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aloha_mri import complete
from aloha_mri.simulate.masks import kt_lines
from aloha_mri.simulate.phantom import add_noise, phantom_kspace
from aloha_mri.solver import Options
from aloha_mri.solver.irls import half_steps, pixelwise, vectors
from aloha_mri.solver.irls.hankel import Lifting, filter_taps, spread
from aloha_mri.solver.irls.kernels import cpu as kernels
from aloha_mri.solver.irls.least_squares import CartesianSampling, Penalty, least_squares
from aloha_mri.solver.irls.pixelwise import ChannelAxis, unpack
from aloha_mri.solver.irls.pyramid import pyramid
from aloha_mri.solver.irls.weighting import band_spectra, gain

SCALES = (0.1, 0.25, 0.3, 0.2)
ONE = np.ones((1,) * 5, np.float32)


def noise(shape, seed=0):
    return add_noise(np.zeros(shape, np.complex64), 1, seed)


def assert_close(result, reference, tolerance=1e-4):
    assert np.linalg.norm(result - reference) <= tolerance * np.linalg.norm(reference)


def lifted(kspace, size, conjugates):
    """The circular Hankel matrix of (coil, ky, kx): weightings stacked, coils side by side."""
    weighted = band_spectra(kspace.shape[1:], SCALES)[:, None] * kspace
    if conjugates:
        mirrored = np.roll(weighted[..., ::-1, ::-1], 1, axis=(2, 3)).conj()
        weighted = np.concatenate([weighted, mirrored], axis=1)
    taps = (filter_taps(size) + (np.array(size) - 1) / 2).astype(int)
    columns = [np.roll(weighted[:, coil], -tap, axis=(1, 2)) for coil in range(weighted.shape[1]) for tap in taps]
    return np.reshape(columns, (len(columns), -1)).T


@pytest.mark.parametrize("algebra", [pixelwise, kernels])
@pytest.mark.parametrize("conjugates", [1.0, 0.0])
@pytest.mark.parametrize("size", [(3, 3), (5, 4)])
def test_the_penalty_is_the_reweighted_norm_of_the_explicit_hankel_matrix(algebra, conjugates, size):
    pilot, probe = noise((2, 2, 11, 16)) * np.float32(np.linspace(0, 2, 16))
    hankel, epsilon = lifted(pilot, size, conjugates), 0.3
    gram = hankel.conj().T @ hankel / (2 * 11 * 16)  # real and imaginary parts have half the energy each
    weighted = lifted(probe, size, conjugates) @ np.linalg.inv(np.eye(len(gram)) + gram / epsilon)
    expected = np.linalg.norm(weighted) ** 2 / gram.shape[0] * 2

    pilot, probe = (np.fft.ifft2(kspace, norm="ortho")[None, :, None] for kspace in (pilot, probe))
    products = algebra.products(pilot, SCALES, ChannelAxis.COIL)
    matrices = spread(Lifting(size, (11, 16), pilot).filters(products, epsilon * ONE, 1.0, conjugates), (11, 16))
    apply = algebra.penalty_operator({ChannelAxis.COIL: matrices}, SCALES, probe.shape)
    assert np.vdot(probe, apply(probe)).real == pytest.approx(expected, rel=1e-4)


def test_the_y_band_has_the_spectrum_of_the_haar_wavelet():
    samples = (np.arange(4000) + 0.5) / 4000
    wavelet = np.where(samples < 0.5, 1, -1)
    expected = np.abs(np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(16), samples)) @ wavelet) / 4000
    weight = np.abs(band_spectra((16, 8), (0.25,) * 4)[2]) * gain((16, 8), Options())
    assert_close(weight[:, 0] / 2, expected)


@pytest.mark.parametrize("shape", [(2, 3, 2, 7, 16), (1, 1, 1, 9, 8)])
def test_kernels_agree_with_the_array_api(shape):
    images, epsilon = noise(shape), np.full((shape[0], 1, 1, 1, 1), 0.2, np.float32)
    penalties = {}
    for axis in ChannelAxis:
        products = pixelwise.products(images, SCALES, axis)
        assert_close(kernels.products(images, SCALES, axis), products)
        penalties[axis] = pixelwise.local_inverse(products, epsilon, 2.0)
        assert_close(kernels.local_inverse(products, epsilon, 2.0), penalties[axis])
        fast, plain = (module.penalty_operator(penalties, SCALES, shape) for module in (kernels, pixelwise))
        assert_close(fast(noise(shape, 1)), plain(noise(shape, 1)))


@pytest.mark.parametrize("grid", [(1, 8), (7, 24), (30, 40), (77, 56), (26, 88), (64, 64), (2, 136), (81, 16)])
def test_the_compiled_fft_is_numpys(grid):
    kspace = noise((2, 3, 1, *grid))
    assert_close(kernels.ifft(kspace), np.fft.ifft2(kspace, norm="ortho"), 1e-6)
    assert_close(kernels.fft(kspace.copy(), overwrite=True), np.fft.fft2(kspace, norm="ortho"), 1e-6)


@pytest.mark.parametrize("grid", [(1, 8), (35, 24), (18, 48)])
def test_the_compiled_half_steps_agree_with_the_array_api(grid):
    images, factors = noise((1, 2, 3, *grid)), noise((3, 3, *grid), 1).real
    fast, plain = images.conj(), images.conj()
    kernels.half_step_operator(factors)(fast, images)
    half_steps.half_step_operator(factors)(plain, images)
    assert_close(fast, plain, 1e-5)


@pytest.mark.parametrize("channels", [(1, 1), (3, 1), (1, 2), (3, 2)])
def test_the_compiled_updates_agree_with_the_array_api(channels):
    factor, length = np.abs(noise((2, *channels, 5, 8))), np.float32([0.5, -2]).reshape(2, 1, 1, 1, 1)

    def updated(module):
        a, b, c = (noise((2, 3, 2, 5, 8), seed) for seed in (1, 2, 3))
        sums = module.add_weighted(a, factor, b), module.descend(b, (length, 2 * ONE), c, factor)
        module.turn(c, (length, 3 * ONE), a, (1 + length, length), factor, b)
        return a, b, c, *sums, *module.begin(a, b, factor, 2 * factor)

    for fast, plain in zip(updated(kernels), updated(vectors), strict=True):
        assert_close(fast, plain, 1e-5)


def test_the_local_inverse_inverts_the_windowed_covariance():
    products = pixelwise.products(noise((1, 2, 1, 8, 8)), SCALES, ChannelAxis.COIL)
    covariance = np.einsum("y,x,yxij->ij", pixelwise.WINDOW, pixelwise.WINDOW, unpack(products)[0, 1:6, 2:7])
    assert_close(
        unpack(kernels.local_inverse(products, ONE / 4, 1.0))[0, 3, 4] @ (np.eye(4) + 4 * covariance), np.eye(4)
    )


def test_kernels_do_not_change_the_result():
    kspace = np.stack([phantom_kspace((32, 24), 2, lesion=level) for level in (0.5, 1, 1.5)], axis=1)
    mask = kt_lines(3, 32, 2)
    assert_close(complete(kspace, mask), complete(kspace, mask, cpu_kernels=False))


def test_least_squares_reaches_the_direct_solution():
    samples, mask = noise((1, 1, 1, 4, 4)), np.float32(np.arange(16).reshape(1, 4, 4) % 3 == 0)
    weights = np.linspace(0.5, 2, 16, dtype=np.float32)
    penalty = Penalty(lambda images: weights.reshape(4, 4) * images, weights.mean() * ONE, 3 * ONE)
    dft = np.kron(*[np.fft.fft(np.eye(4), norm="ortho")] * 2)
    normal = dft @ np.diag(weights) @ dft.conj().T + np.diag(3 * mask.ravel())
    result = least_squares(0 * samples, CartesianSampling(samples, mask), penalty, 40, lambda: None).estimate
    assert_close(result.ravel(), np.linalg.solve(normal, (3 * mask * samples).ravel()))


def test_levels_put_the_peak_first_and_the_last_holds_everything():
    kspace, rebuilt = noise((101, 70)), np.zeros((101, 70), np.complex64)
    for level in pyramid(kspace.shape, (30, 41), 3):
        assert level.crop(kspace)[0, 0] == kspace[30, 41]
        level.paste(level.crop(kspace), rebuilt)
    np.testing.assert_array_equal(rebuilt, kspace)


def test_kernels_load_where_no_cache_can_be_written():
    script = (
        "import numba.core.caching as caching; caching.CacheImpl._locator_classes = []\n"
        "from aloha_mri.solver.irls.kernels import cpu as kernels; import numpy as np\n"
        "result = kernels.local_inverse(np.ones((1, 5, 1, 1, 8), 'f4'), np.ones(1, 'f4'), 1.0)\n"
        "assert np.allclose(result, 0.5) and kernels.learning._invert.stats.cache_path is None"
    )
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ)


def test_an_edit_of_a_helper_reaches_a_cached_kernel(tmp_path):
    """Numba by itself looks only at the file that a kernel is written in."""
    package = shutil.copytree(
        Path(kernels.__file__).resolve().parents[4], tmp_path / "aloha_mri", ignore=shutil.ignore_patterns("*.nb?")
    )
    script = (
        "from aloha_mri.solver.irls.kernels import cpu as kernels; import numpy as np\n"
        "ones = np.ones((1, 1, 1, 1, 8), 'c8'); kernels.add_weighted(ones, 3 * ones.real, ones.copy())\n"
        "print(ones.real.max(), sum(kernels.updates._add_weighted.stats.cache_hits.values()))"
    )

    def result_and_hits():
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-P", "-c", script], env=environment, text=True).split()

    assert [result_and_hits(), result_and_hits()] == [["4.0", "0"], ["4.0", "1"]]
    lanes = package / "solver/irls/kernels/cpu/lanes.py"
    lanes.write_text(lanes.read_text().replace('"fmul"', '"fadd"'))
    assert result_and_hits() == ["5.0", "0"]


def test_planning_loads_no_compiler_and_no_gpu_library():
    script = (
        "import sys, numpy as np; from aloha_mri.solver import Options, plan, device\n"
        "list(plan(np.ones((2, 8, 8), 'c8'), np.eye(8, dtype=bool), Options()).jobs())\n"
        "assert not {'numba', 'cupy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
