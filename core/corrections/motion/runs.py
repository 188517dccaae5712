"""Runs of lines that the correlations at their two ends set apart. Pair n is line n of a slab and the next."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from aloha_mri.corrections.motion.correlations import AMPLITUDE_JUMP, CORRELATION_LOSS, PHASE_JUMP, Correlations
from aloha_mri.data.finding import WARNING, Rule

DAMAGED_LINES = Rule(
    "damaged-lines",
    WARNING,
    "slice {slice}: taking as not measured {lines} at odds with the rest: {numbers}",
    longest=9,  # lines in a run
    longest_at_rim=2,
    dropout=0.6,  # the logarithm of the amplitude that is lost
    returns=0.35,  # of its excursion: how near to where it began a run's amplitude or phase must end
    sudden_loss=0.45,  # at the end of a run, beyond that of the next pair
    loss_at_rim=0.8,  # where there is no next pair
    second_end=3.0,  # scatters that suffice for one end if the other is plain
    faint_turn=0.15,  # and the phase that does
    # What a run must explain to be believed, in squared scatters:
    run_cost=6.0,
    line_cost=5.0,
)

_USUAL_SURPRISE, _MOST_SURPRISE = 6.0, 34.0  # of one pair, in squared scatters


def best_runs(pairs: Correlations) -> list[range]:
    """Those that together explain most of the broken pairs."""
    gain = pairs.gain / np.clip(pairs.gain_scatter, AMPLITUDE_JUMP.least / 5, AMPLITUDE_JUMP.least / 3)
    squares = gain**2 + (pairs.turn / pairs.turn_scatter) ** 2 + (pairs.loss / pairs.loss_scatter) ** 2
    surprise, broken = np.clip(squares - _USUAL_SURPRISE, 0, _MOST_SURPRISE), pairs.broken.tolist()

    entries, exits = _sudden(pairs, -1), _sudden(pairs, 1)
    explained = np.concatenate([[0], np.cumsum(surprise)]).tolist()

    best: list[tuple[float, list[range]]] = [(0.0, [])] * 2  # for the first 0, 1, 2... pairs
    for last in range(1, len(surprise)):
        options = [best[-1]]
        for first in range(max(last - DAMAGED_LINES.longest, 0), last) if exits[last] else ():
            length, is_inside = last - first, 0 < first < last < len(broken) - 1
            profit = explained[last + 1] - explained[first] - DAMAGED_LINES.run_cost - DAMAGED_LINES.line_cost * length
            is_set_apart = entries[first] and (broken[first] or broken[last])
            is_set_apart = is_set_apart and (is_inside or length <= DAMAGED_LINES.longest_at_rim)
            if is_set_apart and profit > 0 and _comes_back(pairs[first : last + 1], entries[first], exits[last]):
                options.append((best[first][0] + profit, [*best[first][1], range(first + 1, last + 1)]))
        best.append(max(options, key=lambda option: option[0]))
    return best[-1][1]


class _End(IntEnum):
    """What a pair could be to a run."""

    NONE, FAINT, SUDDEN = range(3)


def _sudden(pairs: Correlations, outward: int) -> list[int]:
    """Each pair's `_End`, by the next one `outward`. The object and the contrast change gradually."""
    following = np.arange(len(pairs.gain)) + outward
    at_the_rim = (following < 0) | (following == len(following))
    outside = pairs[following % len(following)].blanked(at_the_rim)
    turns_too = outside.turned & (np.abs(outside.turn) > np.abs(pairs.turn) / 3)
    # Across gaps, the lines around the echo fit poorly by nature. A dropout shows there by its amplitude.
    unsteady = outside.rescaled | (outside.decorrelated | turns_too) & (np.abs(pairs.gain) <= DAMAGED_LINES.dropout)
    lost_at_the_rim = at_the_rim & (pairs.loss > DAMAGED_LINES.loss_at_rim)
    possible = pairs.known & ~unsteady & (outside.known | pairs.rescaled | lost_at_the_rim)
    alike = pairs.loss < CORRELATION_LOSS.least
    turns = alike & (np.abs(pairs.turn) > 2 * np.abs(outside.turn))
    sudden = pairs.rescaled | turns | (pairs.loss - outside.loss > DAMAGED_LINES.sudden_loss)
    # A phase that grows from line to line passes through zero, so one end of such a run may be faint.
    faint = alike & (np.abs(pairs.turn) < DAMAGED_LINES.faint_turn)
    return list(np.select([possible & sudden, possible & faint], [_End.SUDDEN, _End.FAINT], _End.NONE).tolist())


def _comes_back(pairs: Correlations, entry: int, way_out: int) -> bool:
    """Whether the pairs into, through and out of a run leave the rest of k-space in agreement."""
    ends, is_rescaled = pairs[np.array([0, -1])], bool(pairs.rescaled.any())
    if _End.FAINT in (entry, way_out) and (pairs.loss >= CORRELATION_LOSS.least).any():
        return False
    if is_rescaled and not _amplitude_comes_back(pairs):
        return False
    if pairs.decorrelated.any():  # phase then means nothing
        enough = np.maximum(DAMAGED_LINES.second_end * ends.loss_scatter, DAMAGED_LINES.sudden_loss)
        return bool((ends.broken | (ends.loss > enough)).all())
    if not np.isfinite(pairs.turn_scatter).all():
        return is_rescaled
    phase = np.abs(np.angle(np.exp(1j * np.cumsum(pairs.turn))))
    by_chance = 2.5 * np.linalg.norm(pairs.turn_scatter)
    if is_rescaled:  # an inversion passes through zero, and comes out with the other sign
        return bool(phase[-1] < max(by_chance, np.pi / 2))
    # A shift along y adds a phase that grows from line to line, which can pass for the object's own.
    jumps = np.abs(ends.turn) > np.maximum(DAMAGED_LINES.second_end * ends.turn_scatter, DAMAGED_LINES.faint_turn)
    there_and_back = jumps.all() and (ends.turn.prod() < 0 or np.abs(ends.turn).min() > np.pi / 3)
    return bool(there_and_back or phase[-1] < max(DAMAGED_LINES.returns * phase.max(), min(by_chance, phase.max() / 2)))


def _amplitude_comes_back(pairs: Correlations) -> bool:
    entry, way_out, level = pairs.gain[0], pairs.gain[-1], np.abs(np.cumsum(pairs.gain))
    dropout = min(-entry, way_out) > DAMAGED_LINES.dropout
    burst = (
        min(entry, -way_out) > 0 and pairs.decorrelated[0] and pairs.decorrelated[-1]
    )  # a mere bright echo is no damage
    abrupt = min(abs(entry), abs(way_out)) > level.max() / 2  # an inversion's null comes gradually
    returns = min(level[-1], abs(entry + way_out)) < DAMAGED_LINES.returns * level.max()
    return bool((dropout or burst) and abrupt and returns)


def damaged_in(run: range, pairs: Correlations, between: Callable[[int, int], Correlations]) -> list[int]:
    """A run's lines, but for those that agree with the last good one on either side. `between` compares any two."""
    breaks = run.start + np.flatnonzero(pairs.broken[run.start - 1 : run.stop])  # the lines after them
    # From a broken end to the next break, they are damaged whatever a pair with a wider gap says.
    start = int(breaks[1:].min(initial=run.stop)) if breaks[0] == run.start else run.start
    stop = int(breaks[:-1].max(initial=run.start)) if breaks[-1] == run.stop else run.stop
    cleared = {line for line in range(start, stop) if _is_back(run, pairs, line)}
    if len(breaks) == len(run) + 1 and len(run) % 2:  # the fewest that explain it, if nothing speaks against them
        cleared |= {line for line in run[1::2] if np.isinf(between(line - 2, line).loss_scatter[0])}
    for order, good in ((run, run.start - 1), (run[::-1], run.stop)):
        for line in order:
            if line in cleared or (start <= line < stop and _add_up_to_nothing(between(*sorted((good, line))))):
                cleared.add(line)
                good = line
    return [line for line in run if line not in cleared]


def _is_back(run: range, pairs: Correlations, line: int) -> bool:
    """Whether the pairs from one end of a run to a line in it cancel each other."""
    sides = pairs[run.start - 1 : line], pairs[line : run.stop]
    return any(side.broken.any() and _add_up_to_nothing(side) for side in sides)


def _add_up_to_nothing(pairs: Correlations) -> bool:
    gain, turn = abs(pairs.gain.sum()), abs(np.angle(np.exp(1j * pairs.turn.sum())))
    small_turn = max(PHASE_JUMP.least, np.abs(pairs.turn).max() / 4)
    return bool(pairs.are_alike and gain < AMPLITUDE_JUMP.least and turn < small_turn)
