"""A start for the lines at the edge of k-space and in the grid's margin, which have measured ones on one side only.

Conjugate gradients fill a gap between measured lines in a few steps, and an open edge in dozens. So those lines are
predicted outward from the last two, with weights that are fitted at the centre.
"""

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, namespace, zeros
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.prediction import Stencil, fit_stencil
from aloha_mri.solver.irls.pyramid import MARGIN
from aloha_mri.solver.irls.start import Start, around
from aloha_mri.solver.irls.vectors import TINY
from aloha_mri.solver.job import Job
from aloha_mri.solver.lattice import Lattice

_LINES = MARGIN // 2  # that are predicted at each end
_BLOCK = 20, 48  # that the weights are fitted to, across and along the lines
_OUTWARD = Stencil(
    sources=np.array([(y, x) for y in (-1, 0) for x in (-1, 0, 1)]),
    targets=np.array([(y + 1, 0) for y in range(_LINES)]),
)


def with_margin(estimate: Tensor, job: Job, lattice: Lattice, noise_power: Tensor) -> Start:
    """Only a lattice of whole lines leaves an edge open, and it matters only for one frame that few steps follow."""
    if len(job.mask) > 1 or lattice.shear or lattice.factor not in tuning.WITH_MARGIN:
        return Start(estimate)
    if lattice.columns == 1:
        return Start(_extended(estimate, job.mask, job.centre, noise_power), margin=(_LINES, 0))
    return Start(_extended(estimate.mT, job.mask.mT, job.centre[::-1], noise_power).mT, margin=(0, _LINES))


def _extended(kspace: Tensor, mask: Array, centre: tuple[int, int], noise_power: Tensor) -> Tensor:
    """Along y of (batch, coil, frame, y, x). The two ends are one batch, with the first turned over."""
    xp, (batch, coils, frames, ny, nx) = namespace(kspace), kspace.shape
    first, last = np.flatnonzero(mask.any(axis=(0, 2)))[[0, -1]].tolist()
    ends = zeros((2 * batch, coils, frames, 2, nx + 2), kspace)
    ends[:batch, ..., 1:-1] = xp.flip(kspace[..., first : first + 2, :], axis=3)
    ends[batch:, ..., 1:-1] = kspace[..., last - 1 : last + 1, :]

    # The block is dimmed to the ends' level, so that they are extended only as far as they stand out of the noise.
    block = kspace[:, :, 0, *around((slice(0, ny), slice(0, nx)), centre, _BLOCK)]
    block = xp.concat([xp.flip(block, axis=2), block])
    level, of_block = (xp.mean(xp.abs(each), axis=(1, 2, 3), keepdims=True) for each in (ends[:, :, 0, ...], block))
    weights = fit_stencil(block * (level / (of_block + TINY)), _OUTWARD, xp.concat([noise_power] * 2))

    known = xp.stack([ends[..., y + 1, x + 1 : x + 1 + nx] for y, x in _OUTWARD.sources.tolist()], axis=2)
    lines = weights @ xp.reshape(known, (2 * batch, -1, frames * nx))
    lines = xp.permute_dims(xp.reshape(lines, (2 * batch, coils, _LINES, frames, nx)), (0, 1, 3, 2, 4))
    wider = zeros((batch, coils, frames, ny + 2 * _LINES, nx), kspace)
    wider[..., _LINES:-_LINES, :] = kspace
    wider[..., first : first + _LINES, :] = xp.flip(lines[:batch, ...], axis=3)
    wider[..., last + 1 + _LINES : last + 1 + 2 * _LINES, :] = lines[batch:, ...]
    return wider
