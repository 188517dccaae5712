"""`compression.mix_columns` on 16 lines at once, which stay in the cache from their transform to its inverse."""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.irls.kernels.cpu.butterflies import AT_ONCE, ROW, TIMES_I, butterflies, new_scratch, stages
from aloha_mri.solver.irls.kernels.cpu.compiling import aligned, kernel
from aloha_mri.solver.irls.kernels.cpu.fourier import rows_in, rows_out
from aloha_mri.solver.irls.kernels.cpu.lanes import WIDE, load_everywhere, load_wide, splat_wide, store, swap_parts
from aloha_mri.solver.threads import share


def mix_columns(matrix: Array, lines: Array) -> Array:
    (batch, nx, new, old), count = matrix.shape, lines.shape[2]
    result = np.empty((batch, new, count, nx), np.complex64)
    matrices, sources = (np.ascontiguousarray(each, np.complex64).view(np.float32) for each in (matrix, lines))

    def work(start: int, stop: int) -> None:
        space = new_scratch(nx), aligned((nx, old, ROW)), aligned((new, nx * ROW))
        plan = *stages(nx, 1), stages(nx, -1)[1], TIMES_I
        for factors, source, target in zip(matrices, sources, result.view(np.float32), strict=True):
            _mix(factors, source, start * AT_ONCE, stop * AT_ONCE, *plan, *space, target)

    share(work, -(-count // AT_ONCE), lines.size + result.size)
    return result


@kernel
def _mix(
    matrices: Array,
    lines: Array,
    start: int,
    stop: int,
    radices: Array,
    there: Array,
    back: Array,
    times_i: Array,
    scratch: Array,
    columns: Array,
    mixed: Array,
    result: Array,
) -> None:
    nx, signs = len(matrices), load_wide(times_i, (0,))
    for top in range(start, stop, AT_ONCE):
        for old in range(len(lines)):
            rows_in(lines[old], top, scratch[0])
            half = butterflies(scratch, nx, radices, there, times_i)
            for x in range(nx):
                for at in (0, WIDE):
                    store(columns, (x, old, at), load_wide(scratch, (half, x * ROW + at)))
        for x in range(nx):
            for new in range(len(result)):
                a = b = c = d = splat_wide(0)
                for old in range(len(lines)):
                    real = load_everywhere(matrices, (x, new, 2 * old))
                    imaginary = load_everywhere(matrices, (x, new, 2 * old + 1))
                    first, second = load_wide(columns, (x, old, 0)), load_wide(columns, (x, old, WIDE))
                    a, b, c, d = a + real * first, b + imaginary * first, c + real * second, d + imaginary * second
                store(mixed, (new, x * ROW), a + signs * swap_parts(b))
                store(mixed, (new, x * ROW + WIDE), c + signs * swap_parts(d))
        for new in range(len(result)):
            for at in range(0, nx * ROW, WIDE):
                store(scratch, (0, at), load_wide(mixed, (new, at)))
            rows_out(scratch[butterflies(scratch, nx, radices, back, times_i)], top, result[new])
