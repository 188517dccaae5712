"""The expected error of k-space that was completed from a trajectory, ring by ring about its centre.

A ring's samples show how strong it should be. As on the grid, the error is the noise that its gaps would have had, the
amplitude that they fall short by, and a share of what lies in wide gaps. A full scan fills the ellipse that is reached.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, namespace, to_host
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples
from aloha_mri.solver.quality.error import HIGH_ERROR, ErrorEstimate

# Fitted on brains, series and phantoms, under radial and spiral trajectories.
_SHORTFALL_WEIGHT, _GAP_SHARE = 3.0, 0.35
_NOISE_OVER_MISFIT = 1.2
_RING = 2  # grid steps
_LEAST_GAP = 0.2  # of a ring, below which its gaps' power cannot be told
_MOST_COILS = 8  # more help no further


def estimate_error(frame: WeightedSamples, kspace: Tensor, misfit: Tensor, frames: int) -> ErrorEstimate:
    """`kspace` is the frame's centred (coil, ky, kx), and `misfit` what the model left of its (coil, sample)."""
    coils, ny, nx = kspace.shape
    if not len(frame.positions):
        return ErrorEstimate(1.0)
    rings_of_samples = _rings(frame.positions[:, 1] / ny, frame.positions[:, 0] / nx, min(ny, nx))
    y, x = ((np.arange(n) - n // 2) / n for n in (ny, nx))
    rings_of_cells = _rings(y[:, None], x, min(ny, nx))
    count = min(int(rings_of_samples.max(initial=0)) + 1, max(min(ny, nx) // (2 * _RING), 1))

    def summed(rings: Array, values: Array | None = None) -> Array:
        return np.bincount(rings.ravel(), None if values is None else values.ravel(), count)[:count]

    cells, measured = summed(rings_of_cells), summed(rings_of_samples, frame.weights)
    powers, outer = _power(frame.samples), rings_of_samples >= (count - 1) * 3 // 4
    # Far out, what the model cannot explain is mostly noise, of which it has taken up a part.
    noise = min(_NOISE_OVER_MISFIT * _power(misfit)[outer].sum(), powers[outer].sum()) / max(outer.sum(), 1)
    power = summed(rings_of_samples, frame.weights * powers) / np.maximum(measured, 1e-9)
    signal, gaps = np.maximum(power - noise, 0), np.maximum(cells - measured, 0)
    gaps[0] = 0  # so few cells match no area, and these hold most of the energy. `coverage` judges the centre.
    kept = (cells - gaps) * signal + noise * summed(rings_of_samples, frame.weights**2)
    filled = np.maximum(summed(rings_of_cells, _power(kspace)) - kept, 0)

    shortfall = np.maximum(np.sqrt(gaps * signal) - np.sqrt(filled), 0)[gaps > _LEAST_GAP * cells] ** 2
    wide = (gaps / np.maximum(cells, 1)) ** 2 * gaps * signal
    helpers = min(coils * frames**0.25, _MOST_COILS)
    unexplained = _SHORTFALL_WEIGHT * shortfall.sum() + _GAP_SHARE * wide.sum() / helpers**1.5
    unseen, energy = noise * gaps.sum(), float(cells @ power) + 1e-30
    limit = HIGH_ERROR.limit if frames == 1 else HIGH_ERROR.series_limit
    return ErrorEstimate(float(unseen + unexplained) / energy, float(unseen) / energy, limit)


def _rings(y: Array, x: Array, size: int) -> Array:
    """From cycles a pixel."""
    return np.asarray(np.hypot(y, x) * (size / _RING)).astype(int)


def _power(values: Tensor) -> Array:
    """Of all coils."""
    xp = namespace(values)
    return to_host(xp.sum(xp.abs(values) ** 2, axis=0))
