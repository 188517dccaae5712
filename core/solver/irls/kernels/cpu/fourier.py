"""The orthonormal 2-D FFT of each channel, on 16 rows or columns at once.

SciPy's wheels use only four SIMD lanes, which made the FFT half of a step. The faster libraries are tied to the GPL
or to one vendor.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.kernels.cpu.butterflies import AT_ONCE, ROW, TIMES_I, butterflies, new_scratch, stages
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, interleaved, kernel
from aloha_mri.solver.irls.kernels.cpu.lanes import WIDE, load_wide, store
from aloha_mri.solver.irls.pyramid import LANES
from aloha_mri.solver.threads import share


def fft(images: Array, overwrite: bool = False) -> Array:
    return _transform(images, -1, overwrite)


def ifft(kspace: Array) -> Array:
    return _transform(kspace, 1, overwrite=False)


def _transform(array: Array, sign: int, overwrite: bool) -> Array:
    ny, nx = array.shape[-2:]
    source = interleaved(array).reshape(-1, ny, 2 * nx)
    target = source if overwrite else aligned(source.shape)

    def work(start: int, stop: int) -> None:
        plans = *stages(nx, sign), *stages(ny, sign)
        _planes(source[start:stop], target[start:stop], new_scratch(max(ny, nx)), *plans, TIMES_I)

    share(work, len(source), array.size)
    return target.view(np.complex64).reshape(array.shape)


@kernel
def rows_in(plane: Array, top: int, scratch: Array) -> None:
    """Some rows from `top` on become the scratch's columns. A complex value moves as one float64."""
    rows, columns = plane[top : top + AT_ONCE].view(np.float64), scratch.view(np.float64)
    for x in range(rows.shape[1]):
        for y in range(len(rows)):
            columns[np.uintp(x * AT_ONCE + y)] = rows[y, x]  # an unsigned index needs no check for wrapping


@kernel
def rows_out(scratch: Array, top: int, plane: Array) -> None:
    rows, columns = plane[top : top + AT_ONCE].view(np.float64), scratch.view(np.float64)
    whole = rows.shape[1] // LANES * LANES
    for left in range(0, whole, LANES):
        for y in range(len(rows)):
            for lane in range(LANES):
                rows[y, np.uintp(left + lane)] = columns[np.uintp((left + lane) * AT_ONCE + y)]
    for x in range(whole, rows.shape[1]):
        for y in range(len(rows)):
            rows[y, x] = columns[x * AT_ONCE + y]


@kernel
def _planes(
    source: Array,
    target: Array,
    scratch: Array,
    x_radices: Array,
    x_weights: Array,
    y_radices: Array,
    y_weights: Array,
    times_i: Array,
) -> None:
    ny, nx = source.shape[1], source.shape[2] // 2
    for plane in range(len(source)):
        for top in range(0, ny, AT_ONCE):
            rows_in(source[plane], top, scratch[0])
            rows_out(scratch[butterflies(scratch, nx, x_radices, x_weights, times_i)], top, target[plane])
        for left in range(0, 2 * nx, ROW):
            width = min(ROW, 2 * nx - left)
            for y in range(ny):
                for at in range(0, width, WIDE):
                    store(scratch, (0, y * ROW + at), load_wide(target, (plane, y, left + at)))
            half = butterflies(scratch, ny, y_radices, y_weights, times_i)
            for y in range(ny):
                for at in range(0, width, WIDE):
                    store(target, (plane, y, left + at), load_wide(scratch, (half, y * ROW + at)))
