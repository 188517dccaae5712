"""The expected error of completed k-space, from the power of its samples alone.

A best estimate holds only what the data determine, so it is weaker than the truth by what it could not find. The
measured neighbours of a missing sample show how strong it should be. The error then has three parts: the noise that the
sample would have had, the amplitude that it falls short by, and a share of what was filled in far from any measurement.

K-space is (coil, slab, ky, kx), where a slab is a frame or a partition. One map of its power comes to the host.
"""

from collections.abc import Callable, Iterator

import numpy as np

from aloha_mri.data.finding import CHOICE, Rule
from aloha_mri.filters import running_mean
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, each, namespace, to_host
from aloha_mri.solver.lattice import Lattice, find_lattice
from aloha_mri.solver.quality.error import HIGH_ERROR, ErrorEstimate
from aloha_mri.solver.quality.folding import coil_contrast
from aloha_mri.solver.quality.neighbours import Neighbours, measured_neighbours
from aloha_mri.solver.rim import quiet_covariance, without_signal
from aloha_mri.solver.sampling import regular_factor
from aloha_mri.solver.survey import SampleSurvey, has_whole_readouts

BLIND_COILS = Rule(
    "blind-coils",
    CHOICE,
    "the coils look alike along an axis that regular sampling folds, so the error is estimated as for one coil, and"
    " held to a stricter limit",
    contrast=0.03,  # between the coils' views; head arrays have 0.3 and more
)
MANY_FOLDS = Rule(
    "many-folds",
    CHOICE,
    "regular undersampling by {value:.1f} leaves its error as sharp copies of the anatomy, so that is held to a"
    " stricter limit",
    factor=4.5,
    sampled=0.5,  # of k-space: a mask that holds more is not looked at
)

# Fitted on brains, phantoms and series, under regular and random masks. The shares are of a sample's power.
_SHORTFALL_WEIGHT = 1.2  # for one coil
_FILLED_SHARE = 0.001
_FAR_SHARE, _NEAR, _FAR = 0.04, 1.6, 5.0  # for each step from near to far from a measured sample
_SERIES_SHORTFALL_WEIGHT, _SERIES_FILLED_SHARE = 5.2, 0.025
_MOST_COILS = 8  # more help no further

_LEAST_OF_SURVEY, _MOST_OF_SURVEY = 0.7, 2.0  # the noise in the quiet parts, beside that which the survey found
_SMOOTHING = 3  # samples along the readout
_PART_SAMPLES = 1 << 18  # that are handled at a time, so that a volume is never copied


def estimate_errors(
    filled: Tensor, mask: Array, centre: tuple[int, int], survey: SampleSurvey, volume: bool
) -> list[ErrorEstimate]:
    """One for each frame; a volume is one. `centre` is on (ky, kx), or a volume's (kz, ky)."""
    frames, coils = 1 if volume else len(mask), min(filled.shape[0], _MOST_COILS)
    power = _power(filled, survey.scale)
    noise = _noise_power(filled, mask, survey)
    missing = np.count_nonzero(~mask.reshape(frames, -1), axis=1)
    energy = power.reshape(frames, -1).sum(axis=1, dtype=np.float64) + 1e-30

    if frames > 1 and (mask != mask[0]).any():
        errors = _series_errors(power, _changing_power(filled, survey.scale), mask, noise, coils)
        usual = np.median((errors / energy)[missing > 0] / missing[missing > 0])  # one frame's own scatters too much
        unexplained, limit = usual * missing * energy, HIGH_ERROR.series_limit
    else:
        plane = mask[..., 0] if volume else mask[0]
        blind = _are_coils_blind(filled, power, find_lattice(plane, centre), volume)
        unexplained = _own_errors(power, mask, noise, 1 if blind else coils, volume)
        folds = regular_factor(plane, centre) if mask.mean() < MANY_FOLDS.sampled else None
        is_strict = blind or (folds and MANY_FOLDS.above(folds, MANY_FOLDS.factor))
        limit = HIGH_ERROR.folding_limit if is_strict else HIGH_ERROR.limit

    errors = noise * missing + unexplained
    full = energy + errors
    return [
        ErrorEstimate(float(total), float(of_noise), limit)
        for total, of_noise in zip(errors / full, noise * missing / full, strict=True)
    ]


def _are_coils_blind(filled: Tensor, power: Array, lattice: Lattice | None, volume: bool) -> bool:
    if lattice is None:
        return False
    slab, *peak = map(int, np.unravel_index(power.argmax(), power.shape))
    strongest = (filled, (slab, *peak)) if volume else (filled[:, slab, ...], tuple(peak))
    return bool(BLIND_COILS.below(coil_contrast(*strongest, lattice), BLIND_COILS.contrast))


def _own_errors(power: Array, mask: Array, noise: float, coils: int, volume: bool) -> Array:
    """Of each frame, beyond the noise, where frames do not help each other."""

    def error(own: Array, before: Array, after: Array, around: Neighbours) -> Array:
        expected = before * np.exp(around.along[:, None] * np.log(after / before))
        far = np.clip(around.distance[:, None], _NEAR, _FAR) - _NEAR
        short = _SHORTFALL_WEIGHT / coils**0.5 * _shortfall(own, expected, noise)
        return np.asarray(short + _FILLED_SHARE * own + _FAR_SHARE * far * expected)

    return _summed(error, power, mask, volume)


def _series_errors(power: Array, changing: Array, mask: Array, noise: float, coils: int) -> Array:
    """Frames that are sampled differently lend each other what stays the same, so their error lies in what changes."""

    def error(own: Array, before: Array, after: Array, _: Neighbours) -> Array:
        return _SERIES_SHORTFALL_WEIGHT * _shortfall(own, np.minimum(before, after), noise)

    filled = np.sum(power, axis=(1, 2), where=~mask, dtype=np.float64)
    return np.asarray(_summed(error, changing, mask, False) + _SERIES_FILLED_SHARE / coils * filled)


def _shortfall(own: Array, expected: Array, noise: float) -> Array:
    """The squared amplitude that filled samples lack. They are not meant to hold the noise."""
    return np.asarray(np.maximum(np.sqrt(np.maximum(expected - noise, 0)) - np.sqrt(own), 0) ** 2)


def _summed(
    error: Callable[[Array, Array, Array, Neighbours], Array], power: Array, mask: Array, volume: bool
) -> Array:
    """Over each frame's missing samples. `error` takes (cell, sample) powers: their own, and their neighbours'."""
    cells = mask
    if has_whole_readouts(mask):  # a cell is then a line
        cells, power = mask[..., :1], running_mean(power, _SMOOTHING)
    rows, missing = power.reshape(cells.size, -1), np.flatnonzero(~cells)
    neighbours, errors = measured_neighbours(cells, volume), np.empty(len(missing))
    for part in _parts(len(missing), rows.shape[1]):
        around = neighbours[part]
        own, before, after = (np.maximum(rows[at], 1e-30) for at in (missing[part], around.before, around.after))
        errors[part] = error(own, before, after, around).sum(axis=1)
    frames = 1 if volume else len(mask)
    return np.bincount(missing // (cells.size // frames), errors, frames)


def _noise_power(filled: Tensor, mask: Array, survey: SampleSurvey) -> float:
    """Of a sample in all coils, in the survey's unit."""
    surveyed, covariance = survey.noise**2 * len(survey.covariance), quiet_covariance(filled, mask)
    if covariance is None:
        return surveyed
    quiet = float(np.trace(without_signal(covariance / survey.scale**2)).real)
    # A receiver's filter makes the edge of the field of view too quiet. Many coils show the noise everywhere.
    least = _LEAST_OF_SURVEY * surveyed * (len(covariance) > _MOST_COILS)
    return float(np.clip(quiet, least, _MOST_OF_SURVEY * surveyed))


def _power(kspace: Tensor, scale: float) -> Array:
    """(slab, ky, kx), of all coils."""
    xp = namespace(kspace)

    def of_part(slabs: slice) -> Tensor:
        sizes = xp.abs(kspace[:, slabs, ...])
        sizes *= 1 / scale
        sizes *= sizes
        return xp.sum(sizes, axis=0)

    parts = _parts(kspace.shape[1], kspace.shape[0] * kspace.shape[2] * kspace.shape[3])
    return to_host(xp.concat(each(of_part, list(parts), kspace)))


def _changing_power(series: Tensor, scale: float) -> Array:
    """The same of each frame's difference from the mean one."""
    xp = namespace(series)
    return to_host(sum((xp.abs(coil - xp.mean(coil, axis=0)) * (1 / scale)) ** 2 for coil in xp.unstack(series)))


def _parts(count: int, samples_each: int) -> Iterator[slice]:
    step = max(1, _PART_SAMPLES // samples_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
