"""Spikes that outshine the echo, which every chain leaves out before it places the readouts.

A Cartesian line with one would pass for the centre of k-space. On a trajectory, each would draw stripes over the image.
If the brightest sample is where the echo should be, the detector is not asked, so a clean scan costs next to nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.places import name_line
from aloha_mri.corrections.spikes.candidates import FEWEST_ROWS, IS_ECHO, SPIKE, find_candidates
from aloha_mri.data.finding import MARK, WARNING, Findings, Rule
from aloha_mri.filters import running_max
from aloha_mri.fourier import Array, power_profile

OUTSHINES_ECHO = Rule(
    "spike-outshines-echo",
    WARNING,
    "a spike outshines the echo; taking its {part} as not measured",
    times=1.5,  # tagging has side peaks as bright as the echo
    reach=6,  # steps along the readout, by which a real echo can miss the centre
    swamps=20,  # a line's energy with it over that without. A line that holds more signal is worth repairing.
    ringing=3,  # samples on each side, that a trajectory loses with it
)
LINES_OUT_OF_ORDER = Rule(
    "spikes-in-echo-column",
    MARK,
    "several lines outshine their neighbours in the echo's column, so they may be out of order; check their counters",
    lines=1,  # that may do so by chance
)
OFF_CENTRE = Rule(
    "trajectory-off-centre",
    MARK,
    "the brightest samples lie far from k = 0; check that the trajectory is centred, and is that of these readouts",
    share=0.1,  # of the readouts outshine it
)


def spiked_lines(power: Array, lines: Array, centre: Array, volume: bool, both_directions: bool) -> dict[int, Findings]:
    """The Cartesian readouts to leave out, by row. The arguments are those of `find_candidates`, but unsorted."""
    rule, energy, places = OUTSHINES_ECHO, power.sum(axis=1), np.column_stack([lines, power.argmax(axis=1)])

    def is_near(row: int, echo: Array) -> bool:
        return bool((np.abs(places[row] - echo) <= (IS_ECHO.reach, IS_ECHO.reach, rule.reach))[not volume :].all())

    if not rule.is_on or is_near(int(energy.argmax()), centre):
        return {}
    order, rest = np.lexsort(lines.T[::-1]), energy.copy()
    for each in find_candidates(power[order], lines[order], centre, volume, both_directions):
        if each.plain:  # a fainter one needs a prediction to confirm it
            rest[order[each.row]] -= power[order[each.row], each.columns].sum()
    echoes = centre, places[rest.argmax()]
    swamped = np.flatnonzero(energy > rule.swamps * rest).tolist()
    rows = [row for row in swamped if not any(is_near(row, echo) for echo in echoes)]
    brightest, found = np.delete(energy, rows).max(initial=0), {}
    for row in rows:
        if 0 < rule.times * brightest < energy[row]:
            place = f"line {name_line(lines[row, 0], lines[row, 1], volume)}"
            found[row] = rule.fire(energy[row] / brightest, rule.times, place, part="line")
    in_column = sum(abs(places[row, 2] - echoes[1][2]) <= IS_ECHO.reach for row in found)
    doubt = LINES_OUT_OF_ORDER.above(in_column, LINES_OUT_OF_ORDER.lines)
    return {row: findings + doubt for row, findings in found.items()}


class Cleaned(NamedTuple):
    data: list[Array]
    paths: list[Array]
    spikes: dict[int, Findings]  # by readout
    doubts: Findings = ()  # about the trajectory


def without_spikes(data: Sequence[Array], paths: Sequence[Array]) -> Cleaned:
    """For (coil, sample) readouts on a trajectory in grid steps. If many would lose samples, it is doubted instead."""
    rule, profiles, cleaned = OUTSHINES_ECHO, list(map(power_profile, data)), Cleaned(list(data), list(paths), {})
    central = (np.hypot(*path.T) <= rule.reach for path in paths)
    echo = max(profile[near].max(initial=0) for profile, near in zip(profiles, central, strict=True))
    bright = [row for row, profile in enumerate(profiles) if profile.max() > rule.times * echo]
    if not (bright and SPIKE.is_on):
        return cleaned
    if not echo or len(bright) > max(1, OFF_CENTRE.share * len(profiles)):
        return cleaned._replace(doubts=OFF_CENTRE.fire(len(bright) / len(profiles), OFF_CENTRE.share))
    candidates = _candidates_among(profiles)
    for row in bright if rule.is_on else ():
        spike = candidates[row, : len(profiles[row])] & (profiles[row] > rule.times * echo)
        if spike.any():
            cleaned.spikes[row] = rule.fire(profiles[row].max() / echo, rule.times, f"readout {row}", part="samples")
        if (kept := ~running_max(spike, 2 * rule.ringing + 1)).any():
            cleaned.data[row], cleaned.paths[row] = data[row][:, kept], paths[row][kept]
    return cleaned


def _candidates_among(profiles: Sequence[Array]) -> Array:
    """A (readout, sample) mask. The detector compares rows, so a spiral's few long readouts are cut into several."""
    pieces = math.ceil(FEWEST_ROWS / len(profiles))
    width = math.ceil(max(map(len, profiles)) / pieces)
    power = np.array([np.pad(profile, (0, pieces * width - len(profile))) for profile in profiles]).reshape(-1, width)
    found = np.zeros(power.shape, bool)
    for each in find_candidates(power, np.outer(np.arange(len(power)), (0, 1)), centre=None):
        found[each.row, each.columns] = True
    return found.reshape(len(profiles), -1)
