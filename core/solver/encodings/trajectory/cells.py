"""Which cells of a grid a trajectory visits. Positions are (sample, kx and ky) in grid steps, readout after readout."""

import math

import numpy as np

from aloha_mri.fourier import Array

_WIDEST_STEP = 1.1  # between samples of a readout that leaves no gap along itself
_PER_CELL = 4  # points that are drawn


def visited(positions: Array, shape: tuple[int, int], zoom: tuple[float, float] = (1, 1)) -> Array:
    """A (ky, kx) mask of that shape, which has `zoom` cells to a step along (kx, ky)."""
    mask, steps = np.zeros(shape, bool), np.diff(positions, axis=0, append=positions[-1:])
    steps[np.abs(steps).max(axis=1, initial=0) > _WIDEST_STEP] = 0
    middle = np.array(shape[::-1]) // 2 + 0.5 + 1e-3  # so that half steps all round the same way
    for share in np.linspace(0, 1, math.ceil(_PER_CELL * max(zoom)), endpoint=False):
        x, y = np.floor((positions + share * steps) * zoom + middle).astype(int).T
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        mask[y[inside], x[inside]] = True
    return mask


def visited_share(mask: Array, within: float = 1.0) -> float:
    """Of the cells of a (..., ky, kx) mask that lie in the ellipse which it reaches, shrunk by `within`."""
    y, x = ((np.arange(size) - size // 2) / (size / 2) for size in mask.shape[-2:])
    radius = np.hypot(y[:, None], x)
    reached = radius[mask.reshape(-1, *radius.shape).any(axis=0)]
    return float(mask[..., radius <= within * min(reached.max(initial=0), 1)].mean())
