"""A volume as jobs: after a transform along the readout, each position there is a (kz, ky) problem of its own.

A plane is seen by few coils, so it is compressed as it is cut, and expanded only as it goes back into k-space. Neither
direction holds a second copy of the volume. Planes count in the image's order.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from aloha_mri.fourier import Array, centred
from aloha_mri.solver.backend import Tensor, constant, each, fft, ifft, namespace, put_rows, take_rows, zeros
from aloha_mri.solver.compression import principal_coils
from aloha_mri.solver.survey import measured_lines

# The compressed samples that are made in one pass over the volume: so many bytes, or that share of it if more.
_AHEAD_BYTES, _AHEAD_SHARE = 2**27, 1 / 7
# Of the planes, that are stored together. A few would take a pass over the volume for half a cache line of each row.
_GATHERED_SHARE = 1 / 16


def plane_coils(covariances: Tensor, count: int, run: int) -> Tensor:
    """(x, virtual, coil), from the (x, coil, coil) of an uncentred transform. A run of planes shares its matrix."""
    xp, (nx, coils, _) = namespace(covariances), covariances.shape
    if count == coils:
        return xp.broadcast_to(constant(np.eye(coils, dtype=complex), covariances), covariances.shape)
    run_of = np.arange(nx) // run
    members = np.fft.ifftshift(run_of) == np.arange(run_of[-1] + 1)[:, None]
    sums = xp.reshape(constant(members + 0j, covariances) @ xp.reshape(covariances, (nx, -1)), (-1, coils, coils))
    return xp.take(principal_coils(sums, count), constant(run_of, covariances), axis=0)


def cut_planes(kspace: Tensor, sampled: Array, scale: float, matrices: Tensor, count: int) -> Iterator[Tensor]:
    """(coil, kz, ky, kx) with a (kz, ky) mask, as batches of `count` planes: (x, virtual, 1, kz, ky) over `scale`."""
    xp, (coils, nz, ny, nx), virtual = namespace(kspace), kspace.shape, matrices.shape[1]
    lines = int(np.count_nonzero(sampled))
    source = constant(np.where(sampled.ravel(), np.cumsum(sampled) - 1, lines), kspace)  # of each point of a plane
    room = max(_AHEAD_BYTES // 8, int(_AHEAD_SHARE * coils * nz * ny * nx))
    ahead = count * max(1, room // (virtual * lines * count))
    for first in range(0, nx, ahead):
        columns = _columns(kspace, sampled, scale, matrices, slice(first, min(first + ahead, nx)))
        for start in range(0, columns.shape[0], count):
            batch = columns[start : min(start + count, columns.shape[0]), ...]
            yield xp.reshape(xp.take(batch, source, axis=2), (-1, virtual, 1, nz, ny))
        del columns, batch


def _columns(kspace: Tensor, sampled: Array, scale: float, matrices: Tensor, planes: slice) -> Tensor:
    """(plane, virtual, line) of the measured lines, and of one more that is zero."""
    xp, nx, ends = namespace(kspace), kspace.shape[-1], np.cumsum([0, *sampled.sum(axis=1)]).tolist()
    matrix = matrices[planes, ...]
    centring = constant(np.exp(-2j * np.pi * (np.arange(nx) * (nx // 2) % nx) / nx), kspace)  # a shift, with no copy
    columns = zeros((*matrix.shape[:2], ends[-1] + 1), matrix)

    def of_partition(at: int) -> None:
        lines = measured_lines(kspace, sampled, at, scale)
        lines *= centring
        columns[..., ends[at] : ends[at + 1]] = matrix @ ifft(xp.permute_dims(lines, (2, 0, 1)), (0,))[planes, ...]

    each(of_partition, np.flatnonzero(sampled.any(axis=1)).tolist(), kspace)
    return columns


def reference_planes(block: Tensor, matrices: Tensor) -> Tensor:
    """(coil, kz, ky, kx) as (x, virtual, kz, ky), with kx cropped or padded so that its planes are the scan's."""
    xp, nx = namespace(block), matrices.shape[0]
    resized, shared = zeros((*block.shape[:-1], nx), block), min(nx, block.shape[-1])
    resized[..., centred(nx, shared)] = block[..., centred(block.shape[-1], shared)]
    planes = xp.permute_dims(xp.roll(ifft(resized, (-1,)), nx // 2, axis=-1), (3, 0, 1, 2))
    mixed = matrices @ xp.reshape(xp.astype(planes, matrices.dtype, copy=False), (nx, block.shape[0], -1))
    return xp.reshape(mixed, (nx, -1, *block.shape[1:3]))


def fill_lines(results: Iterable[Tensor], kspace: Tensor, wanted: Array, scale: float, matrices: Tensor) -> None:
    """Overwrite the `wanted` (kz, ky) lines of (coil, kz, ky, kx) with what the planes' results make of them.

    The results wait in those very lines, unless they are all wanted: jobs may still be cut from the measured ones.
    """
    xp, nx, virtual = namespace(kspace), kspace.shape[-1], matrices.shape[1]
    store = zeros((virtual, *kspace.shape[1:]), kspace) if wanted.all() else kspace[:virtual, ...]
    _store(results, store, constant(wanted[..., None], store))
    positions = constant((np.arange(nx) + nx // 2) % nx, kspace)
    expansion = xp.astype(xp.conj(xp.take(matrices, positions, axis=0)), kspace.dtype).mT

    def of_partition(at: int) -> None:
        rows = np.flatnonzero(wanted[at])
        solved = xp.permute_dims(take_rows(store[:, at, ...], rows), (2, 0, 1))
        lines = fft(expansion @ (xp.take(solved, positions, axis=0) * scale), (0,), overwrite=True)
        put_rows(kspace[:, at, ...], rows, xp.permute_dims(lines, (1, 2, 0)))

    each(of_partition, np.flatnonzero(wanted.any(axis=1)).tolist(), kspace)


def _store(results: Iterable[Tensor], store: Tensor, wanted: Tensor) -> None:
    xp, nx, start = namespace(store), store.shape[-1], 0
    for gathered in _gathered(results, nx * _GATHERED_SHARE):
        span = slice(start, start + sum(result.shape[0] for result in gathered))
        for coil in range(store.shape[0]):
            planes = xp.concat([result[:, coil, 0, ...] for result in gathered])  # (x, kz, ky)
            store[coil, :, :, span] = xp.where(wanted, xp.permute_dims(planes, (1, 2, 0)), store[coil, :, :, span])
        start = span.stop
    if start != nx:
        raise ValueError(f"got {start} planes of {nx}")


def _gathered(results: Iterable[Tensor], planes: float) -> Iterator[list[Tensor]]:
    """The list is emptied for the next, so that only one is held."""
    waiting: list[Tensor] = []
    for result in results:
        waiting.append(result)
        if sum(own.shape[0] for own in waiting) >= planes:
            yield waiting
            waiting.clear()
    if waiting:
        yield waiting
