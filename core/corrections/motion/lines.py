"""Lines that contradict the rest: those of a twitch, a swallow or a dropout.

Damage is a short run of lines that does not fit the lines on either side, while those fit each other. A sequence that
changes contrast along its echo train leaves steps that do not come back, and then nothing in its slab is touched.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from aloha_mri.corrections.motion.links import COLUMNS, LEAST_LOSS, LEAST_STEP, LEAST_TURN, Linker, Links
from aloha_mri.corrections.motion.runs import best_runs
from aloha_mri.fourier import Array

MOST_SHARE, _MOST_LINES = 0.12, 6  # of a slab that are repaired, whichever is more
_LEAST_LINES, _LEAST_COLUMNS = 16, 24
_CENTRAL_LINES = 2  # at the echo, that may differ from the rest by nature
_TEAR = 0.5  # the loss of a link that counts as motion among many such
_LONE_TEAR, _LONE_TURN = 0.7, 0.6  # the loss or the turn of one that does by itself
_FLIP = 2.5  # the turn that is a change of sign
_STEP_A_LINE = 0.12  # that the object itself can make across a gap
_VALLEY = 0.25  # by which the amplitude goes on rising on both sides of a null
_AROUND = 2, 4  # partitions and lines
_TWINS = 2  # lines, by which they may miss each other across the echo
_MIRRORED = 0.7  # of many damaged lines: the share that has a twin across the echo, if they are natural


@dataclass(frozen=True)
class LineDamage:
    """In one slab, by ky."""

    slab: int
    lines: tuple[int, ...] = ()  # that contradict the rest, and can be filled from it
    tears: tuple[int, ...] = ()  # from which on the lines do not fit the earlier ones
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
    linker = Linker(kspace, lines, columns, oversampling)
    links = linker.links(np.arange(len(lines) - 1), np.arange(1, len(lines)))

    found = []
    for number in np.unique(lines[:-1, 0][links.broken]).tolist():
        first, stop = np.searchsorted(lines[:, 0], [number, number + 1]).tolist()
        slab = _Slab(number, lines[first:stop, 1], mask.shape[1] // 2, links[first : stop - 1], linker, first)
        found.append(slab.damage())
    if volume:
        unsteady = lines[:-1][links.broken | (links.known & (links.loss > LEAST_LOSS))]
        found = [_isolated(damage, unsteady, np.array(mask.shape[:2]) // 2) for damage in found]
    return [damage for damage in found if damage != LineDamage(damage.slab)]


def _isolated(damage: LineDamage, unsteady: Array, centre: Array) -> LineDamage:
    """Of a volume. The object's own nulls run on through the next partitions, and have twins across the echo."""

    def is_alone(line: int) -> bool:
        place = np.array([damage.slab, line])
        beside = (np.abs(unsteady - place) <= _AROUND).all(axis=1) & (unsteady[:, 0] != damage.slab)
        twins = (np.abs(unsteady - (2 * centre - place)) <= _AROUND).all(axis=1)
        return not (beside | twins & (np.abs(unsteady - place) > _AROUND).any(axis=1)).any()

    inside = 0 < damage.slab < 2 * centre[0] - 1  # at the rim, too little is around it to tell
    lines, tears = (own if inside and all(map(is_alone, own)) else () for own in (damage.lines, damage.tears))
    return replace(damage, lines=lines, tears=tears)


@dataclass(frozen=True)
class _Slab:
    """Its measured lines count from 0, and link n leads from line n to the next."""

    number: int
    ky: Array  # of each line
    centre: int  # the ky of the echo, as the grid has it
    links: Links
    linker: Linker
    first: int  # the linker's number for line 0

    def damage(self) -> LineDamage:
        hopeless, most = LineDamage(self.number, hopeless=True), max(_MOST_LINES, MOST_SHARE * len(self.ky))
        if np.count_nonzero(self._tears) > 2 * most:  # a line has two links
            return hopeless
        runs, unexplained = best_runs(self.links), np.ones(len(self.ky) - 1, bool)
        for run in runs:
            unexplained[run.start - 1 : run.stop] = False
        if self._changes_contrast(unexplained) or any(map(self._is_a_null, runs)) or self._are_centric_echoes(runs):
            return hopeless if np.count_nonzero(self._tears) > most else LineDamage(self.number)
        if np.count_nonzero(self._tears & unexplained) > most:
            return hopeless

        damaged: list[int] = []
        for run in self._without_natural_bands(runs, unexplained):
            doubted = self.ky[self._not_cleared(run)]
            is_long = len(doubted) > _CENTRAL_LINES
            # A line at the echo may differ by nature, and one beside it may be an inversion's null.
            reach = 0 if is_long or not self.links.stepped[run.start - 1] else 1
            at_the_echo = (np.abs(doubted[:, None] - [self._echo, self.centre]) <= reach).any()
            if not at_the_echo or (not is_long and (self._is_only_dim(run) or self._has_only_moved(run))):
                damaged += doubted.tolist()
            elif is_long and np.diff(doubted).max() <= 2:  # over wider gaps, the echo is unlike the rest by nature
                return hopeless
        if len(damaged) > most:  # a box's k-space has nulls, but on both sides alike
            mirrored = np.isin(damaged, 2 * self._echo - np.array(damaged)).mean() >= _MIRRORED
            return LineDamage(self.number) if mirrored else hopeless
        return LineDamage(self.number, tuple(damaged), tuple(self.ky[1:][self._lasting_moves(unexplained)].tolist()))

    @property
    def _echo(self) -> int:
        """Its ky, as the samples show it."""
        return int(self.ky[self.linker.peaks[self.first : self.first + len(self.ky)].argmax()])

    @property
    def _tears(self) -> Array:
        """Links that break all at once, and with no change of amplitude nearby, as when the object moves."""
        links = self.links
        sudden = links.loss - minimum_filter1d(links.loss, 5) > LEAST_LOSS
        return np.asarray(links.torn & (links.loss > _TEAR) & sudden & ~maximum_filter1d(links.stepped, 5))

    def _lasting_moves(self, unexplained: Array) -> Array:
        links, gaps = self.links, np.diff(self.ky)
        calm = np.pad(np.isfinite(links.loss_scatter) & (links.loss < LEAST_LOSS) & ~links.turned, 1)
        even = maximum_filter1d(gaps, 5) == minimum_filter1d(gaps, 5)  # a wider gap is a poorer link by nature
        jumps = unexplained & links.turned & (links.loss < LEAST_LOSS) & (np.abs(links.turn) > _LONE_TURN)
        jumps &= np.count_nonzero(jumps) == 1  # the echoes of a train can each have a phase
        sudden = jumps | self._tears & (links.loss > _LONE_TEAR)
        return np.asarray(unexplained & even & calm[:-2] & calm[2:] & sudden & ~self._has_a_twin(unexplained))

    def _has_a_twin(self, unexplained: Array) -> Array:
        """Whether each link has a broken one across the echo, as where a centric train goes on to its next echo."""
        places = (self.ky[:-1] + self.ky[1:]) / 2 - self._echo
        mirrored = -places[unexplained & self.links.broken]
        return np.asarray((np.abs(places[:, None] - mirrored) <= _TWINS).any(axis=1) & (np.abs(places) > _TWINS))

    def _changes_contrast(self, unexplained: Array) -> bool:
        """Whether a step or a change of sign is left. One beside a wide gap, or at an end, may be half of a run."""
        links, known = self.links, np.pad(self.links.known, 1)
        flipped = links.turned & ~links.torn & (np.abs(links.turn) > _FLIP)
        stepped = links.stepped & (np.abs(links.step) > _STEP_A_LINE * np.diff(self.ky))
        return bool((unexplained & (stepped | flipped) & known[:-2] & known[2:]).any())

    def _without_natural_bands(self, runs: list[range], unexplained: Array) -> list[range]:
        """Bands that differ only mildly are no damage if the phase has more such steps, as a train's echoes do.

        Nor is one around the echo, if that is measured with gaps.
        """
        links = self.links
        mild = ~links.stepped & (links.loss < _TEAR) & (np.abs(links.turn) < _LONE_TURN)
        bands = [run for run in runs if len(run) > 1 and mild[run.start - 1 : run.stop].all()]
        central = [run for run in bands if self.ky[run.start - 1] <= self._echo <= self.ky[run.stop]]
        is_natural = (unexplained & mild & links.turned).any() or any(
            len(bands) > 1 or self._has_gaps(run) for run in central
        )
        return [run for run in runs if not (is_natural and run in bands)]

    def _has_gaps(self, run: range) -> bool:
        return bool(self.ky[run.stop] - self.ky[run.start - 1] > len(run) + 1)

    def _has_only_moved(self, run: range) -> bool:
        """Whether it is as strong as the lines right beside it, and plainly unlike them."""
        own = self.links[run.start - 1 : run.stop]
        unlike = (own.loss > _LONE_TEAR) & own.torn | (np.abs(own.turn) > _LONE_TURN) & own.turned
        return bool(unlike[0] and unlike[-1] and not own.stepped.any() and not self._has_gaps(run))

    def _is_only_dim(self, run: range) -> bool:
        own = self.links[run.start - 1 : run.stop]
        return bool(np.isfinite(own.loss_scatter).all() and (own.loss < LEAST_LOSS).all() and not own.turned.any())

    def _is_a_null(self, run: range) -> bool:
        """Whether it lies in the valley where an inversion passes through zero. A null's lines fit no others."""
        if self._is_only_dim(run):
            return False
        level = np.concatenate([[0], np.cumsum(self.links.slope)])  # of each line
        sides = level[: run.start][::-1], level[run.stop :]  # outward
        return all(len(side) > 3 and np.median(side[3:8]) - side[0] > _VALLEY for side in sides)

    def _are_centric_echoes(self, runs: list[range]) -> bool:
        """Whether two bands mirror each other."""
        bands = [self.ky[[run.start, run.stop - 1]] - self._echo for run in runs if len(run) > _CENTRAL_LINES]
        return any(np.abs(one + other[::-1]).max() <= _TWINS for one, other in combinations(bands, 2))

    def _not_cleared(self, run: range) -> list[int]:
        """A run's lines, but for those that agree with the last good one on either side."""
        breaks = run.start + np.flatnonzero(self.links.broken[run.start - 1 : run.stop])  # the lines after them
        # From a broken end to the next break, they are damaged whatever a link over a wider gap says.
        start = int(breaks[1:].min(initial=run.stop)) if breaks[0] == run.start else run.start
        stop = int(breaks[:-1].max(initial=run.start)) if breaks[-1] == run.stop else run.stop
        cleared = {line for line in range(start, stop) if self._is_back(run, line)}
        if len(breaks) == len(run) + 1 and len(run) % 2:  # the fewest that explain it, if nothing speaks against them
            cleared |= {line for line in run[1::2] if np.isinf(self._link(line - 2, line).loss_scatter[0])}
        for order, good in ((run, run.start - 1), (run[::-1], run.stop)):
            for line in order:
                if line in cleared or (start <= line < stop and _add_up_to_nothing(self._link(*sorted((good, line))))):
                    cleared.add(line)
                    good = line
        return [line for line in run if line not in cleared]

    def _is_back(self, run: range, line: int) -> bool:
        """Whether the links from one end of a run to a line in it cancel each other."""
        sides = self.links[run.start - 1 : line], self.links[line : run.stop]
        return any(side.broken.any() and _add_up_to_nothing(side) for side in sides)

    def _link(self, earlier: int, later: int) -> Links:
        return self.linker.links(np.array([self.first + earlier]), np.array([self.first + later]))


def _add_up_to_nothing(links: Links) -> bool:
    alike = np.isfinite(links.loss_scatter).all() and (links.loss < LEAST_LOSS).all()
    turn = np.angle(np.exp(1j * links.turn.sum()))
    return bool(
        alike and abs(links.step.sum()) < LEAST_STEP and abs(turn) < max(LEAST_TURN, np.abs(links.turn).max() / 4)
    )
