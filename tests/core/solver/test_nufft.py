"""The operators of non-Cartesian samples, against plain sums of exponentials."""

import numpy as np
import pytest

from aloha_mri.solver.encodings.trajectory.density import density_weights
from aloha_mri.solver.encodings.trajectory.nufft import to_images, to_samples
from aloha_mri.solver.encodings.trajectory.plane import Plane
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples
from aloha_mri.solver.irls.least_squares import Penalty
from aloha_mri.solver.irls.toeplitz import RIDGE, Toeplitz

SHAPES = [(12, 16), (11, 8)]


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def scattered(rng, count, shape):
    return rng.uniform(-0.5, 0.5, (count, 2)) * shape[::-1]


def exponentials(positions, shape):
    """(sample, pixel) of an uncentred image."""
    y, x = (np.fft.fftfreq(n) for n in shape)
    phase = positions[:, 1, None, None] * y[:, None] + positions[:, 0, None, None] * x
    return np.exp(-2j * np.pi * phase).reshape(len(positions), -1) / np.sqrt(shape[0] * shape[1])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_transform_is_the_sum_of_exponentials_and_has_its_adjoint(shape):
    rng = np.random.default_rng(0)
    positions, images, samples = scattered(rng, 90, shape), noise(rng, 2, *shape), noise(rng, 2, 90)
    forward, back = to_samples(images, positions), to_images(samples, positions, shape)
    np.testing.assert_allclose(forward, images.reshape(2, -1) @ exponentials(positions, shape).T, atol=1e-4)
    assert np.vdot(samples, forward) == pytest.approx(np.vdot(back, images), rel=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_data_term_is_the_weighted_misfit_of_that_sum(shape):
    rng = np.random.default_rng(1)
    positions, samples, weights = scattered(rng, 150, shape), noise(rng, 2, 150), rng.uniform(0.1, 1, 150)
    dft = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in shape))
    forward = exponentials(positions, shape) @ dft.conj().T  # from k-space to the samples
    normal = forward.conj().T @ (weights[:, None] * forward)
    one = np.ones((1,) * 5, np.float32)
    equations = Toeplitz.of([WeightedSamples(samples, positions, weights)], shape).equations(
        Penalty(np.zeros_like, 0 * one, one)
    )

    kspace = noise(rng, 1, 2, 1, *shape)
    flat = kspace.reshape(2, -1)
    expected = flat @ normal.T + RIDGE * flat - (weights * samples) @ forward.conj()
    np.testing.assert_allclose(equations.gradient(kspace)[0].reshape(2, -1), expected, atol=1e-4)
    np.testing.assert_allclose(equations.coverage.ravel(), normal.diagonal().real, atol=1e-4)


def test_gridding_a_full_grid_returns_it():
    kspace = noise(np.random.default_rng(2), 2, 12, 16)
    ky, kx = np.mgrid[-6:6, -8:8]
    data = Plane(kspace.reshape(2, -1), np.stack([kx.ravel(), ky.ravel()], axis=1), np.zeros(192, int))
    np.testing.assert_allclose(data.gridded((12, 16))[:, 0], kspace, atol=1e-4)


def test_the_weights_of_dense_spokes_are_their_share_of_the_area():
    radius, angles = np.arange(-64, 64) / 2, np.pi * np.arange(200) / 200
    positions = np.stack([np.outer(np.cos(angles), radius), np.outer(np.sin(angles), radius)], axis=-1)
    weights = density_weights(positions.reshape(-1, 2)).reshape(200, -1).mean(axis=0)
    inside = (np.abs(radius) > 2) & (np.abs(radius) < 30)
    np.testing.assert_allclose(weights[inside], np.pi * np.abs(radius[inside]) / 200 / 2, rtol=0.05)
