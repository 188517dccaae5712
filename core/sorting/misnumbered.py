"""Lines that fit a grid, but not the one that their counters mean. Only a mark can be right about them."""

from collections.abc import Iterator

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting.grid import Grid
from aloha_mri.sorting.inventory import Inventory

_SHORTEST = 8  # an axis with fewer samples has no edge to tell from its middle
_ECHO = 10  # its line over the others, in energy
_EDGE = 1 / 16  # of an axis
_UNUSED = 1 / 8  # of an axis, at each end


def misnumbered(inventory: Inventory, rows: Array, mask: Array, grid: Grid, encoding: Encoding) -> Iterator[str]:
    """`rows` is (readout, kz and ky) on the grid, and `mask` is (frame, kz, ky, kx)."""
    if _echo_is_at_the_edge(inventory, rows, grid):
        yield "the echo lies at the edge of k-space, as in an FFT's own order; centre k-space with fftshift"
    if _steps_are_swapped(rows, grid, encoding):
        yield "the lines fit the header's partitions, and the partitions its lines; swap the two counters"
    for index, label in enumerate(("partitions", "lines")):
        if encoding.acceleration[index] > 1 and _closed_up(np.asarray(mask.any(axis=(2 - index, 3)))):
            yield (
                f"the header's scan skips {label}, but their counters skip none, so the image may fold over; "
                f"number the {label} by their place in k-space"
            )


def _echo_is_at_the_edge(inventory: Inventory, rows: Array, grid: Grid) -> bool:
    """Along a phase-encode axis, the middle must be dark: a thin slab has no echo there."""
    energy = inventory.energy
    brightest = int(energy.argmax())
    if energy[brightest] <= _ECHO * np.median(energy):
        return False
    for along, size in zip(rows.T, grid.shape, strict=False):
        middle = energy[np.abs(along - size // 2) < size / 4]
        if _at_the_edge(int(along[brightest]), size) and energy[brightest] > _ECHO * middle.max(initial=0):
            return True
    return _at_the_edge(int(grid.starts[brightest]) + inventory.peak_sample, grid.shape[2])


def _at_the_edge(place: int, size: int) -> bool:
    return size >= _SHORTEST and min(place, size - 1 - place) < _EDGE * size


def _steps_are_swapped(rows: Array, grid: Grid, encoding: Encoding) -> bool:
    partitions, lines = np.ptp(rows, axis=0) + 1
    nz, ny, _ = encoding.encoded.matrix
    overflows = not (grid.axes[0].header_fits and grid.axes[1].header_fits)
    return bool(overflows and ny / 2 < partitions <= ny and nz / 2 < lines <= nz)


def _closed_up(sampled: Array) -> bool:
    """Whether each frame of (frame, step) is one block, that leaves both ends of the axis unused."""
    size, steps = sampled.shape[1], np.flatnonzero(sampled.any(axis=0))
    first, stop = int(steps[0]), int(steps[-1]) + 1
    return bool(stop - first > 1 and min(first, size - stop) > _UNUSED * size and sampled[:, first:stop].all())
