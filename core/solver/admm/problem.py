"""One problem: cut it into planes, choose the settings, and solve the planes in batches that fit in memory."""

import math

import numpy as np

from aloha_mri.errors import LimitError
from aloha_mri.fourier import Array
from aloha_mri.solver.admm.hankel import Hankel
from aloha_mri.solver.admm.presets import PRESETS, preset_for
from aloha_mri.solver.admm.pyramid import AdmmLevel, build_levels, descend
from aloha_mri.solver.backend import Tensor, fft, ifft, namespace, on_host, to_host
from aloha_mri.solver.job import Cancel, Settings
from aloha_mri.solver.options import Options
from aloha_mri.solver.survey import survey

MAX_MATRIX_BYTES = 2**30  # the solver holds about five arrays of this size at once
HOST_BATCH_BYTES = 2**22  # a CPU is fastest while the matrices stay in its cache,
DEVICE_BATCH_BYTES = 2**28  # and a GPU when it has many at once


def complete_admm(
    kspace: Tensor, mask: Tensor, options: Options, centre: tuple[int, int], cancel: Cancel | None = None
) -> tuple[Tensor, Settings]:
    """Fill (coil, frame, ky, kx) k-space, which is zero outside the (frame, ky, kx) mask, and say how.

    `centre` is the index of DC. `cancel` is called at every step, and stops the work by raising.
    """
    xp = namespace(kspace)
    coils = kspace.shape[0]
    sampled = to_host(mask)
    dynamic = _is_kt(sampled)
    scale = float(xp.max(xp.abs(kspace))) or 1.0
    noise = None
    if options.noisy:
        noise = survey(kspace, sampled, centre).noise if options.noise is None else options.noise / scale

    if dynamic:
        planes = xp.permute_dims(ifft(kspace / scale, (-1,)), (3, 0, 2, 1))
        plane_masks = np.broadcast_to(sampled[..., 0].T, (planes.shape[0], 1, *planes.shape[2:]))
    else:
        planes, plane_masks = xp.permute_dims(kspace / scale, (1, 0, 2, 3)), sampled[:, None]

    name = options.preset or preset_for(coils, dynamic)
    levels = build_levels(coils, planes.shape[2:], (centre[0], None if dynamic else centre[1]), PRESETS[name], options)
    planes, ranks = _solve_in_batches(planes, plane_masks, levels, noise, cancel or (lambda: None))

    if dynamic:
        filled = fft(xp.permute_dims(planes, (1, 3, 2, 0)), (-1,)) * scale
    else:
        filled = xp.permute_dims(planes, (1, 0, 2, 3)) * scale

    settings: Settings = {
        "preset": name,
        "planes": "ky-t" if dynamic else "ky-kx",
        "weighting": options.weighting,
        "coil_layout": options.coil_layout,
        "filter": "x".join(map(str, levels[0].hankel.taps)),
        "levels": len(levels),
        "ranks": ",".join(map(str, ranks)),
        "steps": ",".join(str(level.steps) for level in levels),
        "mu": levels[0].mu,
    }
    if noise is not None:
        return filled, settings | {"noise": noise * scale}
    return xp.where(mask, kspace, filled), settings


def _is_kt(mask: Array) -> bool:
    """Whether the frames hold whole readouts, on lines that differ. Otherwise each frame is a problem of its own."""
    lines = mask[..., :1]
    return bool((mask == lines).all() and (lines != lines[0]).any())


def _solve_in_batches(
    planes: Tensor, masks: Array, levels: list[AdmmLevel], noise: float | None, cancel: Cancel
) -> tuple[Tensor, list[int]]:
    """The completed planes, and the highest rank at each level."""
    count = planes.shape[0]
    size = max(1, (HOST_BATCH_BYTES if on_host(planes) else DEVICE_BATCH_BYTES) // _matrix_bytes(levels[0].hankel))
    batches = (slice(start, min(start + size, count)) for start in range(0, count, size))
    solved, ranks = zip(*(descend(planes[at, ...], masks[at], levels, noise, cancel) for at in batches), strict=True)
    return namespace(planes).concat(solved), np.max(ranks, axis=0).tolist()


def _matrix_bytes(hankel: Hankel) -> int:
    size = 8 * math.prod(hankel.matrix_shape)
    if size > MAX_MATRIX_BYTES:
        raise LimitError(
            f"The admm solver would lift {hankel.coils} coils of {hankel.shape[0]} x {hankel.shape[1]} samples to a"
            f" matrix of {size / 2**30:.1f} GiB, over its limit of {MAX_MATRIX_BYTES / 2**30:g};"
            " use solver='irls', fewer virtual_coils or a smaller filter_size."
        )
    return size
