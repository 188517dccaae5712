"""What a reweighting computes at each pixel: products of the channels, and local inverses."""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls import pixelwise
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, interleaved, kernel
from aloha_mri.solver.irls.kernels.cpu.lanes import (
    WIDE,
    first_half,
    load,
    load_wide,
    second_half,
    splat,
    splat_wide,
    store,
)
from aloha_mri.solver.irls.kernels.cpu.tiles import analyse, members, read_row, scratch
from aloha_mri.solver.irls.pixelwise import ChannelAxis, channel_count, pair_index
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.threads import share


def products(images: Array, scales: tuple[float, ...], axis: ChannelAxis) -> Array:
    batch, coils, frames, ny, nx = images.shape
    groups, factors = members(coils, frames, axis), np.array(scales, np.float32)
    size = 4 if axis is ChannelAxis.BAND else groups.shape[1]
    source, result = interleaved(images), aligned((batch, ny, nx // LANES, size * (size + 1) // 2, LANES))

    def work(start: int, stop: int) -> None:
        rows, tile = scratch(groups.size, nx)
        for problem, target in zip(source, result, strict=True):
            _products(problem, start, stop, factors, axis is ChannelAxis.BAND, groups, rows, tile, target)

    share(work, ny, images.size)
    return result


def local_inverse(packed: Array, epsilon: Array, weight: float) -> Array:
    _, ny, blocks, pairs, _ = packed.shape
    size, window = channel_count(packed), np.array(pixelwise.WINDOW, np.float32)
    result = aligned(packed.shape)

    def work(start: int, stop: int) -> None:
        row, tile = aligned((pairs, (blocks + 1) * LANES)), aligned((pairs + size, LANES))
        for problem, level, target in zip(packed, epsilon.ravel(), result, strict=True):
            _local_inverse(problem, start, stop, window, 1 / float(level), weight, pair_index(size), row, tile, target)

    share(work, ny, packed.size)
    return result


@kernel
def _products(
    images: Array,
    start: int,
    stop: int,
    scales: Array,
    of_bands: bool,
    groups: Array,
    rows: Array,
    tile: Array,
    result: Array,
) -> None:
    read_row(images, start, rows)
    for y in range(start, stop):
        read_row(images, y + 1, rows)
        for block in range(result.shape[1]):
            analyse(rows, y, block * LANES, scales, tile)
            if of_bands:
                _band_products(tile, result[y, block])
            else:
                _channel_products(tile, groups, result[y, block])


@kernel
def _band_products(tile: Array, result: Array) -> None:
    p00 = p10 = p11 = p20 = p21 = p22 = p30 = p31 = p32 = p33 = splat(0)
    for plane in range(len(tile)):
        b0, b1 = load(tile, (plane, 0)), load(tile, (plane, LANES))
        b2, b3 = load(tile, (plane, 2 * LANES)), load(tile, (plane, 3 * LANES))
        p00, p10, p11 = p00 + b0 * b0, p10 + b1 * b0, p11 + b1 * b1
        p20, p21, p22 = p20 + b2 * b0, p21 + b2 * b1, p22 + b2 * b2
        p30, p31, p32, p33 = p30 + b3 * b0, p31 + b3 * b1, p32 + b3 * b2, p33 + b3 * b3
    for pair, total in enumerate((p00, p10, p11, p20, p21, p22, p30, p31, p32, p33)):
        store(result, (pair, 0), total)


@kernel
def _channel_products(tile: Array, groups: Array, result: Array) -> None:
    """A 2 x 2 block of the matrix at a time: the real and imaginary parts of two complex channels."""
    for i in range(0, groups.shape[1], 2):
        upper, lower = i * (i + 1) // 2, (i + 1) * (i + 2) // 2  # where the block's two rows are packed
        for j in range(0, i + 1, 2):
            rr = ri = ir = ii = splat_wide(0)
            for group in range(len(groups)):
                left, right = np.intp(groups[group, i]), np.intp(groups[group, j])
                for bands in (0, WIDE):
                    a, b = load_wide(tile, (left, bands)), load_wide(tile, (left + 1, bands))
                    c, d = load_wide(tile, (right, bands)), load_wide(tile, (right + 1, bands))
                    rr, ri, ir, ii = rr + a * c, ri + a * d, ir + b * c, ii + b * d
            store(result, (upper + j, 0), first_half(rr) + second_half(rr))
            if j < i:
                store(result, (upper + j + 1, 0), first_half(ri) + second_half(ri))
            store(result, (lower + j, 0), first_half(ir) + second_half(ir))
            store(result, (lower + j + 1, 0), first_half(ii) + second_half(ii))


@kernel
def _invert(index: Array, tile: Array) -> None:
    """Gauss-Jordan sweeps, which turn a packed positive definite matrix into minus its inverse."""
    size = index.shape[0]
    column = tile.shape[0] - size
    for k in range(size):
        for i in range(size):
            store(tile, (column + i, 0), load(tile, (index[k, i], 0)))
        reciprocal = splat(1) / load(tile, (column + k, 0))
        for i in range(size):
            factor, first = load(tile, (column + i, 0)) * reciprocal, index[i, 0]
            for j in range(i + 1):
                store(tile, (first + j, 0), load(tile, (first + j, 0)) - factor * load(tile, (column + j, 0)))
        for i in range(size):
            store(tile, (index[k, i], 0), load(tile, (column + i, 0)) * reciprocal)
        store(tile, (index[k, k], 0), splat(0) - reciprocal)


@kernel
def _local_inverse(
    packed: Array,
    start: int,
    stop: int,
    window: Array,
    gain: float,
    weight: float,
    index: Array,
    row: Array,
    tile: Array,
    result: Array,
) -> None:
    ny, blocks, pairs, _ = packed.shape
    reach, nx = len(window) // 2, blocks * LANES
    w0, w1, w2 = splat(window[0]), splat(window[1]), splat(window[2])
    for y in range(start, stop):
        y0, y1, y3, y4 = (y - 2) % ny, (y - 1) % ny, (y + 1) % ny, (y + 2) % ny
        for block in range(blocks):
            for pair in range(pairs):
                far = load(packed, (y0, block, pair, 0)) + load(packed, (y4, block, pair, 0))
                near = load(packed, (y1, block, pair, 0)) + load(packed, (y3, block, pair, 0))
                total = w0 * far + w1 * near + w2 * load(packed, (y, block, pair, 0))
                store(row, (pair, block * LANES + reach), total * splat(gain))
        for pair in range(pairs):
            for x in range(reach):
                row[pair, x] = row[pair, nx + x]
                row[pair, nx + reach + x] = row[pair, reach + x]
        for block in range(blocks):
            x = block * LANES
            for pair in range(pairs):
                far = load(row, (pair, x)) + load(row, (pair, x + 4))
                near = load(row, (pair, x + 1)) + load(row, (pair, x + 3))
                store(tile, (pair, 0), w0 * far + w1 * near + w2 * load(row, (pair, x + 2)))
            for i in range(index.shape[0]):
                store(tile, (index[i, i], 0), load(tile, (index[i, i], 0)) + splat(1))
            _invert(index, tile)
            for pair in range(pairs):
                store(result, (y, block, pair, 0), splat(-weight) * load(tile, (pair, 0)))
