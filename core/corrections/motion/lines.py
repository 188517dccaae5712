"""Lines that contradict the rest: those of a twitch, a swallow or a dropout; and steps, after which a move lasts.

Damage is a short run of lines that does not fit the lines on either side, while those fit each other. Sequences and
objects make such runs and steps too. Each way in which they do is a veto: of a slab, of a run, or of a step.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from aloha_mri.corrections.motion.correlations import COLUMNS, CORRELATION_LOSS, Correlations, Correlator
from aloha_mri.corrections.motion.runs import DAMAGED_LINES, best_runs, damaged_in
from aloha_mri.corrections.places import name_lines
from aloha_mri.data.finding import MARK, VETO, WARNING, Findings, Rule
from aloha_mri.filters import running_max, running_min
from aloha_mri.fourier import Array

MOTION = Rule(
    "motion",
    MARK,
    "slice {slice}: lines contradict each other, as in motion, beyond what can be repaired; expect ghosts",
    loss=0.5,  # of a pair's correlation, that counts as a step among many such
    most_share=0.12,  # of a slab's lines can be repaired,
    most_lines=6,  # or so many if that is more,
    central_lines=2,  # and so many in a row at the echo
    share=0.01,  # of the image's energy, which such slabs must hold
)
MOTION_STEP = Rule(
    "motion-step",
    WARNING,
    "slice {slice}: the lines stop fitting each other at {place}; the subject may have moved",
    loss=0.7,
    turn=0.6,
)

CONTRAST_STEP = Rule(
    "lines-contrast-step",
    VETO,
    "no line is repaired, since the amplitude jumps at {place} and does not come back, as in an echo train",
    gain=0.12,  # for each line of a gap: the object itself can make that much
)
SIGN_CHANGE = Rule(
    "lines-sign-change", VETO, "no line is repaired, since the sign changes at {place}, as after an inversion", turn=2.5
)
INVERSION_NULL = Rule(
    "lines-inversion-null",
    VETO,
    "no line is repaired, since the amplitude rises on both sides of {place}, as around an inversion's null",
    rise=0.25,
)
CENTRIC_ECHOES = Rule(
    "lines-centric-echoes",
    VETO,
    "no line is repaired, since two bands at {place} mirror each other, as a centric train's echoes do",
    miss=2,  # lines
)
MIRRORED_NULLS = Rule(
    "lines-mirrored-nulls",
    VETO,
    "the many lines at odds, from {place}, have twins across the echo as a box's nulls do, so they are kept",
    share=0.7,
)
ECHO_PHASES = Rule(
    "lines-echo-phases",
    VETO,
    "keeping {place}: the phase differs mildly, and elsewhere too or around the echo, as a train's echoes do",
)
AT_ECHO = Rule(
    "lines-at-echo", VETO, "keeping {place}: the echo differs by nature, and this is no plain dropout or move"
)
STEP_HAS_TWIN = Rule(
    "motion-step-has-twin",
    VETO,
    "the step at {place} is no move: it has a twin across the echo, as in a centric train",
    miss=2,  # lines
)
NULL_OF_VOLUME = Rule(
    "lines-null-of-volume",
    VETO,
    "keeping {place}: the object's own nulls run on through the next partitions, and have twins across the echo",
    reach=(2, 4),  # partitions and lines
)

_LEAST_LINES, _LEAST_COLUMNS = 16, 24


@dataclass(frozen=True)
class LineDamage:
    """In one slab, by ky."""

    slab: int
    lines: tuple[int, ...] = ()  # that contradict the rest, and can be filled from it
    steps: tuple[int, ...] = ()  # from which on the lines do not fit the earlier ones
    hopeless: bool = False  # too many are damaged, or those at the echo


def find_damaged_lines(
    kspace: Array, mask: Array, columns: slice, oversampling: float = 1.0, volume: bool = False
) -> list[LineDamage]:
    """In (coil, slab, ky, kx). `columns` are the measured ones."""
    reach, middle = round(COLUMNS * oversampling / 2), mask.shape[2] // 2
    columns = slice(max(columns.start, middle - reach), min(columns.stop, middle + reach))
    lines = np.argwhere(mask[..., columns].all(axis=-1))
    if len(lines) < _LEAST_LINES or columns.stop - columns.start < _LEAST_COLUMNS * oversampling:
        return []
    correlator = Correlator(kspace, lines, columns, oversampling)
    pairs = correlator.between(np.arange(len(lines) - 1), np.arange(1, len(lines)))
    unsteady = lines[:-1][pairs.broken | (pairs.known & (pairs.loss > CORRELATION_LOSS.least))] if volume else None

    found, centre = [], np.array(mask.shape[:2]) // 2
    for number in np.unique(lines[:-1, 0][pairs.broken]).tolist():
        first, stop = np.searchsorted(lines[:, 0], [number, number + 1]).tolist()
        slab = _Slab(number, lines[first:stop, 1], centre, pairs[first : stop - 1], correlator, first, unsteady)
        found.append(slab.damage())
    return [damage for damage in found if damage != LineDamage(damage.slab)]


@dataclass(frozen=True)
class _Slab:
    """Its measured lines count from 0, and pair n is line n and the next."""

    number: int
    ky: Array  # of each line
    centre: Array  # the slab and ky of the echo, as the grid has it
    pairs: Correlations
    correlator: Correlator
    first: int  # the correlator's number for line 0
    unsteady: Array | None  # in a volume: the slab and ky of all its lines that fit the next one poorly

    def damage(self) -> LineDamage:
        sound, hopeless = LineDamage(self.number), LineDamage(self.number, hopeless=True)
        most, steps = max(MOTION.most_lines, MOTION.most_share * len(self.ky)), np.count_nonzero(self._steps)
        if steps > 2 * most or np.count_nonzero(self._steps & self._unexplained) > most:  # a line is in two pairs
            return hopeless
        if not (self._runs or self._lasting_steps or steps > most):
            return sound
        if self._contrast_step() or self._sign_change() or self._inversion_null() or self._centric_echoes():
            return hopeless if steps > most else sound

        lines: list[int] = []
        for run in (run for run in self._runs if not self._echo_phases(run)):
            damaged = self.ky[damaged_in(run, self.pairs, self._between)]
            if len(damaged) > MOTION.central_lines and self._reaches_echo(damaged, 0) and np.diff(damaged).max() <= 2:
                return hopeless  # over wider gaps, the echo is unlike the rest by nature
            if not self._natural_at_echo(run, damaged):
                lines += damaged.tolist()
        if len(lines) > most:
            return sound if self._mirrored_nulls(lines) else hopeless
        moves = [int(self.ky[pair + 1]) for pair in self._lasting_steps if not self._step_has_twin(pair)]
        return LineDamage(self.number, self._confirmed(DAMAGED_LINES, lines), self._confirmed(MOTION_STEP, moves))

    def _confirmed(self, rule: Rule, lines: list[int]) -> tuple[int, ...]:
        if not (lines and rule.is_on) or self._null_of_volume(lines):
            return ()
        for line, at in zip(lines, np.searchsorted(self.ky, lines).tolist(), strict=True):
            self.pairs.explain(at - 1 if self.pairs.broken[at - 1] else at, self._place([line]))
        return tuple(lines)

    # What may be damage.

    @cached_property
    def _runs(self) -> list[range]:
        return best_runs(self.pairs)

    @cached_property
    def _unexplained(self) -> Array:
        """The pairs that touch no run."""
        unexplained = np.ones(len(self.ky) - 1, bool)
        for run in self._runs:
            unexplained[run.start - 1 : run.stop] = False
        return unexplained

    @cached_property
    def _steps(self) -> Array:
        """Pairs that lose their correlation all at once, with no change of amplitude nearby, as in a move."""
        pairs = self.pairs
        sudden = pairs.loss - running_min(pairs.loss, 5) > CORRELATION_LOSS.least
        lost = pairs.decorrelated & (pairs.loss > MOTION.loss)
        return np.asarray(lost & sudden & ~running_max(pairs.rescaled, 5))

    @cached_property
    def _lasting_steps(self) -> list[int]:
        """The pairs that are plainly broken, between calm ones."""
        pairs, gaps, alike = self.pairs, np.diff(self.ky), self.pairs.loss < CORRELATION_LOSS.least
        calm = np.pad(np.isfinite(pairs.loss_scatter) & alike & ~pairs.turned, 1)
        even = running_max(gaps, 5) == running_min(gaps, 5)  # lines correlate less over a wider gap
        jumps = self._unexplained & pairs.turned & alike & (np.abs(pairs.turn) > MOTION_STEP.turn)
        jumps &= np.count_nonzero(jumps) == 1  # the echoes of a train can each have a phase
        sudden = jumps | self._steps & (pairs.loss > MOTION_STEP.loss)
        return list(np.flatnonzero(self._unexplained & even & calm[:-2] & calm[2:] & sudden).tolist())

    # The vetoes, in the order of their rules.

    def _contrast_step(self) -> Findings:
        return self._left_over(
            CONTRAST_STEP, self.pairs.rescaled, self.pairs.gain / np.diff(self.ky), CONTRAST_STEP.gain
        )

    def _sign_change(self) -> Findings:
        flipped = self.pairs.turned & ~self.pairs.decorrelated
        return self._left_over(SIGN_CHANGE, flipped, self.pairs.turn, SIGN_CHANGE.turn)

    def _inversion_null(self) -> Findings:
        level = np.concatenate([[0], np.cumsum(self.pairs.slope)])  # of each line
        for run in (run for run in self._runs if not self._is_only_dim(run)):  # a null's lines fit no others
            sides = level[: run.start][::-1], level[run.stop :]  # outward
            rise = min(np.median(side[3:8]) - side[0] if len(side) > 3 else 0 for side in sides)
            if found := INVERSION_NULL.above(rise, INVERSION_NULL.rise, place=self._place(self.ky[run])):
                return found
        return ()

    def _centric_echoes(self) -> Findings:
        bands = [self.ky[[run.start, run.stop - 1]] for run in self._runs if len(run) > MOTION.central_lines]
        for one, other in combinations(bands, 2):
            if (miss := np.abs(one + other[::-1] - 2 * self._echo).max()) <= CENTRIC_ECHOES.miss:
                return CENTRIC_ECHOES.fire(miss, CENTRIC_ECHOES.miss, place=self._place([one[0], other[0]]))
        return ()

    def _mirrored_nulls(self, lines: list[int]) -> Findings:
        share, rule = np.isin(lines, 2 * self._echo - np.array(lines)).mean(), MIRRORED_NULLS
        return rule.when(share >= rule.share, share, rule.share, place=self._place(lines[:1]))

    def _echo_phases(self, run: range) -> Findings:
        pairs = self.pairs
        mild = ~pairs.rescaled & (pairs.loss < MOTION.loss) & (np.abs(pairs.turn) < MOTION_STEP.turn)
        bands = [each for each in self._runs if len(each) > 1 and mild[each.start - 1 : each.stop].all()]
        central = [each for each in bands if self.ky[each.start - 1] <= self._echo <= self.ky[each.stop]]
        around_echo = any(len(bands) > 1 or self._has_gaps(each) for each in central)
        elsewhere = (self._unexplained & mild & pairs.turned).any()
        turn, place = np.abs(self._own(run).turn).max(), self._place(self.ky[run])
        return ECHO_PHASES.when(run in bands and (elsewhere or around_echo), turn, MOTION_STEP.turn, place=place)

    def _natural_at_echo(self, run: range, damaged: Array) -> Findings:
        is_short = len(damaged) <= MOTION.central_lines
        reach = int(is_short and self.pairs.rescaled[run.start - 1])  # beside the echo may be an inversion's null
        is_plain = is_short and (self._is_only_dim(run) or self._has_only_moved(run))
        return AT_ECHO.when(self._reaches_echo(damaged, reach) and not is_plain, place=self._place(damaged))

    def _step_has_twin(self, pair: int) -> Findings:
        places, rule = (self.ky[:-1] + self.ky[1:]) / 2 - self._echo, STEP_HAS_TWIN
        miss = np.abs(places[pair] + places[self._unexplained & self.pairs.broken]).min()
        return rule.when(miss <= rule.miss < abs(places[pair]), miss, rule.miss, place=self._place([self.ky[pair + 1]]))

    def _null_of_volume(self, lines: list[int]) -> Findings:
        if (unsteady := self.unsteady) is None:
            return ()

        def is_alone(line: int) -> bool:
            place = np.array([self.number, line])
            near, across = ((np.abs(unsteady - at) <= NULL_OF_VOLUME.reach).all(1) for at in (place, mirror - place))
            return not (near & (unsteady[:, 0] != self.number) | across & ~near).any()

        mirror = 2 * self.centre
        inside = 0 < self.number < mirror[0] - 1  # at the rim, too little is around it to tell
        return NULL_OF_VOLUME.when(not (inside and all(map(is_alone, lines))), place=self._place(lines))

    # What they ask.

    def _left_over(self, rule: Rule, broken: Array, values: Array, threshold: float) -> Findings:
        """For the worst pair that no run explains. One beside a wide gap, or at an end, may be half of a run."""
        known = np.pad(self.pairs.known, 1)
        sizes = np.abs(values) * (broken & self._unexplained & known[:-2] & known[2:])
        return rule.above(sizes.max(), threshold, place=self._place([self.ky[sizes.argmax() + 1]]))

    @cached_property
    def _echo(self) -> int:
        """Its ky, as the samples show it."""
        return int(self.ky[self.correlator.peaks[self.first : self.first + len(self.ky)].argmax()])

    def _reaches_echo(self, lines: Array, reach: int) -> bool:
        return bool((np.abs(lines[:, None] - [self._echo, self.centre[1]]) <= reach).any())

    def _has_gaps(self, run: range) -> bool:
        return bool(self.ky[run.stop] - self.ky[run.start - 1] > len(run) + 1)

    def _has_only_moved(self, run: range) -> bool:
        """Whether it is as strong as the lines right beside it, and plainly unlike them."""
        own = self._own(run)
        unlike = (own.loss > MOTION_STEP.loss) & own.decorrelated | (np.abs(own.turn) > MOTION_STEP.turn) & own.turned
        return bool(unlike[0] and unlike[-1] and not own.rescaled.any() and not self._has_gaps(run))

    def _is_only_dim(self, run: range) -> bool:
        return self._own(run).are_alike and not self._own(run).turned.any()

    def _own(self, run: range) -> Correlations:
        return self.pairs[run.start - 1 : run.stop]

    def _between(self, earlier: int, later: int) -> Correlations:
        return self.correlator.between(np.array([self.first + earlier]), np.array([self.first + later]))

    def _place(self, lines: Iterable[int]) -> str:
        return "line " + name_lines(((self.number, line) for line in lines), self.unsteady is not None)
