"""A 3-D buffer that is filled a line at a time, and never holds the readout's oversampling.

The accumulator starts one on the header's word as the lines arrive. The data have the last word as always: if they
call for another layout, the volume is filled again from the spool.
"""

from typing import NamedTuple

import numpy as np

from aloha_mri.corrections.oversampling import cropped_length, narrowed
from aloha_mri.fourier import Array
from aloha_mri.mrd import Acquisition
from aloha_mri.mrd.header import Encoding
from aloha_mri.sorting.placement import place_readouts
from aloha_mri.sorting.spool import energy_profile
from aloha_mri.sorting.steps import STEPS


class Layout(NamedTuple):
    coils: int
    grid: tuple[int, ...]  # (kz, ky, kx)
    start: int  # the column of every readout's first sample
    samples: int  # of every readout
    width: int  # of the buffer: the grid's, or less without the oversampling


class Volume:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._data = np.zeros((layout.coils, 1, *layout.grid[:2], layout.width), np.complex64)
        self._repeats = np.zeros(layout.grid[:2], np.uint16)
        self._placed: dict[int, tuple[int, int, float]] = {}  # by offset in the spool: kz, ky and the energy

    def add(self, offset: int, line: Acquisition, kz: int, ky: int) -> None:
        _, (_, _, size), start, samples, width = self.layout
        padded = line.data if samples == size else np.pad(line.data, [(0, 0), (start, size - start - samples)])
        row = narrowed(padded, width)
        self._data[:, 0, kz, ky] += row
        self._repeats[kz, ky] += 1
        self._placed[offset] = kz, ky, float(energy_profile(row).sum())

    def holds(self, layout: Layout, offsets: Array, rows: Array) -> bool:
        """Whether it has just these readouts, at these (kz, ky)."""
        placed = [self._placed.get(offset, ())[:2] for offset in offsets.tolist()]
        return layout == self.layout and len(offsets) == len(self._placed) and placed == list(map(tuple, rows.tolist()))

    def energies(self, offsets: Array) -> Array:
        """Of those readouts as they were placed."""
        return np.array([self._placed[offset][2] for offset in offsets.tolist()])

    def finish(self) -> tuple[Array, Array]:
        """The (coil, 1, kz, ky, width) mean at each position, and the (1, kz, ky, kx) count of its samples."""
        if self._repeats.max() > 1:
            self._data /= np.maximum(self._repeats, 1).astype(np.float32)[..., None]
        counts = np.zeros((1, *self.layout.grid), np.uint16)
        counts[..., self.layout.start : self.layout.start + self.layout.samples] = self._repeats[..., None]
        return self._data, counts


class ExpectedVolume:
    """Places lines where the header says that they go, for as long as they can go there."""

    def __init__(self, encoding: Encoding, first: Acquisition, crop: bool) -> None:
        nz, ny, nx = encoding.encoded.matrix
        coils, samples = first.data.shape
        size, starts = place_readouts(
            np.array([samples]), np.array([int(first.head["center_sample"])]), samples // 2, nx
        )
        fovs = encoding.encoded.fov[2], encoding.recon.fov[2]
        width = cropped_length(size, *fovs) if crop and all(fovs) else size
        self.volume: Volume | None = Volume(Layout(coils, (nz, ny, size), int(starts[0]), samples, width))
        self._shifts = [n // 2 - encoding.centre(name) for n, name in zip((nz, ny), STEPS, strict=True)]

    def add(self, offset: int, line: Acquisition) -> None:
        if self.volume is None:
            return
        layout = self.volume.layout
        kz, ky = (line.counter(name) + shift for name, shift in zip(STEPS, self._shifts, strict=True))
        if line.data.shape == (layout.coils, layout.samples) and 0 <= kz < layout.grid[0] and 0 <= ky < layout.grid[1]:
            self.volume.add(offset, line, kz, ky)
        else:
            self.volume = None

    def take(self) -> Volume | None:
        volume, self.volume = self.volume, None
        return volume
