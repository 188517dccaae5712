"""The one spike detector. It goes by power alone: a spike is a few samples that outshine the readouts around them."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.places import name_line
from aloha_mri.data.finding import CHOICE, VETO, WARNING, Rule
from aloha_mri.filters import running_max
from aloha_mri.fourier import Array

SPIKE = Rule(
    "spike",
    WARNING,
    "slice {slice}: removed {spikes}, at {place}",
    # Its power over that of the brightest sample on the lines around it:
    bright=2.0,  # it must then also miss its prediction
    plain=16.0,
    burst=100.0,  # it may then have any length, and its samples count together
    sharp=4.0,  # its power over the next sample's on its line, which shows a spike even beside the echo
    longest=16,  # samples
    # It must be able to show: it holds this share of its image's energy, or if it is plain, that share of the noise's.
    of_the_image=2e-3,
    of_the_noise=0.1,
)
IS_BRIGHT_LINE = Rule(
    "spike-is-bright-line",
    VETO,
    "{place} is no spike: its line is bright all along, and peaks in the echo's column",
    column=6,  # samples on each side
    times=16.0,  # the echo's power, at most
)
IS_ECHO = Rule(
    "spike-is-echo",
    VETO,
    "{place} is no spike: it lies at the echo",
    reach=2,  # lines and samples
    column=6,  # samples on each side, within which it peaks
)
IS_NARROW_ECHO = Rule(
    "spike-is-narrow-echo",
    VETO,
    "{place} is no spike: its line has the brightest sample, in the middle of the signal around it",
    # Partitions, lines and samples from that middle:
    close=(2, 2, 3),
    displaced=(4, 4, 16),  # in EPI, where a lag moves the echoes apart; and where no signal shows the middle
)
HAS_TWIN = Rule(
    "spike-has-twin",
    VETO,
    "{place} is no spike: it has a twin across the echo, as the peaks of tagging do",
    share=0.3,  # of its power
)
SHARPER_THAN_ECHO = Rule(
    "spike-sharper-than-echo",
    CHOICE,
    "{place} is far sharper than the echo, so it is a spike even at the echo or with a twin",
    times=64.0,
    exact=(0.9, 0.9, 0.9),  # as near to the middle as the one peak of a uniform object lies
)

_LINES, _COLUMNS = 2, 2  # on each side, that count as around
FEWEST_ROWS = 4 * _LINES + 1
_NEAR = 3  # lines
_FLANK = 6  # samples
_MIDDLE_LINES = 32  # on each side of the echo, that show the middle of the signal
_ROUNDS = 3


class Candidate(NamedTuple):
    row: int
    columns: slice
    peak: int  # its brightest column
    contrast: float  # that sample's power over what is usual there
    plain: bool  # or else it must also miss its prediction


def find_candidates(
    power: Array, lines: Array, centre: Array | None, volume: bool = False, both_directions: bool = False
) -> list[Candidate]:
    """In the (row, sample) power of readouts, in order. `lines` has each row's slab and ky, and is sorted.

    `centre` is the slab, ky and sample at which the echo is expected. The samples may show it elsewhere. It is None
    on a trajectory, where a row's number is no place in k-space, so that the caller must tell the echo by its radius.
    """
    if len(lines) < FEWEST_ROWS or not SPIKE.is_on:
        return []
    found = []
    for _ in range(_ROUNDS):  # spikes hide those between them, and weaker ones
        if centre is None:
            candidates = _PowerMap(power, lines, volume).candidates()
        else:
            candidates = _CartesianMap(power, lines, volume, centre, both_directions).candidates()
        plain = [each for each in candidates if each.plain]
        if not plain:
            break
        found += plain
        power = power.copy()
        for each in plain:
            power[each.row, each.columns] = 0
    found += [each for each in candidates if not each.plain]
    return sorted(found, key=lambda each: (each.row, each.columns.start))


class _PowerMap:
    """Tells bright samples by the rows around them."""

    def __init__(self, power: Array, lines: Array, volume: bool) -> None:
        self.power, self.lines, self.volume = power, lines, volume
        self.image_of = lines[:, 0] * (not volume)
        self.around, self.one_side = _around(power, lines)
        padded = np.pad(power, ((0, 0), (1, 1)), "reflect")
        self.beside = np.maximum(padded[:, :-2], padded[:, 2:])

        some = power.ravel()[:: power.size // 2000 * 2 + 1]
        self.typical = np.median(some[some > 0]) if some.any() else 0.0
        noise = self.typical * power.shape[1] * np.bincount(self.image_of)[self.image_of]
        self.harmful = SPIKE.of_the_image * np.bincount(self.image_of, power.sum(axis=1))[self.image_of]
        self.visible = np.minimum(self.harmful, SPIKE.of_the_noise * noise)
        self.sharp = (power > SPIKE.sharp * self.beside) & (power > self.harmful[:, None])
        self.bright = self.sharp | (power > SPIKE.bright * np.maximum(self.one_side, self.typical))

    def candidates(self) -> list[Candidate]:
        found = []
        for row in np.flatnonzero(np.sum(self.power, axis=1, where=self.bright) > self.visible).tolist():
            columns = np.flatnonzero(self.bright[row])
            for group in np.split(columns, np.flatnonzero(np.diff(columns) > 2) + 1):
                if (candidate := self._candidate(row, group)) and not self._is_vetoed(candidate, group):
                    found.append(candidate)
        return found

    def _candidate(self, row: int, group: Array) -> Candidate | None:
        """None for bright samples that could not show in the image."""
        power = self.power[row]
        peak, span = int(group[power[group].argmax()]), slice(int(group[0]), int(group[-1]) + 1)
        # A line is bright all along where an echo train starts anew, so one dim side is not enough.
        usual = min(self.around[row, peak], max(self.one_side[row, peak], SPIKE.plain * _flanks(power, span)))
        contrast = _ratio(power[peak], usual)
        is_burst = contrast > SPIKE.burst and power[span].sum() > self.visible[row]
        is_short = contrast > SPIKE.plain and power[peak] > self.visible[row] and len(group) <= SPIKE.longest
        plain = bool(is_burst or is_short)
        matters = plain or (len(group) <= 2 and power[peak] >= self.harmful[row])
        return Candidate(row, span, peak, contrast, plain) if matters else None

    def _is_vetoed(self, candidate: Candidate, group: Array) -> bool:
        return False


class _CartesianMap(_PowerMap):
    """Its rows are places in k-space, so the object's own peaks can be told by where they lie."""

    def __init__(self, power: Array, lines: Array, volume: bool, centre: Array, both_directions: bool) -> None:
        super().__init__(power, lines, volume)
        self.centre, self.both_directions = centre, both_directions

    def _is_vetoed(self, candidate: Candidate, group: Array) -> bool:
        echo, (slab, line) = self._brightest(self._broad_tops, candidate.row), self.lines[candidate.row]
        place = f"line {name_line(slab, line, self.volume)} sample {candidate.columns.start}"
        # Any scan has faint candidates at its echo, and with sparse lines the echo itself is a plain one.
        is_notable = candidate.plain and np.abs([line, candidate.peak] - self.centre[1:]).max() > 1
        for veto, value, threshold in self._vetoes(candidate, group, echo):
            if veto.is_on and (veto is IS_BRIGHT_LINE or not self._is_too_sharp(candidate, echo, place)):
                veto.when(is_notable, value, threshold, place=place)
                return True
        return False

    def _vetoes(
        self, candidate: Candidate, group: Array, echo: tuple[int, int]
    ) -> Iterator[tuple[Rule, float | None, float | None]]:
        """Those that hold, each with its value and threshold."""
        along = abs(candidate.peak - echo[1])
        is_dimmer = self.power[candidate.row, candidate.peak] < IS_BRIGHT_LINE.times * self.power[echo]
        if len(group) > SPIKE.longest and along <= IS_BRIGHT_LINE.column and is_dimmer:
            yield IS_BRIGHT_LINE, along, IS_BRIGHT_LINE.column

        distance = max(abs(candidate.row - echo[0]), np.abs(group - echo[1]).min())
        if distance <= IS_ECHO.reach and along <= IS_ECHO.column:
            yield IS_ECHO, distance, IS_ECHO.reach

        narrow = self._narrow_echo(echo, IS_NARROW_ECHO.displaced if self.both_directions else IS_NARROW_ECHO.close)
        if narrow and candidate.row == narrow[0]:
            yield IS_NARROW_ECHO, None, None

        centres = self.centre, self._place(*echo), self._place(*(narrow or echo))
        twin = max(self._twin(candidate, centre) for centre in centres)
        if twin > HAS_TWIN.share:
            yield HAS_TWIN, twin, HAS_TWIN.share

    def _is_too_sharp(self, candidate: Candidate, echo: tuple[int, int], place: str) -> bool:
        at, rule = (candidate.row, candidate.peak), SHARPER_THAN_ECHO
        times = _ratio(self.power[at], self.beside[at] * max(self.power[echo] / (self.beside[echo] or 1), 1))
        if not candidate.plain or times <= rule.times:
            return False
        is_uniform_object = self.power[at] >= SPIKE.burst * self.power[echo] and self._narrow_echo(echo, rule.exact)
        return bool(rule.when(not is_uniform_object, times, rule.times, place=place))

    def _narrow_echo(self, echo: tuple[int, int], reach: tuple[float, ...]) -> tuple[int, int] | None:
        """The brightest sample, if it outshines the next lines and yet lies in the middle of the signal around it.

        So does the echo of an object that fills the field of view, or repeats in it. `echo` is then on a side lobe.
        """
        top = self._brightest(self._tops, echo[0])
        if self._broad[echo] > SPIKE.burst * self.typical:
            centre = self._middle(echo)
        else:  # nothing else shows where the middle is
            centre, reach = self.centre, IS_NARROW_ECHO.displaced
        is_there = (np.abs(self._place(*top) - centre) <= reach)[not self.volume :].all()
        return top if self.bright[top] and is_there else None

    def _middle(self, echo: tuple[int, int]) -> Array:
        """The slab, ky and kx. The power is squared, so that the bright samples decide."""
        rows = np.flatnonzero(self.image_of == self.image_of[echo[0]])
        rows = rows[(np.abs(self.lines[rows] - self.lines[echo[0]]) <= _MIDDLE_LINES).all(axis=1)]
        weights = (self._broad[rows] / self._broad[echo]) ** 2
        weights /= weights.sum()
        return np.array([*weights.sum(axis=1) @ self.lines[rows], weights.sum(axis=0) @ np.arange(weights.shape[1])])

    def _twin(self, candidate: Candidate, centre: Array) -> float:
        """The power of the highest peak across `centre`, over its own."""
        lines, row, column = self.lines, candidate.row, candidate.peak
        slab, line, mirror = 2 * centre - self._place(row, column)
        slabs = np.abs(lines[:, 0] - slab) <= 1 if self.volume else lines[:, 0] == lines[row, 0]
        rows = slabs & (np.abs(lines[:, 1] - line) <= _LINES)
        there = self._peaks[rows, max(mirror - _COLUMNS, 0) : max(mirror + _COLUMNS + 1, 0)]
        return _ratio(there.max(initial=0), self._peaks[row, column])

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
        return np.asarray(np.minimum(np.minimum(self.power, self.around), SPIKE.plain * self.beside))

    @cached_property
    def _broad_tops(self) -> tuple[Array, Array]:
        return self._broad.max(axis=1), self._broad.argmax(axis=1)

    @cached_property
    def _peaks(self) -> Array:
        return np.asarray(self.power * (self.sharp | (self.power > self.one_side)))


def _ratio(power: float, other: float) -> float:
    """Finite, though `other` may be zero."""
    return float(power) / max(float(other), 1e-12 * float(power), 1e-300)


def _around(power: Array, lines: Array) -> tuple[Array, Array]:
    """The brightest sample on the lines around each; and the same if one side, which may hold a spike, counts less."""
    nearby = np.pad(running_max(power, 2 * _COLUMNS + 1), ((_LINES, _LINES), (0, 0)))
    shifted = [nearby[shift : shift + len(power)] for shift in range(2 * _LINES + 1)]
    before, after = reduce(np.maximum, shifted[:_LINES]), reduce(np.maximum, shifted[-_LINES:])
    before[0], after[-1] = after[0], before[-1]
    steps = np.pad(np.abs(np.diff(lines[:, 1])), 1)
    around, near = np.maximum(before, after), np.maximum(steps[:-1], steps[1:]) <= _NEAR  # or neither can stand in
    return around, np.minimum(around, SPIKE.plain * np.minimum(before, after), out=around.copy(), where=near[:, None])


def _flanks(line: Array, span: slice) -> float:
    """The greatest power on either side of some samples."""
    sides = line[max(span.start - _FLANK, 0) : span.start], line[span.stop : span.stop + _FLANK]
    return float(np.concatenate(sides).max(initial=0)) if span.stop - span.start <= _FLANK else np.inf
