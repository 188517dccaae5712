"""Where samples go on the grid."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.data.finding import CHOICE, WARNING, Rule
from aloha_mri.fourier import Array
from aloha_mri.sorting.centre import CENTRE_FROM_DATA, OVERSHOOT, Evidence, find_centre, size_for

ECHO_UNSTATED = Rule(
    "echo-unstated", WARNING, "the readouts do not say where their echo is (center_sample); taking it from the data"
)
ECHO_SLIP = Rule(
    "echo-slip",
    CHOICE,
    "the readouts overhang the header's matrix by {value} samples, as writers differ on the centre; moving them in",
    samples=2,
)
MARGIN = Rule(
    "unsampled-margin",
    CHOICE,
    "taking the {value} lines or samples missing at an edge of k-space as partial Fourier, and not as a gap to fill",
    gaps=3,  # times the widest one between lines
)


@dataclass(frozen=True)
class Axis:
    size: int
    shift: int  # add it to a counter to get a row
    declared: slice  # the rows that the header says are acquired
    header_fits: bool  # False when the header's matrix cannot be right


def place_steps(evidence: Evidence, forced: int | None) -> Axis:
    """Place a phase-encode axis. `forced` is the user's centre."""
    centre = find_centre(evidence) if forced is None else forced
    size = evidence.grid_for(centre)
    shift = size // 2 - centre
    return Axis(size, shift, _declared_rows(evidence, size, shift), size <= OVERSHOOT * evidence.size)


def _declared_rows(evidence: Evidence, size: int, shift: int) -> slice:
    """The header's limits on the grid, if they hold all the lines; else the whole grid."""
    if limit := evidence.limit:
        start = limit.minimum - evidence.stated + size // 2
        if start <= evidence.first + shift and evidence.last + shift < start + limit.count:
            return slice(max(0, start), min(size, start + limit.count))
    return slice(0, size)


def place_readouts(lengths: Array, centres: Array, peak: int, size: int) -> tuple[int, Array]:
    """The grid's size, and the column of each readout's first sample. `peak` stands in for unknown centres."""
    from_end = lengths - (np.maximum(size, lengths) + 1) // 2  # an asymmetric echo usually lacks its start
    usual = np.where(np.abs(from_end - peak) < np.abs(lengths // 2 - peak), from_end, lengths // 2)
    is_near = np.abs(usual - peak) <= CENTRE_FROM_DATA.echo_shift
    guesses = np.where((lengths >= size) | is_near, usual, np.clip(peak, from_end, size // 2))
    guesses = guesses if ECHO_UNSTATED.is_on else lengths // 2
    centres = np.where((centres > 0) & (centres < lengths), centres, guesses)
    starts = size // 2 - centres
    inside = np.clip(starts, 0, np.maximum(size - lengths, 0))
    slip = np.abs(inside - starts).max()
    if lengths.max() <= size and (not slip or ECHO_SLIP.when(slip <= ECHO_SLIP.samples, slip, ECHO_SLIP.samples)):
        return size, inside
    grid = size_for(int(centres.max()), int((lengths - centres).max()), size)
    return grid, grid // 2 - centres


def acquired_extent(sampled: Array, declared: slice) -> slice:
    """Tell an edge that was never meant to be sampled from the last gap of an undersampled scan."""
    rows = np.flatnonzero(sampled)
    first, stop = int(rows[0]), int(rows[-1]) + 1
    longest = MARGIN.gaps * (int(np.diff(rows).max(initial=1)) - 1)
    return slice(
        first if first < declared.start or MARGIN.above(first - declared.start, longest) else declared.start,
        stop if stop > declared.stop or MARGIN.above(declared.stop - stop, longest) else declared.stop,
    )
