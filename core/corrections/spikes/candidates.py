"""Samples that may be RF spikes, by their power alone: a few in a row that outshine the lines around them."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from aloha_mri.fourier import Array

# Of a spike's power, over that of the brightest sample on the lines around it. A burst's samples count together.
_SUSPECT, PLAIN, _BURST = 2.0, 16.0, 100.0
WIDEST, _LONGEST = 6, 16  # samples: of a spike that does not cost its line, and of one that is no burst
# It must be able to show: it holds this share of its image's energy, or if it is plain, that share of the noise's.
_OF_THE_IMAGE, _OF_THE_NOISE = 2e-3, 0.1
_MIRRORED = 0.3  # of its power. The object's own peaks, as those of tagging, come in pairs about the echo.
_SHARP = 4.0  # its power over the next sample's on its line, which shows a spike even beside the echo
_FAR_SHARPER = 64.0  # than the echo, so that it is no copy of that, whatever lies across
_LINES, _COLUMNS = 2, 2  # on each side, that count as around
_NEAR = 3  # lines
_EXACT, _CLOSE, _DISPLACED = (0.9, 0.9, 0.9), (2, 2, 3), (4, 4, 16)  # partitions, lines and samples from the middle
_ROUNDS = 3


class Suspect(NamedTuple):
    slab: int
    line: int
    columns: slice
    plain: bool  # or else it must also miss its prediction


def find_suspects(kspace: Array, mask: Array, volume: bool, both_directions: bool) -> list[Suspect]:
    """In (coil, slab, ky, kx), in order."""
    lines = np.argwhere(mask.any(axis=-1))
    if len(lines) <= 4 * _LINES:
        return []
    power, found = _power(kspace, lines), []
    for _ in range(_ROUNDS):  # spikes hide those between them, and weaker ones
        candidates = _Landscape(power, lines, mask.shape, volume, both_directions).candidates()
        plain = [each for each in candidates if each.plain]
        found += plain
        if not plain:
            break
        for each in plain:
            power[each.row, each.columns] = 0
    found += [each for each in candidates if not each.plain]
    found.sort(key=lambda each: (each.row, each.columns.start))
    return [Suspect(int(lines[row, 0]), int(lines[row, 1]), columns, plain) for row, columns, _, plain in found]


class _Candidate(NamedTuple):
    row: int  # among the measured lines
    columns: slice
    peak: int  # its brightest column
    plain: bool


class _Landscape:
    """The power of the measured lines, (row, kx). `lines` has each row's slab and ky."""

    def __init__(self, power: Array, lines: Array, shape: tuple[int, ...], volume: bool, both_directions: bool) -> None:
        self.power, self.lines, self.shape, self.volume = power, lines, shape, volume
        self.both_directions = both_directions
        self.image_of = lines[:, 0] * (not volume)
        self.around, self.one_side = _around(power, lines)
        padded = np.pad(power, ((0, 0), (1, 1)), "reflect")
        self.beside = np.maximum(padded[:, :-2], padded[:, 2:])

        some = power.ravel()[:: power.size // 2000 * 2 + 1]
        self.typical = np.median(some[some > 0]) if some.any() else 0.0
        noise = self.typical * power.shape[1] * np.bincount(self.image_of)[self.image_of]
        self.harmful = _OF_THE_IMAGE * np.bincount(self.image_of, power.sum(axis=1))[self.image_of]
        self.visible = np.minimum(self.harmful, _OF_THE_NOISE * noise)
        self.sharp = (power > _SHARP * self.beside) & (power > self.harmful[:, None])
        self.bright = self.sharp | (power > _SUSPECT * np.maximum(self.one_side, self.typical))

    def candidates(self) -> list[_Candidate]:
        found = []
        for row in np.flatnonzero(np.sum(self.power, axis=1, where=self.bright) > self.visible).tolist():
            columns, echo = np.flatnonzero(self.bright[row]), self._brightest(self._broad_tops, row)
            for group in np.split(columns, np.flatnonzero(np.diff(columns) > 2) + 1):
                candidate = self._candidate(row, group, echo)
                if candidate and (self._is_too_sharp(candidate, echo) or not self._is_natural(candidate, group, echo)):
                    found.append(candidate)
        return found

    def _candidate(self, row: int, group: Array, echo: tuple[int, int]) -> _Candidate | None:
        """None for bright samples that could not show in the image, or that are only a bright line."""
        power = self.power[row]
        peak, span = int(group[power[group].argmax()]), slice(int(group[0]), int(group[-1]) + 1)
        if len(group) > _LONGEST and abs(peak - echo[1]) <= WIDEST:  # it peaks where signal does
            return None
        # A line is bright all along where an echo train starts anew, so one dim side is not enough.
        usual = min(self.around[row, peak], max(self.one_side[row, peak], PLAIN * _flanks(power, span)))
        is_burst = power[peak] > _BURST * usual and power[span].sum() > self.visible[row]
        plain = bool(is_burst or (len(group) <= _LONGEST and power[peak] > max(PLAIN * usual, self.visible[row])))
        matters = plain or (len(group) <= 2 and power[peak] >= self.harmful[row])
        return _Candidate(row, span, peak, plain) if matters else None

    def _is_too_sharp(self, candidate: _Candidate, echo: tuple[int, int]) -> bool:
        at = candidate.row, candidate.peak
        echo_sharpness = max(self.power[echo] / (self.beside[echo] or 1), 1)
        if not (candidate.plain and self.power[at] > _FAR_SHARPER * self.beside[at] * echo_sharpness):
            return False
        # A uniform object has only peaks, and one of them is at the centre.
        return bool(self.power[at] < _BURST * self.power[echo] or self._narrow_echo(echo, _EXACT) is None)

    def _is_natural(self, candidate: _Candidate, group: Array, echo: tuple[int, int]) -> bool:
        """Whether it is the echo, or has a twin across that: where the grid has it, or where the samples do."""
        if abs(candidate.row - echo[0]) <= _LINES and np.abs(group - echo[1]).min() <= _COLUMNS:
            return True
        centres = [np.array(self.shape) // 2, self._place(*echo)]
        # A lag moves the echoes of the two directions apart.
        if narrow := self._narrow_echo(echo, _DISPLACED if self.both_directions else _CLOSE):
            if candidate.row == narrow[0]:
                return True
            centres.append(self._place(*narrow))
        return any(self._is_mirrored(candidate.row, candidate.peak, centre) for centre in centres)

    def _narrow_echo(self, echo: tuple[int, int], reach: tuple[float, ...]) -> tuple[int, int] | None:
        """The brightest sample, if it outshines the next lines and yet lies in the middle of the signal around it.

        So does the echo of an object that fills the field of view, or repeats in it. `echo` is then on a side lobe.
        """
        top = self._brightest(self._tops, echo[0])
        if self._broad[echo] > _BURST * self.typical:
            centre = self._middle(echo)
        else:  # nothing else shows where the middle is
            centre, reach = np.array(self.shape) // 2, _DISPLACED
        is_there = (np.abs(self._place(*top) - centre) <= reach)[not self.volume :].all()
        return top if self.bright[top] and is_there else None

    def _middle(self, echo: tuple[int, int]) -> Array:
        """The slab, ky and kx. The power is squared, so that the bright samples decide."""
        rows = np.flatnonzero(self.image_of == self.image_of[echo[0]])
        rows = rows[(np.abs(self.lines[rows] - self.lines[echo[0]]) <= 2 * _LONGEST).all(axis=1)]
        weights = (self._broad[rows] / self._broad[echo]) ** 2
        weights /= weights.sum()
        return np.array([*weights.sum(axis=1) @ self.lines[rows], weights.sum(axis=0) @ np.arange(weights.shape[1])])

    def _is_mirrored(self, row: int, column: int, centre: Array) -> bool:
        lines = self.lines
        slab, line, mirror = 2 * centre - self._place(row, column)
        slabs = np.abs(lines[:, 0] - slab) <= 1 if self.volume else lines[:, 0] == lines[row, 0]
        rows = slabs & (np.abs(lines[:, 1] - line) <= _LINES)
        there = self._peaks[rows, max(mirror - _COLUMNS, 0) : max(mirror + _COLUMNS + 1, 0)]
        return bool(there.max(initial=0) > _MIRRORED * self._peaks[row, column])

    def _place(self, row: int, column: int) -> Array:
        return np.array([*self.lines[row], column])

    def _brightest(self, tops: tuple[Array, Array], row: int) -> tuple[int, int]:
        """The row and column of the highest of `tops` in this row's image. The echo may move from frame to frame."""
        first, stop = np.searchsorted(self.image_of, self.image_of[row] + np.arange(2)).tolist()
        top = first + int(tops[0][first:stop].argmax())
        return top, int(tops[1][top])

    @cached_property
    def _tops(self) -> tuple[Array, Array]:
        """Each row's greatest power, and its column."""
        return self.power.max(axis=1), self.power.argmax(axis=1)

    @cached_property
    def _broad(self) -> Array:
        """The power once every narrow peak is cut off."""
        return np.asarray(np.minimum(np.minimum(self.power, self.around), PLAIN * self.beside))

    @cached_property
    def _broad_tops(self) -> tuple[Array, Array]:
        return self._broad.max(axis=1), self._broad.argmax(axis=1)

    @cached_property
    def _peaks(self) -> Array:
        return np.asarray(self.power * (self.sharp | (self.power > self.one_side)))


def _power(kspace: Array, lines: Array) -> Array:
    """(line, kx), of all coils, in a unit in which its squares fit their type."""
    scale = float(np.abs(kspace[:, *lines[len(lines) // 2]]).max()) or 1.0
    parts = (lines[at : at + 256].T for at in range(0, len(lines), 256))
    return np.concatenate([sum(np.square(np.abs(coil[*part]) * (1 / scale)) for coil in kspace) for part in parts])


def _around(power: Array, lines: Array) -> tuple[Array, Array]:
    """The brightest sample on the lines around each; and the same if one side, which may hold a spike, counts less."""
    nearby = np.pad(maximum_filter1d(power, 2 * _COLUMNS + 1), ((_LINES, _LINES), (0, 0)))
    shifted = [nearby[shift : shift + len(power)] for shift in range(2 * _LINES + 1)]
    before, after = reduce(np.maximum, shifted[:_LINES]), reduce(np.maximum, shifted[-_LINES:])
    before[0], after[-1] = after[0], before[-1]
    steps = np.pad(np.abs(np.diff(lines[:, 1])), 1)
    around, near = np.maximum(before, after), np.maximum(steps[:-1], steps[1:]) <= _NEAR  # or neither can stand in
    return around, np.minimum(around, PLAIN * np.minimum(before, after), out=around.copy(), where=near[:, None])


def _flanks(line: Array, span: slice) -> float:
    """The greatest power on either side of some samples."""
    sides = line[max(span.start - WIDEST, 0) : span.start], line[span.stop : span.stop + WIDEST]
    return float(np.concatenate(sides).max(initial=0)) if span.stop - span.start <= WIDEST else np.inf
