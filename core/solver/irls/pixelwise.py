"""The per-pixel algebra, on the array API. `kernels` has the same functions for the CPU and CUDA.

Images are complex, (batch, coil, frame, y, x). Their four non-decimated Haar bands are sums and differences over
2 x 2 pixels, so that one FFT serves every weighting. Real and imaginary parts count as separate channels, which
is the same as adding a conjugate-symmetric virtual coil for each real one.

A field of symmetric matrices is packed as (batch, y, x // LANES, pair, x % LANES), the pairs running through the
lower triangle by rows. The kernels then read it in the order in which it lies in memory.
"""

from collections.abc import Callable
from enum import Enum
from functools import cache
from math import isqrt

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, fft, ifft, namespace, table
from aloha_mri.solver.irls.pyramid import LANES

WINDOW = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)  # along y and along x


class ChannelAxis(Enum):
    """What stands side by side in a matrix. Everything else is stacked, and so shares its filters."""

    COIL = "coil"
    FRAME = "frame"
    BAND = "band"


Penalties = dict[ChannelAxis, Tensor]  # packed

# From (batch, y, x, coil, frame, part, band) to an order that starts with the axis's channels.
_ORDER = {
    ChannelAxis.COIL: (0, 1, 2, 3, 5, 4, 6),
    ChannelAxis.FRAME: (0, 1, 2, 4, 5, 3, 6),
    ChannelAxis.BAND: (0, 1, 2, 6, 3, 4, 5),
}


@cache
def pair_index(size: int) -> Array:
    """(size, size): where each entry of a symmetric matrix is packed."""
    index = np.empty((size, size), np.int64)
    rows, columns = np.tril_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def _entry_places(size: int) -> Array:
    return pair_index(size).ravel()


def _pair_places(size: int) -> Array:
    return np.flatnonzero(np.tri(size))


def channel_count(packed: Tensor) -> int:
    return isqrt(2 * packed.shape[3])


def unpack(packed: Tensor) -> Tensor:
    """To (batch, y, x, channel, channel)."""
    xp, size = namespace(packed), channel_count(packed)
    entries = xp.take(packed.mT, table(_entry_places, size, like=packed), axis=4)  # (batch, y, block, lane, entry)
    return xp.reshape(entries, (*packed.shape[:2], -1, size, size))


def pack(matrices: Tensor, lanes: int = LANES) -> Tensor:
    """From (batch, y, x, channel, channel)."""
    xp, size = namespace(matrices), matrices.shape[-1]
    blocks = xp.reshape(matrices, (*matrices.shape[:2], -1, lanes, size * size))  # (batch, y, block, lane, entry)
    return xp.take(blocks.mT, table(_pair_places, size, like=matrices), axis=3)


def products(images: Tensor, scales: tuple[float, ...], axis: ChannelAxis) -> Tensor:
    """Each pixel's outer product of the channels along `axis`, summed over all that is stacked. Packed."""
    channels = _side_by_side(_analyse(images, scales), axis)
    return pack(channels @ channels.mT)


def local_inverse(packed: Tensor, epsilon: Tensor, weight: float) -> Tensor:
    """weight * (I + C / epsilon)^-1, where C is the products averaged over the WINDOW around each pixel. Packed."""
    xp, covariance = namespace(packed), unpack(packed) / epsilon
    for axis in (1, 2):
        covariance = sum(share * xp.roll(covariance, 2 - tap, axis=axis) for tap, share in enumerate(WINDOW))
    return weight * pack(xp.linalg.inv(covariance + table(np.eye, channel_count(packed), like=packed)))


def penalty_operator(
    penalties: Penalties, scales: tuple[float, ...], shape: tuple[int, ...]
) -> Callable[[Tensor], Tensor]:
    """Images of `shape` to bands, through every penalty's matrices, and back."""
    matrices = {axis: unpack(packed) for axis, packed in penalties.items()}

    def apply(images: Tensor) -> Tensor:
        xp, bands = namespace(images), _analyse(images, scales)
        mixed = 0
        for axis, matrix in matrices.items():
            order = _ORDER[axis]
            product = xp.reshape(matrix @ _side_by_side(bands, axis), tuple(bands.shape[at] for at in order))
            mixed = mixed + xp.permute_dims(product, tuple(order.index(at) for at in range(len(order))))
        return _synthesise(mixed, scales)

    return apply


def through_images(operator: Callable[[Tensor], Tensor], kspace: Tensor) -> Tensor:
    """A `penalty_operator`, on k-space."""
    return fft(operator(ifft(kspace)), overwrite=True)


def _side_by_side(bands: Tensor, axis: ChannelAxis) -> Tensor:
    """From the order of `_analyse` to (batch, y, x, channel, all that is stacked)."""
    xp = namespace(bands)
    ordered = xp.permute_dims(bands, _ORDER[axis])
    size = 4 if axis is ChannelAxis.BAND else 2 * ordered.shape[3]
    return xp.reshape(ordered, (*bands.shape[:3], size, -1))


def _analyse(images: Tensor, scales: tuple[float, ...]) -> Tensor:
    """(batch, y, x, coil, frame, part, band)"""
    xp = namespace(images)
    pixels = xp.permute_dims(images, (0, 3, 4, 1, 2))  # (batch, y, x, coil, frame)
    parts = xp.stack((xp.real(pixels), xp.imag(pixels)), axis=-1)
    below = xp.roll(parts, -1, axis=1)
    bands = []
    for vertical in (parts + below, parts - below):
        right = xp.roll(vertical, -1, axis=2)
        bands += [vertical + right, vertical - right]
    return xp.stack([scale * band for scale, band in zip(scales, bands, strict=True)], axis=-1)


def _synthesise(bands: Tensor, scales: tuple[float, ...]) -> Tensor:
    """The adjoint of `_analyse`, back to (batch, coil, frame, y, x)."""
    xp = namespace(bands)
    a, b, c, d = (scale * bands[..., at] for at, scale in enumerate(scales))
    low, high = a + b + xp.roll(a - b, 1, axis=2), c + d + xp.roll(c - d, 1, axis=2)
    parts = low + high + xp.roll(low - high, 1, axis=1)
    pixels = xp.astype(parts[..., 0], xp.complex64) + 1j * xp.astype(parts[..., 1], xp.complex64)
    return xp.permute_dims(pixels, (0, 3, 4, 1, 2))
