"""The reweighted norm of a Hankel matrix, as one small matrix at each pixel.

With circular boundaries, the Gram matrix G of the lifted k-space holds the channels' correlations at the lags
that a filter spans: the lowest frequencies of their images' products. A grid of one point for each lag carries
these exactly. The weight (I + G / epsilon)^-2 goes back by the same way, and is a smooth field of matrices.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, eigenvalues, inverse_squared, namespace, product, table
from aloha_mri.solver.irls.pixelwise import pack, unpack
from aloha_mri.solver.irls.pyramid import LANES


def filter_taps(size: tuple[int, int]) -> Array:
    """(tap, 2): offsets from the filter's middle. The corners add much to the cost and little else, so they go."""
    offsets = np.indices(size).reshape(2, -1).T - (np.array(size) - 1) / 2
    taps: Array = offsets[np.sum((2 * offsets / size) ** 2, axis=1) <= 1]
    return taps


def _phases(size: tuple[int, int], shift: Array | float = 0.0) -> Array:
    """(point, tap): of each tap at the points of the coarse grid, which may be shifted by a share of the image."""
    coarse = 2 * size[0] - 1, 2 * size[1] - 1
    return 2 * np.pi * (np.indices(coarse).reshape(2, -1).T / coarse + shift) @ filter_taps(size).T


def hartley_waves(size: tuple[int, int]) -> Array:
    """Real channels have a real Gram matrix in this basis, which is four times cheaper to invert."""
    phases = _phases(size)
    return np.cos(phases) + np.sin(phases)


def _reference_waves(size: tuple[int, int], grid: tuple[int, int]) -> Array:
    """A band's pixel lies between four of the image's, which reference data must allow for."""
    return np.exp(1j * _phases(size, 0.5 / np.array(grid)))


class Lifting:
    """The tables that join one filter size to one image grid."""

    def __init__(self, size: tuple[int, int], grid: tuple[int, int], like: Tensor) -> None:
        self.size, self._grid = size, grid
        self.coarse = 2 * size[0] - 1, 2 * size[1] - 1
        self._to_y, self._to_x = (table(interpolation, *ns, like=like) for ns in zip(grid, self.coarse, strict=True))
        self._waves = table(hartley_waves, size, like=like)

    def filters(self, products: Tensor, epsilon: Tensor, weight: float, conjugates: float) -> Tensor:
        """From packed products, the matrices whose quadratic form is the reweighted norm, on the coarse grid.

        They are (batch, coarse y, coarse x, channel, channel), which determines them everywhere.

        `conjugates`, from 0 to 1, scales the correlations between channels and their conjugate-symmetric copies.
        """
        covariance = self._gather(products) / epsilon
        covariance = conjugates * covariance + (1 - conjugates) * _without_phase(covariance)
        weights = inverse_squared(self._gram(covariance))
        return weight * self._at_points(weights, self._waves)

    def reference_filters(self, block: Tensor, epsilon: float, weight: float) -> Tensor:
        """The same from a (batch, coil, ky, kx) block of reference data, of which only whole patches count.

        Its contrast, and so its phase, may differ from the scan's: it gets no conjugate coils.
        """
        xp = namespace(block)
        batch, coils, ny, nx = block.shape
        height, width = ny - self.size[0] + 1, nx - self.size[1] + 1
        corners = (filter_taps(self.size) + (np.array(self.size) - 1) / 2).round().astype(int).tolist()
        shifted = xp.stack([block[..., y : y + height, x : x + width] for y, x in corners], axis=2)
        patches = xp.reshape(shifted, (batch, coils * len(corners), height * width))  # (batch, coil * tap, patch)
        gram = patches @ xp.conj(patches).mT
        energy = xp.mean(xp.real(xp.linalg.diagonal(gram)), axis=-1)[:, None, None]
        # The block's noise is not known, but most eigenvalues of a Gram matrix of low rank show it.
        noise = xp.abs(eigenvalues(gram)[:, gram.shape[-1] // 4, None, None])
        weights = inverse_squared(gram / (epsilon * energy + 0.7 * noise + 1e-20))
        matrices = self._at_points(weights, table(_reference_waves, self.size, self._grid, like=block))
        real, imaginary = xp.real(matrices), xp.imag(matrices)
        # (batch, coarse y, coarse x, coil, part, coil, part): each complex entry as a real 2 x 2 block
        parts = xp.stack((xp.stack((real, -imaginary), axis=-1), xp.stack((imaginary, real), axis=-1)), axis=-3)
        return weight * xp.reshape(parts, (*real.shape[:3], 2 * coils, 2 * coils))

    def _gather(self, products: Tensor) -> Tensor:
        """Packed products to (batch, coarse y, coarse x, channel, channel), whose sum over points is their mean."""
        xp = namespace(products)
        batch, ny, blocks, pairs, lanes = products.shape
        rows = product(self._to_y.mT, xp.reshape(products, (batch, ny, -1)))  # (batch, coarse y, x * pair)
        to_x = xp.reshape(self._to_x, (blocks, lanes, -1))
        points = xp.sum(xp.reshape(rows, (batch, -1, blocks, pairs, lanes)) @ to_x, axis=2, keepdims=True)
        return unpack(points) / (ny * blocks * lanes)  # the coarse x's stand in for the lanes

    def _gram(self, covariance: Tensor) -> Tensor:
        """From the coarse grid to (batch, channel * tap, channel * tap)."""
        xp, batch, channels = namespace(covariance), covariance.shape[0], covariance.shape[-1]
        points, taps = self._waves.shape
        by_point = xp.reshape(covariance, (batch, points, channels, channels, 1))
        right = by_point * self._waves[:, None, None, :]  # (batch, point, channel, channel, tap)
        right = xp.permute_dims(xp.reshape(right, (batch, points, channels, -1)), (0, 2, 1, 3))
        gram = self._waves.mT @ right  # (batch, channel, tap, channel * tap)
        return xp.reshape(gram, (batch, channels * taps, -1))

    def _at_points(self, weights: Tensor, waves: Tensor) -> Tensor:
        """From (batch, channel * tap, channel * tap) to (batch, coarse y, coarse x, channel, channel)."""
        xp = namespace(weights)
        batch, (points, taps) = weights.shape[0], waves.shape
        channels = weights.shape[-1] // taps
        left = waves @ xp.reshape(weights, (batch, channels, taps, -1))  # (batch, channel, point, channel * tap)
        left = xp.reshape(xp.permute_dims(left, (0, 2, 1, 3)), (batch, points, channels * channels, taps))
        both = left @ xp.conj(waves)[:, :, None]  # (batch, point, channel^2, 1)
        return xp.reshape(both, (batch, *self.coarse, channels, channels)) / taps


learn_filters = Lifting.filters


def spread(filters: Tensor, grid: tuple[int, int]) -> Tensor:
    """From (batch, coarse y, coarse x, channel, channel) to a packed field on the image's grid."""
    xp, batch = namespace(filters), filters.shape[0]
    to_x = xp.reshape(table(interpolation, grid[1], filters.shape[2], like=filters), (-1, LANES, filters.shape[2]))
    rows = pack(filters, lanes=filters.shape[2]) @ to_x.mT  # (batch, coarse y, block, pair, lane)
    to_y = table(interpolation, grid[0], filters.shape[1], like=filters)
    field = product(to_y, xp.reshape(rows, (*rows.shape[:2], -1)))  # (batch, y, block * pair * lane)
    return xp.reshape(field, (batch, -1, *rows.shape[2:]))


def joined(first: Tensor, second: Tensor) -> Tensor:
    """The sum of two sets of filters, on a coarse grid that is fine enough for both."""
    height, width = map(max, first.shape[1:3], second.shape[1:3])
    return _resampled(first, (height, width)) + _resampled(second, (height, width))


def _resampled(filters: Tensor, grid: tuple[int, int]) -> Tensor:
    """(batch, y, x, channel, channel) on a finer grid."""
    xp, (batch, ny, nx, channels, _) = namespace(filters), filters.shape
    if grid[0] != ny:
        filters = table(interpolation, grid[0], ny, like=filters) @ xp.reshape(filters, (batch, ny, -1))
    by_row = xp.reshape(filters, (batch, grid[0], nx, channels * channels))
    return xp.reshape(table(interpolation, grid[1], nx, like=filters) @ by_row, (batch, *grid, channels, channels))


def interpolation(fine: int, coarse: int) -> Array:
    """(fine, coarse): band-limited interpolation between two periodic grids, the coarse one of odd length."""
    distance = np.arange(fine)[:, None] / fine - np.arange(coarse) / coarse
    kernel: Array = np.cos(2 * np.pi * distance[..., None] * (np.arange(coarse) - coarse // 2)).mean(axis=-1)
    return kernel


def _without_phase(covariance: Tensor) -> Tensor:
    """Average with the covariance of i times the images, which leaves what complex channels alone would know."""
    turn = table(_quarter_turn, covariance.shape[-1], like=covariance)
    return (covariance + turn @ covariance @ turn.mT) / 2


def _quarter_turn(channels: int) -> Array:
    return np.kron(np.eye(channels // 2), [[0, -1], [1, 0]])
