"""A volume as jobs: after a transform along the readout, each position there is a (kz, ky) problem of its own.

Neither direction holds a second copy of the volume.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from aloha_mri.fourier import Array, centred
from aloha_mri.solver.backend import Tensor, constant, fft, ifft, namespace, zeros
from aloha_mri.solver.survey import measured_lines

# The measured samples that are transformed in one pass over the volume: so many bytes, or that share of it if more.
_AHEAD_BYTES, _AHEAD_SHARE = 2**27, 1 / 9
# Of the planes, that are stored together. A few would take a pass over the volume for half a cache line of each row.
_GATHERED_SHARE = 1 / 16


def cut_planes(kspace: Tensor, sampled: Array, scale: float, count: int) -> Iterator[Tensor]:
    """(coil, kz, ky, kx) with a (kz, ky) mask, as batches of `count` planes: (x, coil, 1, kz, ky) over `scale`.

    The planes come in the image's order, so that each is the neighbour of the last.
    """
    xp, (coils, nz, ny, nx) = namespace(kspace), kspace.shape
    lines = int(np.count_nonzero(sampled))
    source = constant(np.where(sampled.ravel(), np.cumsum(sampled) - 1, lines), kspace)  # of each point of a plane
    room = max(_AHEAD_BYTES // 8, int(_AHEAD_SHARE * coils * nz * ny * nx))
    ahead = count * max(1, room // (coils * lines * count))
    for first in range(0, nx, ahead):
        positions = constant((np.arange(first, min(first + ahead, nx)) - nx // 2) % nx, kspace)
        shape = positions.shape[0], coils, lines + 1  # the last line stays zero
        columns, done = zeros(shape, constant(0j, kspace)), 0
        for slab in measured_lines(kspace, sampled, scale):
            wanted = xp.take(ifft(slab, (-1,)), positions, axis=2)
            columns[..., done : done + slab.shape[1]] = xp.permute_dims(wanted, (2, 0, 1))
            done += slab.shape[1]
        for start in range(0, shape[0], count):
            batch = columns[start : min(start + count, shape[0]), ...]
            yield xp.reshape(xp.take(batch, source, axis=2), (-1, coils, 1, nz, ny))
        del columns, batch


def reference_planes(block: Tensor, nx: int) -> Tensor:
    """(coil, kz, ky, kx) as (x, coil, kz, ky), with kx cropped or padded so that its planes lie where the scan's do."""
    xp, shared = namespace(block), min(nx, block.shape[-1])
    resized = zeros((*block.shape[:-1], nx), block)
    resized[..., centred(nx, shared)] = block[..., centred(block.shape[-1], shared)]
    return xp.permute_dims(xp.roll(ifft(resized, (-1,)), nx // 2, axis=-1), (3, 0, 1, 2))


def solved_slabs(results: Iterable[Tensor], store: Tensor, keep: Array) -> Iterator[Tensor]:
    """Each partition's (coil, ky, kx) from the planes' results.

    They wait in `store`, shaped like the volume, whose (kz, ky) lines under `keep` are left as they are.
    """
    xp, nx, start = namespace(store), store.shape[-1], 0
    kept = constant(keep[..., None], store)
    for gathered in _gathered(results, nx * _GATHERED_SHARE):
        span = slice(start, start + sum(result.shape[0] for result in gathered))
        for coil in range(store.shape[0]):
            planes = xp.concat([result[:, coil, 0, ...] for result in gathered])  # (x, kz, ky)
            store[coil, :, :, span] = xp.where(kept, store[coil, :, :, span], xp.permute_dims(planes, (1, 2, 0)))
        start = span.stop
    if start != nx:
        raise ValueError(f"got {start} planes of {nx}")
    for partition in range(store.shape[1]):
        yield fft(xp.roll(store[:, partition, ...], -(nx // 2), axis=-1), (-1,), overwrite=True)


def _gathered(results: Iterable[Tensor], planes: float) -> Iterator[list[Tensor]]:
    """The list is emptied for the next, so that only one is held."""
    waiting: list[Tensor] = []
    for result in results:
        waiting.append(result)
        if sum(each.shape[0] for each in waiting) >= planes:
            yield waiting
            waiting.clear()
    if waiting:
        yield waiting
