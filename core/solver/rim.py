"""The noise of a scan that has no noise lines, from the rim of k-space, where it outweighs the signal most.

Any sampling has outermost samples. Whole readouts allow a better choice: the strips of them that miss the object.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace, on_host, to_host
from aloha_mri.solver.memo import by_mask

_OUTERMOST = 0.1  # of the measured samples
_RUN = 16  # samples along a readout, and so the number of strips along x
_OUTER_SHARE, _LEAST_RUNS = 0.25, 8
_MOST_LINES = 256
_MOST_SPREAD = 3.0  # of the noise's principal powers over their median. What is stronger is signal.
_WINDOW = np.hanning(_RUN + 2)[1:-1]
_TO_STRIPS = np.fft.fft(np.diag(_WINDOW / np.linalg.norm(_WINDOW)))


def rim_radius(radius: Array) -> float:
    """From where on the samples at these distances from the centre are the outermost."""
    return float(np.quantile(radius, 1 - _OUTERMOST))


def outermost(samples: Tensor, radius: Array) -> Tensor:
    """Of (coil, sample)."""
    return namespace(samples).take(samples, constant(np.flatnonzero(radius >= rim_radius(radius)), samples), axis=1)


def noise_level(covariance: Array) -> float:
    """Of a complex sample. Signal fills the strong combinations of coils first, and the weakest may be a dead coil."""
    levels = np.linalg.eigvalsh(covariance)
    return float(np.sqrt(max(levels[len(levels) // 4], 0)))


def quiet_covariance(kspace: Tensor, mask: Array, runs: int = 96) -> Array | None:
    """(coil, coil) of (coil, slab, ky, kx), where it holds least signal. None if readouts are broken or short."""
    places = _outer_runs(mask, runs)
    if places is None:
        return None
    samples = _taken(kspace, places)  # (coil, run, sample)
    samples = samples[:, np.all(np.any(samples, axis=0), axis=1)]  # some scans are padded with zeros
    coils, count, _ = samples.shape
    if count < _LEAST_RUNS:
        return None
    strips = (samples.reshape(-1, _RUN) @ _TO_STRIPS).reshape(samples.shape)  # (coil, run, x)
    energy = np.sum(strips.real**2 + strips.imag**2, axis=(0, 1))
    by_chance = 1 + 6 / np.sqrt(count * min(coils, 4))
    quiet = strips[..., energy <= by_chance * energy.min()].reshape(coils, -1)
    return np.asarray(quiet @ quiet.conj().T / quiet.shape[1])


def without_signal(covariance: Array) -> Array:
    """The signal that is left in a quiet covariance has few directions among the coils."""
    levels, directions = np.linalg.eigh(covariance)
    levels = np.clip(levels, 0, max(_MOST_SPREAD * levels[(len(levels) - 1) // 2 + (len(levels) == 2)], 0))
    return np.asarray((directions * levels) @ directions.conj().T)


@by_mask
def _outer_runs(mask: Array, most: int) -> tuple[Array, ...] | None:
    """The slab, ky and kx of (run, sample) measured places that are far from the centre."""
    ny, nx = mask.shape[1:]
    lines = np.argwhere(mask[..., nx // 2])
    if nx < _RUN or not len(lines):
        return None
    lines = lines[:: -(-len(lines) // _MOST_LINES)]
    starts = np.unique(np.linspace(0, nx - _RUN, 2 * nx // _RUN - 1).astype(int))
    radius = (lines[:, 1:] / ny - 0.5) ** 2 + ((starts + _RUN / 2) / nx - 0.5) ** 2  # (line, start)
    farthest = np.argsort(-radius, axis=None, kind="stable")[: int(_OUTER_SHARE * radius.size)]
    line, start = np.unravel_index(farthest, radius.shape)
    places = lines[line, :1], lines[line, 1:], starts[start, None] + np.arange(_RUN)
    whole = np.flatnonzero(mask[places].all(axis=1))[:most]
    return tuple(index[whole] for index in places) if len(whole) else None


def _taken(kspace: Tensor, places: tuple[Array, ...]) -> Array:
    if on_host(kspace):  # it may be a view, which reshaping would copy
        return np.asarray(kspace[:, *places], complex)
    xp, flat = namespace(kspace), np.ravel_multi_index(places, kspace.shape[1:])
    taken = xp.take(xp.reshape(kspace, (kspace.shape[0], -1)), constant(flat.ravel(), kspace), axis=1)
    return to_host(taken).astype(complex).reshape(-1, *flat.shape)
