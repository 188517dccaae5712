"""Signs that a buffer's readouts are not what their heads say. Only a mark can be right about most of them."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aloha_mri.data.finding import MARK, WARNING, Finding, Findings, Rule
from aloha_mri.fourier import Array
from aloha_mri.mrd.header import EncodingSpace
from aloha_mri.sorting.grid import Grid
from aloha_mri.sorting.inventory import Inventory
from aloha_mri.sorting.trains import are_backward

ZERO_LINES = Rule("zero-lines", WARNING, "some lines are exactly zero in every coil; taking them as not measured")
ALL_ZERO = Rule("zero-frame", MARK, "every line of this image is zero, so nothing in it was measured")
NEAR_ZERO_LINES = Rule(
    "near-zero-lines",
    MARK,
    "many {axis} hold almost nothing, not even noise, so the image may fold over; if they were skipped, leave them out "
    "or make them exactly zero",
    reach=8,  # lines, within which a measured one lies on each side
    energy=1e-6,  # of those. Noise alone keeps a measured line far above it.
    share=0.2,  # of the lines: an object's own nulls are fewer
)
SPOKES_AS_LINES = Rule(
    "spokes-as-lines",
    MARK,
    "every readout has the whole echo, as spokes do, so a Cartesian image is wrong; for a radial scan, set "
    "accumulator.angles or give its trajectory",
    least_lines=12,
    alike=0.3,  # of the strong readouts' energy, that the weak ones have. Outer lines have a hundredth, or only noise.
    with_the_echo=0.9,  # the share of readouts that peak within `echo_width` samples of the others
    echo_width=3,
)
ECHO_AT_THE_EDGE = Rule(
    "echo-at-edge",
    MARK,
    "the echo lies at the edge of k-space, as in an FFT's own order; centre k-space with fftshift",
    shortest=8,  # an axis with fewer samples has no edge to tell from its middle
    echo=10,  # its line over the others, in energy
    edge=1 / 16,  # of an axis
)
SWAPPED_COUNTERS = Rule(
    "swapped-counters",
    MARK,
    "the lines fit the header's partitions, and the partitions its lines; swap the two counters",
)
NUMBERED_IN_TURN = Rule(
    "numbered-in-turn",
    MARK,
    "the header's scan skips {axis}, but their counters skip none, so the image may fold over; number the {axis} by "
    "their place in k-space",
    unused=1 / 8,  # of an axis, at each end
)
MIXED_POLARITY = Rule(
    "mixed-polarity",
    MARK,
    "the lines of one image were read in both directions and are not phase-corrected; expect ghosts",
)
MIXED_POSITIONS = Rule(
    "mixed-positions",
    MARK,
    "the lines of one image come from different positions or directions; check the readouts' slice counter",
    mm=1.0,
    direction=0.1,  # motion correction turns a slice by less
)

_AXES = "partitions", "lines"


def check_frame(inventory: Inventory, is_epi: bool) -> Iterator[Finding]:
    yield from MIXED_POLARITY.when(not is_epi and len(set(are_backward(inventory.heads).tolist())) > 1)
    yield from mixed_positions(inventory.heads)
    yield from _spokes_as_lines(inventory)
    yield from _near_zero_lines(inventory)
    yield from ALL_ZERO.when(not inventory.energy.any())  # its neighbours would make it look measured


def check_numbering(
    inventory: Inventory, rows: Array, mask: Array, grid: Grid, encoding: EncodingSpace
) -> Iterator[Finding]:
    """`rows` is (readout, kz and ky) on the grid, and `mask` is (frame, kz, ky, kx)."""
    yield from _echo_at_the_edge(inventory, rows, grid)
    (partitions, lines), (nz, ny, _) = np.ptp(rows, axis=0) + 1, encoding.encoded.matrix
    overflows = not (grid.axes[0].header_fits and grid.axes[1].header_fits)
    yield from SWAPPED_COUNTERS.when(overflows and ny / 2 < partitions <= ny and nz / 2 < lines <= nz)
    for index, axis in enumerate(_AXES):
        sampled = np.asarray(mask.any(axis=(2 - index, 3)))  # (frame, step)
        size, steps = sampled.shape[1], np.flatnonzero(sampled.any(axis=0))
        first, stop = int(steps[0]), int(steps[-1]) + 1
        if encoding.acceleration[index] > 1 and stop - first > 1 and sampled[:, first:stop].all():
            yield from NUMBERED_IN_TURN.above(min(first, size - stop) / size, NUMBERED_IN_TURN.unused, axis=axis)


def mixed_positions(heads: Array) -> Findings:
    def spread(*fields: str) -> float:
        return float(np.fmax(*(np.ptp(heads[field], axis=0).max() for field in fields)))

    rule = MIXED_POSITIONS
    moved = rule.above(spread("position", "patient_table_position"), rule.mm)
    return moved or rule.above(spread("phase_dir", "slice_dir"), rule.direction)


def _echo_at_the_edge(inventory: Inventory, rows: Array, grid: Grid) -> Findings:
    """Along a phase-encode axis, the middle must be dark: a thin slab has no echo there."""
    rule, energy, brightest = ECHO_AT_THE_EDGE, inventory.energy, int(inventory.energy.argmax())
    if energy[brightest] <= rule.echo * np.median(energy):
        return ()
    places = [(int(grid.starts[brightest]) + inventory.peak_sample, grid.shape[2])]
    for along, size in zip(rows.T, grid.shape, strict=False):
        if energy[brightest] > rule.echo * energy[np.abs(along - size // 2) < size / 4].max(initial=0):
            places.append((int(along[brightest]), size))
    nearest = min((min(at, size - 1 - at) / size for at, size in places if size >= rule.shortest), default=1)
    return rule.below(nearest, rule.edge)


def _spokes_as_lines(inventory: Inventory) -> Findings:
    """Converters call a radial scan Cartesian if its sequence does not say otherwise."""
    rule, central = SPOKES_AS_LINES, inventory.steps[:, 0] == inventory.steps[inventory.energy.argmax(), 0]
    if len(np.unique(inventory.steps[central, 1])) < rule.least_lines:
        return ()
    (weak, strong), peaks = np.quantile(inventory.energy[central], (0.1, 0.9)), inventory.peaks[central]
    echo = np.median(peaks)
    peak_alike = echo and strong and np.mean(np.abs(peaks - echo) <= rule.echo_width) >= rule.with_the_echo
    return rule.above(weak / strong, rule.alike) if peak_alike else ()


def _near_zero_lines(inventory: Inventory) -> Iterator[Finding]:
    """Skipped lines that were stored as zeros, and that a transform's rounding has left only nearly so."""
    rule = NEAR_ZERO_LINES
    for axis, steps in zip(_AXES, inventory.steps.T, strict=True):
        energy = np.bincount(np.unique(steps, return_inverse=True)[1], inventory.energy)
        strongest = sliding_window_view(np.pad(energy, rule.reach), rule.reach).max(axis=1)
        share = np.mean(energy < rule.energy * np.minimum(strongest[: len(energy)], strongest[rule.reach + 1 :]))
        yield from rule.when(share >= rule.share, share, rule.share, axis=axis)
