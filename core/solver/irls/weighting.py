"""Wavelet weighting, as a gain in k-space followed by the four Haar bands of the image."""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.tuning import Tuning
from aloha_mri.solver.options import Options


def band_scales(options: Options, tuning: Tuning) -> tuple[float, ...]:
    """The weights of the smooth band, the x and y differences, and the diagonal one."""
    if options.weighting == "none":
        return (0.25,) * 4  # a tight frame: every frequency has the weight 1
    smooth = tuning.smooth_band if options.extensions else 0.0
    return smooth / 4, 0.25, 0.25, tuning.diagonal_band / 4


def gain(grid: tuple[int, int], options: Options) -> Array:
    """On each axis, the dyadic Haar wavelet's spectrum over a finite difference's: tan(w/4) / (w/4)."""
    if options.weighting != "haar":
        return np.ones(grid, np.float32)
    y, x = (np.sinc(f / 2) / np.cos(np.pi * f / 2) for f in map(np.fft.fftfreq, grid))
    return np.outer(np.float32(y), np.float32(x))


def band_spectra(grid: tuple[int, int], scales: tuple[float, ...]) -> Array:
    """(band, ky, kx), uncentred"""
    y, x = (np.exp(2j * np.pi * np.fft.fftfreq(n)) for n in grid)
    bands = [np.outer(vertical, horizontal) for vertical in (1 + y, 1 - y) for horizontal in (1 + x, 1 - x)]
    return np.stack([scale * band for scale, band in zip(scales, bands, strict=True)])


def band_responses(grid: tuple[int, int], scales: tuple[float, ...]) -> Array:
    """(band * band, ky * kx): how each entry of a real matrix on the bands acts on each frequency."""
    spectra = band_spectra(grid, scales).reshape(4, -1).astype(np.complex64)
    return np.ascontiguousarray((spectra.conj()[:, None] * spectra).real.reshape(16, -1))
