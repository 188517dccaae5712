"""RF spikes: the candidates that their neighbours do not predict, and what those predict instead."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from aloha_mri.corrections.places import name_line
from aloha_mri.corrections.spikes.candidates import SPIKE, find_candidates
from aloha_mri.data.finding import CHOICE, VETO, Rule
from aloha_mri.fourier import Array, power_profile
from aloha_mri.solver.backend import by_spans

IS_PREDICTED = Rule(
    "spike-is-predicted",
    VETO,
    "{place} is no spike: its neighbours predict it, as they do a peak whose twin was not measured",
    miss=0.58,  # of its amplitude
)
SPIKE_COSTS_LINE = Rule(
    "spike-costs-line",
    CHOICE,
    "taking {place} as not measured, since its spike cannot be predicted",
    samples=6,  # in a row
    spikes=16,  # in a slab
)

_ALONG_THE_LINE = 3  # samples on each side that a spike's are predicted from, beside those of the next lines
_MOST_COILS_A_FIT = 16
_PART_LINES = 64
_PATCHES_A_WEIGHT, _LEAST_PATCHES, _NEAREST_PATCHES = 4, 200, 24


@dataclass(frozen=True)
class Spike:
    slab: int
    line: int
    columns: slice
    prediction: Array | None  # (coil, column); None if the whole line must go
    contrast: float  # its power, or its prediction's miss, over what is usual there


def find_spikes(kspace: Array, mask: Array, volume: bool, both_directions: bool = False) -> list[Spike]:
    """In (coil, slab, ky, kx). With `both_directions`, as in EPI, the next line is no help in predicting a sample."""
    lines, spikes = np.argwhere(mask.any(axis=-1)), []
    if not len(lines):
        return []
    found = find_candidates(_power(kspace, lines), lines, np.array(mask.shape) // 2, volume, both_directions)
    for slab, group in groupby(found, lambda candidate: int(lines[candidate.row, 0])):
        candidates, sound = list(group), mask[slab].copy()
        for candidate in candidates:
            sound[lines[candidate.row, 1], candidate.columns] = False
        for row, columns, _, contrast, plain in candidates:
            line, prediction, surprise = int(lines[row, 1]), None, 0.0
            if len(candidates) <= SPIKE_COSTS_LINE.spikes and columns.stop - columns.start <= SPIKE_COSTS_LINE.samples:
                prediction, surprise = _predicted(kspace[:, slab], sound, line, columns, both_directions)
            place = f"line {name_line(slab, line, volume)} sample {columns.start}"
            if (plain or surprise > SPIKE.plain) and not _is_near(prediction, kspace[:, slab, line, columns], place):
                spikes.append(Spike(slab, line, columns, prediction, contrast if plain else surprise))
    return spikes


def _power(kspace: Array, lines: Array) -> Array:
    """(line, kx), of all coils, in a unit in which its squares fit their type."""
    scale = float(np.abs(kspace[:, *lines[len(lines) // 2]]).max()) or 1.0

    def of_part(span: slice) -> Array:
        return np.asarray(power_profile(kspace[:, *lines[span].T].swapaxes(0, 1)) / scale**2, np.float32)

    return np.asarray(by_spans(of_part, len(lines), kspace, _PART_LINES, axis=0))


def _predicted(
    plane: Array, sound: Array, line: int, columns: slice, both_directions: bool
) -> tuple[Array | None, float]:
    """The samples from their `sound` neighbours, and their squared miss over the greatest of others nearby."""
    targets = [(0, x) for x in range(columns.stop - columns.start)]
    along = [(0, x) for x in (*range(-_ALONG_THE_LINE, 0), *range(len(targets), len(targets) + _ALONG_THE_LINE))]
    margin = len(targets) + _ALONG_THE_LINE
    padded = np.pad(sound, margin)

    def is_sound(y: int, x: int) -> Array:
        """Whether each place has a sound sample at that offset."""
        top, left = margin + y, margin + x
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
        return None, 0.0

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
    surprise = misses[0] / max(misses[1:].max(), 1e-12 * misses[0], 1e-300)
    has_next_lines = any(y for y, _ in sources)  # a line alone cannot tell
    return predicted[0].reshape(len(plane), -1), float(surprise) if has_next_lines else 0.0


def _is_near(prediction: Array | None, samples: Array, place: str) -> bool:
    if prediction is None:
        return False
    miss = np.linalg.norm(prediction - samples) / np.linalg.norm(samples.astype(complex))
    return bool(IS_PREDICTED.below(miss, IS_PREDICTED.miss, place=place))


def _patches(plane: Array, places: Array, offsets: list[tuple[int, int]]) -> Array:
    """(place, coil * offset)"""
    taken = plane[:, *np.moveaxis(places[:, None] + offsets, -1, 0)]
    return np.asarray(taken.swapaxes(0, 1).reshape(len(places), -1), complex)
