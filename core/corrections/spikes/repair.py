"""RF spikes: the suspects that their neighbours do not predict, and what those predict instead."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from aloha_mri.corrections.spikes.candidates import PLAIN, WIDEST, find_suspects
from aloha_mri.fourier import Array

_MOST_PREDICTED = 16  # in a slab. Beyond that, they cost their lines.
_ALONG_THE_LINE = 3  # samples on each side that a spike's are predicted from, beside those of the next lines
_NEAR_MISS = 0.58  # of their amplitude
_MOST_COILS_A_FIT = 16
_PATCHES_A_WEIGHT, _LEAST_PATCHES, _NEAREST_PATCHES = 4, 200, 24


@dataclass(frozen=True)
class Spike:
    slab: int
    line: int
    columns: slice
    prediction: Array | None  # (coil, column); None if the whole line must go


def find_spikes(kspace: Array, mask: Array, volume: bool, both_directions: bool = False) -> list[Spike]:
    """In (coil, slab, ky, kx). With `both_directions`, as in EPI, the next line is no help in predicting a sample."""
    spikes = []
    for slab, group in groupby(find_suspects(kspace, mask, volume, both_directions), lambda suspect: suspect.slab):
        suspects, sound = list(group), mask[slab].copy()
        for suspect in suspects:
            sound[suspect.line, suspect.columns] = False
        for _, line, columns, plain in suspects:
            prediction, surprising = None, False
            if len(suspects) <= _MOST_PREDICTED and columns.stop - columns.start <= WIDEST:
                prediction, surprising = _predicted(kspace[:, slab], sound, line, columns, both_directions)
            if (plain or surprising) and not _is_near(prediction, kspace[:, slab, line, columns]):
                spikes.append(Spike(slab, line, columns, prediction))
    return spikes


def _predicted(
    plane: Array, sound: Array, line: int, columns: slice, both_directions: bool
) -> tuple[Array | None, bool]:
    """The samples from their `sound` neighbours, and whether they miss that by far more than others nearby do."""
    targets = [(0, x) for x in range(columns.stop - columns.start)]
    along = [(0, x) for x in (*range(-_ALONG_THE_LINE, 0), *range(len(targets), len(targets) + _ALONG_THE_LINE))]
    padded = np.pad(sound, WIDEST + _ALONG_THE_LINE)

    def is_sound(y: int, x: int) -> Array:
        """Whether each place has a sound sample at that offset."""
        top, left = (WIDEST + _ALONG_THE_LINE + offset for offset in (y, x))
        return padded[top : top + sound.shape[0], left : left + sound.shape[1]]

    here, steps = (line, columns.start), (2,) if both_directions else (1, 2)
    next_lines = [next((side * y for y in steps if is_sound(side * y, 0)[here]), 0) for side in (-1, 1)]
    across = [(y, x) for y in next_lines if y for x in range(-1, len(targets) + 1)]
    for offsets in (along + across, along):
        sources = [offset for offset in offsets if is_sound(*offset)[here]]
        places = np.argwhere(np.logical_and.reduce([is_sound(*offset) for offset in sources + targets]))
        if sources and len(places) >= 3 * len(sources) * min(len(plane), _MOST_COILS_A_FIT):
            break
    else:
        return None, False

    unknown = len(sources) * len(plane)
    nearest = places[
        np.argsort(np.hypot(*(places - here).T), kind="stable")[: _PATCHES_A_WEIGHT * unknown + _LEAST_PATCHES]
    ]
    known, wanted = (_patches(plane, np.vstack([here, nearest]), offsets) for offsets in (sources, targets))
    sizes = np.linalg.norm(known, axis=1, keepdims=True) + 1e-300
    rows = known[1:] / sizes[1:]  # every patch counts alike, so the bright ones do not decide
    gram = rows.conj().T @ rows
    gram += 1e-3 * len(rows) / len(gram) * np.eye(len(gram))
    predicted = known[: 1 + _NEAREST_PATCHES] @ np.linalg.solve(gram, rows.conj().T @ (wanted[1:] / sizes[1:]))
    misses = np.sum(np.abs(predicted - wanted[: len(predicted)]) ** 2, axis=1)
    surprising = misses[0] > PLAIN * misses[1:].max() and any(y for y, _ in sources)  # a line alone cannot tell
    return predicted[0].reshape(len(plane), -1), bool(surprising)


def _is_near(prediction: Array | None, samples: Array) -> bool:
    """As that of the object's own peak is, whose twin may not have been measured."""
    if prediction is None:
        return False
    return bool(np.linalg.norm(prediction - samples) < _NEAR_MISS * np.linalg.norm(samples.astype(complex)))


def _patches(plane: Array, places: Array, offsets: list[tuple[int, int]]) -> Array:
    """(place, coil * offset)"""
    taken = plane[:, *np.moveaxis(places[:, None] + offsets, -1, 0)]
    return np.asarray(taken.swapaxes(0, 1).reshape(len(places), -1), complex)
