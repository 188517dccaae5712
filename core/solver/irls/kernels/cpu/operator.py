"""A penalty on images in one pass over them: to bands, through each pixel's matrices, and back."""

from collections.abc import Callable

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, interleaved, kernel
from aloha_mri.solver.irls.kernels.cpu.fourier import fft, ifft
from aloha_mri.solver.irls.kernels.cpu.lanes import WIDE, load, load_twice, load_wide, prefetch, splat, store
from aloha_mri.solver.irls.kernels.cpu.tiles import analyse, members, read_row, scratch
from aloha_mri.solver.irls.pixelwise import ChannelAxis, Penalties, pair_index
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.threads import share


def penalty_operator(
    penalties: Penalties, scales: tuple[float, ...], shape: tuple[int, ...]
) -> Callable[[Array], Array]:
    batch, coils, frames, ny, nx = shape
    unused = np.empty((batch, ny, nx // LANES, 0, LANES), np.float32)
    by_coil, by_frame, by_band = (np.ascontiguousarray(penalties.get(axis, unused)) for axis in ChannelAxis)
    coil_tables = members(coils, frames, ChannelAxis.COIL), (LANES * pair_index(2 * coils)).astype(np.uint32)
    frame_tables = members(coils, frames, ChannelAxis.FRAME), (LANES * pair_index(2 * frames)).astype(np.uint32)
    factors, planes = np.array(scales, np.float32), 2 * coils * frames

    def apply(images: Array) -> Array:
        result = aligned(shape, np.complex64)
        source, target = interleaved(images), interleaved(result)

        def work(start: int, stop: int) -> None:
            space = *scratch(planes, nx), aligned((planes, 4 * LANES)), aligned((planes, 4, nx + LANES))
            for at in range(batch):
                matrices = by_coil[at], *coil_tables, by_frame[at], *frame_tables, by_band[at]
                _apply(source[at], start, stop, factors, *matrices, *space, target[at])

        share(work, ny, images.size)
        return result

    return apply


def through_images(operator: Callable[[Array], Array], kspace: Array) -> Array:
    return fft(operator(ifft(kspace)), overwrite=True)


@kernel
def _mix_channels(matrices: Array, groups: Array, index: Array, tile: Array, mixed: Array) -> None:
    """Two output planes and four bands at a time, so that each value loaded is used several times.

    `index` counts numbers from the start of `matrices`, and the tile is read so too, which spares multiplications.
    """
    size = groups.shape[1]
    ahead = len(matrices)  # the next pixels' matrices: they are read in an order that no processor foresees
    for group in range(len(groups)):
        for i in range(0, size, 2):
            to = np.intp(groups[group, i])
            r0, r1 = load_wide(mixed, (to, 0)), load_wide(mixed, (to, WIDE))
            i0, i1 = load_wide(mixed, (to + 1, 0)), load_wide(mixed, (to + 1, WIDE))
            if group == 0:
                for pair in range(0, size + 1, 2):
                    prefetch(matrices, (ahead + pair, 0))
                ahead += size + 1
            for j in range(0, size, 2):
                plane = np.intp(groups[group, j]) * 2 * WIDE
                for part in (0, 1):
                    real = load_twice(matrices, (0, index[i, j + part]))
                    imaginary = load_twice(matrices, (0, index[i + 1, j + part]))
                    at = plane + part * 2 * WIDE
                    b0, b1 = load_wide(tile, (0, at)), load_wide(tile, (0, at + WIDE))
                    r0, r1, i0, i1 = r0 + real * b0, r1 + real * b1, i0 + imaginary * b0, i1 + imaginary * b1
            store(mixed, (to, 0), r0)
            store(mixed, (to, WIDE), r1)
            store(mixed, (to + 1, 0), i0)
            store(mixed, (to + 1, WIDE), i1)


@kernel
def _mix_bands(matrices: Array, tile: Array, mixed: Array) -> None:
    m00, m10, m11 = load(matrices, (0, 0)), load(matrices, (1, 0)), load(matrices, (2, 0))
    m20, m21, m22 = load(matrices, (3, 0)), load(matrices, (4, 0)), load(matrices, (5, 0))
    m30, m31, m32 = load(matrices, (6, 0)), load(matrices, (7, 0)), load(matrices, (8, 0))
    m33 = load(matrices, (9, 0))
    for plane in range(len(tile)):
        b0, b1 = load(tile, (plane, 0)), load(tile, (plane, LANES))
        b2, b3 = load(tile, (plane, 2 * LANES)), load(tile, (plane, 3 * LANES))
        store(mixed, (plane, 0), m00 * b0 + m10 * b1 + m20 * b2 + m30 * b3)
        store(mixed, (plane, LANES), m10 * b0 + m11 * b1 + m21 * b2 + m31 * b3)
        store(mixed, (plane, 2 * LANES), m20 * b0 + m21 * b1 + m22 * b2 + m32 * b3)
        store(mixed, (plane, 3 * LANES), m30 * b0 + m31 * b1 + m32 * b2 + m33 * b3)


@kernel
def _synthesise(mixed: Array, x: int, scales: Array, corners: Array) -> None:
    """The adjoint of `analyse`: what each pixel owes the four corners of its 2 x 2 block."""
    s0, s1, s2, s3 = splat(scales[0]), splat(scales[1]), splat(scales[2]), splat(scales[3])
    for plane in range(len(mixed)):
        a, b = s0 * load(mixed, (plane, 0)), s1 * load(mixed, (plane, LANES))
        c, d = s2 * load(mixed, (plane, 2 * LANES)), s3 * load(mixed, (plane, 3 * LANES))
        store(corners, (plane, 0, x), (a + b) + (c + d))
        store(corners, (plane, 1, x + 1), (a - b) + (c - d))
        store(corners, (plane, 2, x), (a + b) - (c + d))
        store(corners, (plane, 3, x + 1), (a - b) - (c - d))


@kernel
def _add_row(corners: Array, side: int, y: int, images: Array) -> None:
    """Start row y with the bottom corners (side 2) of the row above, or add its own top corners (side 0)."""
    nx = images.shape[2] // 2
    for channel in range(images.shape[0]):
        pixels, real, imaginary = images[channel, y], corners[2 * channel], corners[2 * channel + 1]
        a, b, c, d = real[side], real[side + 1], imaginary[side], imaginary[side + 1]
        b[0] = b[nx]
        d[0] = d[nx]
        if side:
            for x in range(nx):
                pixels[2 * x] = a[x] + b[x]
                pixels[2 * x + 1] = c[x] + d[x]
        else:
            for x in range(nx):
                pixels[2 * x] += a[x] + b[x]
                pixels[2 * x + 1] += c[x] + d[x]


@kernel
def _apply(
    images: Array,
    start: int,
    stop: int,
    scales: Array,
    by_coil: Array,
    coil_groups: Array,
    coil_index: Array,
    by_frame: Array,
    frame_groups: Array,
    frame_index: Array,
    by_band: Array,
    rows: Array,
    tile: Array,
    mixed: Array,
    corners: Array,
    result: Array,
) -> None:
    """Rows `start` to `stop` of the result. The row above them is computed too, for what it owes the first."""
    read_row(images, start - 1, rows)
    for y in range(start - 1, stop):
        read_row(images, y + 1, rows)
        for block in range(by_band.shape[1]):
            analyse(rows, y, block * LANES, scales, tile)
            if by_band.shape[2]:
                _mix_bands(by_band[y, block], tile, mixed)
            else:
                mixed[:] = 0
            if by_coil.shape[2]:
                _mix_channels(by_coil[y, block], coil_groups, coil_index, tile, mixed)
            if by_frame.shape[2]:
                _mix_channels(by_frame[y, block], frame_groups, frame_index, tile, mixed)
            _synthesise(mixed, block * LANES, scales, corners)
        if y >= start:
            _add_row(corners, np.intp(0), y, result)
        if y + 1 < stop:
            _add_row(corners, np.intp(2), y + 1, result)
