"""How densely a trajectory covers k-space. Positions are (sample, 2) of (kx, ky), in grid steps."""

import numpy as np

from aloha_mri.fourier import Array

_FINE = 2  # points for each grid step
_ROUNDS = 12


def density_weights(positions: Array) -> Array:
    """The share of a grid cell that each sample stands for, and 1 for a sample that is alone.

    Pipe and Menon's iteration: the weighted samples, blurred over one cell, come to 1 at every sample.
    """
    if not len(positions):
        return np.zeros(0)
    spread, shape = _bilinear(positions)
    weights = np.ones(len(positions))
    for _ in range(_ROUNDS):
        weights /= spread @ _blurred((spread.T @ weights).reshape(shape)).ravel()
    return np.minimum(weights, 1)


def _bilinear(positions: Array) -> tuple[Array, tuple[int, int]]:
    """The sparse (sample, point) matrix onto a fine grid with an empty border, and that grid's shape."""
    import scipy.sparse

    fine = _FINE * positions
    below = np.floor(fine)
    (fx, fy), (x, y) = (fine - below).T, (below - below.min(axis=0) + 1).astype(np.int32).T
    height, width = int(y.max()) + 3, int(x.max()) + 3
    points = (y * width + x)[:, None] + np.array([0, 1, width, width + 1], np.int32)
    shares = np.stack([(1 - fy) * (1 - fx), (1 - fy) * fx, fy * (1 - fx), fy * fx], axis=1)
    rows = np.arange(0, points.size + 1, 4, dtype=np.int32)
    return scipy.sparse.csr_array((shares.ravel(), points.ravel(), rows), (len(x), height * width)), (height, width)


def _blurred(grid: Array) -> Array:
    """With a triangle that falls from 1 to 0 over one grid step, so that a Cartesian sample has the weight 1."""
    grid[1:-1] += (grid[:-2] + grid[2:]) / 2
    grid[:, 1:-1] += (grid[:, :-2] + grid[:, 2:]) / 2
    return grid
