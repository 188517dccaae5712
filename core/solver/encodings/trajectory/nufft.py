"""The non-uniform Fourier transform and its adjoint: FINUFFT's on the host, and cuFINUFFT's on a GPU.

Images are uncentred, with their middle at index 0. Positions are (kx, ky) in cycles a field of view, on the host.
Both are scaled as an orthonormal DFT is.
"""

from math import prod, sqrt
from typing import Any

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, cufinufft, on_cuda, to_device_of, to_host, zeros

TOLERANCE = 1e-6  # in double precision: single cannot hold the phase across a large image
# One thread adds the samples up in one order, so every run gives the same bits.
_ON_HOST = {"nthreads": 1, "modeord": 1, "upsampfac": 1.25}


def to_samples(images: Tensor, positions: Array) -> Tensor:
    """From (channel, y, x) to (channel, sample)."""
    if not len(positions):
        return zeros((images.shape[0], 0), images)
    library, options, given = _library_for(images)
    samples = library.nufft2d2(*_radians(positions, images.shape[1:], given), given, eps=TOLERANCE, **options)
    return _beside(samples, images) * (1 / sqrt(prod(images.shape[1:])))


def to_images(samples: Tensor, positions: Array, shape: tuple[int, int]) -> Tensor:
    """The adjoint: from (channel, sample) to (channel, y, x)."""
    if not len(positions):
        return zeros((samples.shape[0], *shape), samples)
    library, options, given = _library_for(samples)
    images = library.nufft2d1(*_radians(positions, shape, given), given, shape, eps=TOLERANCE, **options)
    return _beside(images, samples) * (1 / sqrt(prod(shape)))


def _library_for(array: Tensor) -> tuple[Any, dict[str, Any], Tensor]:
    """The library, its options, and the array as it wants it."""
    if on_cuda(array) and (library := cufinufft()):  # without it, the few transforms may as well go home
        return library, {"modeord": 1}, array.astype(np.complex128, order="C")
    import finufft

    return finufft, _ON_HOST, np.ascontiguousarray(to_host(array), np.complex128)


def _radians(positions: Array, shape: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    """(ky, kx) for each pixel of distance."""
    y, x = (to_device_of(positions[:, axis] * (2 * np.pi / n), like) for axis, n in zip((1, 0), shape, strict=True))
    return y, x


def _beside(result: Tensor, like: Tensor) -> Tensor:
    return result.astype(np.complex64) if on_cuda(result) else constant(result, like)
