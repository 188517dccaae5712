"""From images to the tile of bands that the other kernels work on.

A kernel walks along a row of one problem, LANES pixels at a time, with all their channels in the first-level cache.
A plane is the real or the imaginary part of one coil's frame. Plane p's four bands lie side by side in row p of a
tile, so that a wide vector holds two of them.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, kernel
from aloha_mri.solver.irls.kernels.cpu.lanes import load, splat, store
from aloha_mri.solver.irls.pixelwise import ChannelAxis
from aloha_mri.solver.irls.pyramid import LANES


def members(coils: int, frames: int, axis: ChannelAxis) -> Array:
    """(group, channel): the planes that one matrix mixes, for the coils or the frames side by side."""
    planes = np.arange(2 * coils * frames, dtype=np.uint32).reshape(coils, frames, 2)
    grouped = planes.transpose(1, 0, 2) if axis is ChannelAxis.COIL else planes
    return np.ascontiguousarray(grouped.reshape(len(grouped), -1))


def scratch(planes: int, nx: int) -> tuple[Array, Array]:
    """Two rows of each plane, and a tile."""
    return aligned((2, planes, nx + LANES)), aligned((planes, 4 * LANES))


@kernel
def read_row(images: Array, y: int, rows: Array) -> None:
    """Split row y into planes, in the half of `rows` that its parity picks, with one wrapped pixel after it."""
    nx = images.shape[2] // 2
    source, half = y % images.shape[1], y & 1
    for channel in range(images.shape[0]):
        pixels, real, imaginary = images[channel, source], rows[half, 2 * channel], rows[half, 2 * channel + 1]
        for x in range(nx):
            real[x] = pixels[2 * x]
            imaginary[x] = pixels[2 * x + 1]
        real[nx] = pixels[0]
        imaginary[nx] = pixels[1]


@kernel
def analyse(rows: Array, y: int, x: int, scales: Array, tile: Array) -> None:
    top, bottom = y & 1, 1 - (y & 1)
    s0, s1, s2, s3 = splat(scales[0]), splat(scales[1]), splat(scales[2]), splat(scales[3])
    for plane in range(rows.shape[1]):
        a, b = load(rows, (top, plane, x)), load(rows, (top, plane, x + 1))
        c, d = load(rows, (bottom, plane, x)), load(rows, (bottom, plane, x + 1))
        store(tile, (plane, 0), s0 * ((a + b) + (c + d)))
        store(tile, (plane, LANES), s1 * ((a - b) + (c - d)))
        store(tile, (plane, 2 * LANES), s2 * ((a + b) - (c + d)))
        store(tile, (plane, 3 * LANES), s3 * ((a - b) - (c - d)))
