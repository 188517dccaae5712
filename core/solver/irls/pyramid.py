"""The pyramid: ever larger crops of k-space about the echo's peak, each on a grid of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, zeros

LANES = 8  # the CPU kernels take this many pixels of a row at a time
SMALLEST_CROP = 24
MARGIN = 6  # free samples between a crop's edges, which the circular filters would otherwise join


@dataclass(frozen=True)
class Level:
    """A crop, and the grid that holds it with the peak at index 0, as an uncentred FFT wants it."""

    spans: tuple[slice, slice]
    shifts: tuple[int, int]
    grid: tuple[int, int]
    reach: tuple[int, int]  # of the crop from the peak

    def crop(self, kspace: Tensor) -> Tensor:
        padded = zeros((*kspace.shape[:-2], *self.grid), kspace)
        for in_kspace, on_grid in self.quadrants():
            padded[..., *on_grid] = kspace[..., *in_kspace]
        return padded

    def widened(self, margin: tuple[int, int]) -> "Level":
        """For k-space with so many more samples at both ends of each axis."""
        y, x = (slice(span.start, span.stop + 2 * more) for span, more in zip(self.spans, margin, strict=True))
        return replace(self, spans=(y, x), shifts=(self.shifts[0] + margin[0], self.shifts[1] + margin[1]))

    def paste(self, gridded: Tensor, kspace: Tensor) -> None:
        for in_kspace, on_grid in self.quadrants():
            kspace[..., *in_kspace] = gridded[..., *on_grid]

    def quadrants(self) -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice]]]:
        """What lies before the peak on an axis wraps round to the grid's end."""
        halves = []
        for span, before, size in zip(self.spans, self.shifts, self.grid, strict=True):
            peak = span.start + before
            wrapped = [(slice(span.start, peak), slice(size - before, size))] if before else []
            halves.append([(slice(peak, span.stop), slice(0, span.stop - peak)), *wrapped])
        for (y, grid_y), (x, grid_x) in product(*halves):
            yield (y, x), (grid_y, grid_x)

    def taper(self, reach: Array | tuple[float, float]) -> Array:
        """A window on the grid that falls smoothly from the peak to zero at `reach`, which may be (problem, 2)."""
        y, x = (
            np.cos(np.pi / 2 * np.minimum(np.abs(np.fft.fftfreq(n, 1 / n)) / far[:, None], 1)).round(6)
            for n, far in zip(self.grid, np.reshape(reach, (-1, 2)).T, strict=True)
        )
        return np.reshape(y[:, :, None] * x[:, None, :], (-1, 1, 1, *self.grid) if np.ndim(reach) > 1 else self.grid)


def pyramid(shape: tuple[int, ...], peak: tuple[int, int], depth: int | None) -> list[Level]:
    """From the centre outward. The last level is the whole of k-space."""
    depth = depth or (3 if max(shape) < 384 else 4)
    levels = (_level(shape, peak, halvings) for halvings in reversed(range(depth)))
    return list({level.reach: level for level in levels}.values())  # crops stop shrinking at the smallest


def _level(shape: tuple[int, ...], peak: tuple[int, int], halvings: int) -> Level:
    # The grid is symmetric about the peak even where the data are not, to leave room for their mirror image.
    widest = [max(at, n - at) for n, at in zip(shape, peak, strict=True)]
    ry, rx = (max(far >> halvings, min(far, SMALLEST_CROP // 2)) for far in widest)
    y, x = (slice(max(at - far, 0), min(at + far, n)) for n, at, far in zip(shape, peak, (ry, rx), strict=True))
    grid = _fast_length(2 * ry + MARGIN, 1), _fast_length(2 * rx + MARGIN, LANES)
    return Level((y, x), (peak[0] - y.start, peak[1] - x.start), grid, (ry, rx))


def _fast_length(least: int, multiple: int) -> int:
    """The first multiple from `least` on that has no prime factor above 11."""
    length = -(-least // multiple) * multiple
    while pow(2 * 3 * 5 * 7 * 11, length.bit_length(), length):
        length += multiple
    return length
