"""From samples that were taken on the gradient's ramps to an even grid. Positions are in steps of that grid."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aloha_mri.errors import InputError
from aloha_mri.fourier import Array, resize, to_kspace
from aloha_mri.mrd.epi import Trapezoid

_RIDGE = 1e-4  # of a pixel's own weight
_MOST_NOISE_GAIN = 3.0  # beyond it, the samples do not determine the image's edges
_ROUNDING_US = 10  # by which a header's times may miss


class Regridding(NamedTuple):
    matrix: Array  # (sample, kx)
    noise_gain: float  # of the variance, inside the image
    share: float  # of the image's width that it holds


@lru_cache(16)
def positions_on(trapezoid: Trapezoid, samples: int, dwell: float, size: int) -> Array:
    """Of a forward readout: the gradient's area, zero at its middle, with the samples spanning `size` steps."""
    up, flat, down, delay, _ = trapezoid
    total, window = up + flat + down, samples * dwell
    delay = (total - window) / 2 if delay is None else delay
    if not (dwell > 0 and -_ROUNDING_US <= delay <= total - window + _ROUNDING_US):
        raise InputError(
            f"{samples} samples of {dwell:g} us do not fit on the header's readout gradient of {total:g} us; "
            "correct its trajectoryDescription"
        )

    def area(time: Array) -> Array:
        rising, falling = np.clip(time, 0, up), np.clip(time - up - flat, 0, down)
        return np.asarray(rising**2 / (2 * up) + np.clip(time - up, 0, flat) + falling - falling**2 / (2 * down))

    first, last, whole = area(np.array([delay, delay + window, total]))
    return np.asarray((area(delay + (np.arange(samples) + 0.5) * dwell) - whole / 2) * size / (last - first))


def regridding(positions: Array, size: int, image_pixels: int, offset: float = 0.0) -> Regridding:
    """The least-squares fit of the pixels that the widest gap between samples resolves.

    `offset` is the image's distance from the isocentre along the readout, in the grid's fields of view. A scanner
    follows it with one frequency, which is right only while the gradient is flat.
    """
    steps = np.diff(positions)
    fastest = steps[np.argmax(np.abs(steps))]
    resolved = max(1, min(int(size / abs(fastest) + 1e-6), len(positions)))
    for pixels in (max(image_pixels, resolved), resolved):
        to_pixels, shown = _fit(positions / size, pixels) * np.sqrt(size), min(pixels, image_pixels)
        noise_gain = float(np.sum(np.abs(resize(to_pixels, (shown,))) ** 2) / shown)
        if noise_gain < _MOST_NOISE_GAIN:
            break

    middle = len(positions) // 2
    straight = positions[middle] + fastest * (np.arange(len(positions)) - middle)
    to_pixels *= np.exp(-2j * np.pi * offset * (positions - straight))[:, None]
    matrix = to_kspace(resize(to_pixels, (size,)), (-1,)).astype(np.complex64)
    return Regridding(matrix, noise_gain, shown / image_pixels)


def _fit(frequencies: Array, pixels: int) -> Array:
    """(sample, x), for samples at so many cycles a pixel."""
    encoding = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(pixels) - pixels // 2))
    normal = encoding.conj().T @ encoding
    return np.asarray(np.linalg.solve(normal + _RIDGE * normal[0, 0] * np.eye(pixels), encoding.conj().T).T)
