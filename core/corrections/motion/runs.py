"""Runs of lines that the links into and out of them set apart. Link n leads from line n of a slab to the next."""

from enum import IntEnum

import numpy as np

from aloha_mri.corrections.motion.links import LEAST_LOSS, LEAST_STEP, Links

_LONGEST_RUN, _LONGEST_AT_THE_RIM = 9, 2
_LEAST_DROPOUT = 0.6  # the logarithm of the amplitude that is lost
_RETURNS = 0.35  # of its excursion: how near to where it began a run's amplitude or phase must end
_SUDDEN_LOSS = 0.45  # at the end of a run, beyond that of the next link
_LOSS_AT_THE_RIM = 0.8  # where there is no next link
_SECOND_END, _FAINT_TURN = 3.0, 0.15  # scatters, and a phase, that suffice for one end if the other is plain
# What a run must explain to be believed, in squared scatters. One link counts for at most so much.
_RUN_COST, _LINE_COST, _MOST_SURPRISE, _USUAL_SURPRISE = 6.0, 5.0, 34.0, 6.0


def best_runs(links: Links) -> list[range]:
    """Those that together explain most of the broken links."""
    step = links.step / np.clip(links.step_scatter, LEAST_STEP / 5, LEAST_STEP / 3)
    squares = step**2 + (links.turn / links.turn_scatter) ** 2 + (links.loss / links.loss_scatter) ** 2
    surprise, broken = np.clip(squares - _USUAL_SURPRISE, 0, _MOST_SURPRISE), links.broken.tolist()

    entries, exits = _sudden(links, -1), _sudden(links, 1)
    explained = np.concatenate([[0], np.cumsum(surprise)]).tolist()

    best: list[tuple[float, list[range]]] = [(0.0, [])] * 2  # for the first 0, 1, 2... links
    for last in range(1, len(surprise)):
        options = [best[-1]]
        for first in range(max(last - _LONGEST_RUN, 0), last) if exits[last] else ():
            gain = explained[last + 1] - explained[first] - _RUN_COST - _LINE_COST * (last - first)
            is_set_apart = entries[first] and (broken[first] or broken[last])
            is_set_apart = is_set_apart and (last - first <= _LONGEST_AT_THE_RIM or 0 < first < last < len(broken) - 1)
            if is_set_apart and gain > 0 and _comes_back(links[first : last + 1], entries[first], exits[last]):
                options.append((best[first][0] + gain, [*best[first][1], range(first + 1, last + 1)]))
        best.append(max(options, key=lambda option: option[0]))
    return best[-1][1]


class _End(IntEnum):
    """What a link could be to a run."""

    NONE, FAINT, SUDDEN = range(3)


def _sudden(links: Links, outward: int) -> list[int]:
    """Each link's `_End`, by the next one `outward`. The object and the contrast change gradually."""
    following = np.arange(len(links.step)) + outward
    at_the_rim = (following < 0) | (following == len(following))
    outside = links[following % len(following)].blanked(at_the_rim)
    turns_too = outside.turned & (np.abs(outside.turn) > np.abs(links.turn) / 3)
    # Across gaps, the lines around the echo fit poorly by nature. A dropout shows there by its amplitude.
    unsteady = outside.stepped | (outside.torn | turns_too) & (np.abs(links.step) <= _LEAST_DROPOUT)
    possible = links.known & ~unsteady & (outside.known | links.stepped | at_the_rim & (links.loss > _LOSS_AT_THE_RIM))
    alike = links.loss < LEAST_LOSS
    turns = alike & (np.abs(links.turn) > 2 * np.abs(outside.turn))
    sudden = links.stepped | turns | (links.loss - outside.loss > _SUDDEN_LOSS)
    # A phase that grows from line to line passes through zero, so one end of such a run may be faint.
    faint = alike & (np.abs(links.turn) < _FAINT_TURN)
    return list(np.select([possible & sudden, possible & faint], [_End.SUDDEN, _End.FAINT], _End.NONE).tolist())


def _comes_back(links: Links, entry: int, way_out: int) -> bool:
    """Whether the links into, through and out of a run leave the rest of k-space in agreement."""
    ends, has_steps = links[np.array([0, -1])], bool(links.stepped.any())
    if _End.FAINT in (entry, way_out) and (links.loss >= LEAST_LOSS).any():
        return False
    if has_steps and not _amplitude_comes_back(links):
        return False
    if links.torn.any():  # phase then means nothing
        return bool((ends.broken | (ends.loss > np.maximum(_SECOND_END * ends.loss_scatter, _SUDDEN_LOSS))).all())
    if not np.isfinite(links.turn_scatter).all():
        return has_steps
    phase = np.abs(np.angle(np.exp(1j * np.cumsum(links.turn))))
    by_chance = 2.5 * np.linalg.norm(links.turn_scatter)
    if has_steps:  # an inversion passes through zero, and comes out with the other sign
        return bool(phase[-1] < max(by_chance, np.pi / 2))
    # A shift along y adds a phase that grows from line to line, which can pass for the object's own.
    jumps = np.abs(ends.turn) > np.maximum(_SECOND_END * ends.turn_scatter, _FAINT_TURN)
    there_and_back = jumps.all() and (ends.turn.prod() < 0 or np.abs(ends.turn).min() > np.pi / 3)
    return bool(there_and_back or phase[-1] < max(_RETURNS * phase.max(), min(by_chance, phase.max() / 2)))


def _amplitude_comes_back(links: Links) -> bool:
    entry, way_out, level = links.step[0], links.step[-1], np.abs(np.cumsum(links.step))
    dropout = min(-entry, way_out) > _LEAST_DROPOUT
    burst = min(entry, -way_out) > 0 and links.torn[0] and links.torn[-1]  # a mere bright echo is no damage
    abrupt = min(abs(entry), abs(way_out)) > level.max() / 2  # an inversion's null comes gradually
    return bool((dropout or burst) and abrupt and min(level[-1], abs(entry + way_out)) < _RETURNS * level.max())
