"""Where the iterations start. Filters that are learned from aliased data would keep the aliasing."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.irls import prediction
from aloha_mri.solver.job import Job
from aloha_mri.solver.lattice import Lattice, find_lattice, is_unbroken
from aloha_mri.solver.sampling import CALIBRATION_LINES, common, full_centre, joint, regular_factor

LEAST_REACH = 4
REFERENCE_REACH = 16
PREDICTION_BLOCK = 32, 128  # the most of a full centre that is worth fitting to, on its short and its long axis


@dataclass(frozen=True)
class Start:
    estimate: Tensor
    # How far from the peak it is free of aliasing, for all problems or as (problem, 2). None for everywhere.
    unaliased: Array | tuple[float, float] | None = None
    reference: Tensor | None = None  # (batch, coil, ky, kx), fully sampled
    margin: tuple[int, int] = (0, 0)  # samples that the estimate has beyond both ends of each axis

    @property
    def without_margin(self) -> Tensor:
        (ny, nx), (y, x) = self.estimate.shape[-2:], self.margin
        return self.estimate[..., y : ny - y, x : nx - x]


def plain_start(job: Job) -> Start:
    """For the pyramid, which works outward from the part of the centre that is fully known."""
    measured, frames = job.kspace, len(job.mask)
    own, shared = full_centre(common(job.mask), job.centre), full_centre(joint(job.mask), job.centre)
    estimate = namespace(measured).asarray(measured, copy=True) if frames == 1 else _from_nearby_frames(job)
    if job.patterns and frames == 1:
        reaches = [_reach(full_centre(each.mask[0], job.centre)) for each in job.patterns]
        return Start(estimate, np.array(reaches), job.reference)
    if min(_widths(own)) >= 3 or own == shared:
        return Start(estimate, _reach(own), job.reference)

    # Frames that take turns at the centre borrow it from each other.
    reference = job.reference
    folded = measured.shape[1] > 1 and regular_factor(job.mask[0], job.centre)
    if reference is None and folded and min(_widths(shared)) >= CALIBRATION_LINES:
        reference = _mean_frame(job)[:, :, 0, *around(shared, job.centre, (2 * REFERENCE_REACH,) * 2)]
    return Start(estimate, _reach(shared), reference)


def _from_nearby_frames(job: Job) -> Tensor:
    """Each missing sample as the mean of the frames that measure it, weighted toward the nearest."""
    xp, measured, frames = namespace(job.kspace), job.kspace, np.arange(len(job.mask))
    nearness = 1 / np.maximum((frames[:, None] - frames) ** 2, 1)
    total = constant(nearness + 0j, measured) @ xp.reshape(measured, (*measured.shape[:3], -1))
    share = 1 / np.maximum(np.tensordot(nearness, job.mask, 1), nearness.min())
    return xp.where(constant(job.mask, measured), measured, xp.reshape(total, measured.shape) * constant(share, total))


@dataclass(frozen=True)
class Regular:
    """Sampling that linear prediction can fill: a lattice in each frame, and a full block to fit it to."""

    lattices: tuple[Lattice, ...]
    block: tuple[slice, slice]  # of the calibration if there is one, else of the frames' mean

    @classmethod
    def of(cls, job: Job) -> "Regular | None":
        lattices = []
        for sampled in job.mask:
            lattice = find_lattice(sampled, job.centre)
            if lattice is None or not is_unbroken(sampled, job.centre, lattice):
                return None
            lattices.append(lattice)
        if job.reference is None:
            full, centre = full_centre(joint(job.mask), job.centre), job.centre
        else:
            ny, nx = job.reference.shape[-2:]
            full, centre = (slice(0, ny), slice(0, nx)), (ny // 2, nx // 2)
        height, width = _widths(full)
        block = around(full, centre, PREDICTION_BLOCK if height <= width else PREDICTION_BLOCK[::-1])
        alike = len({(each.rows, each.columns, each.shear) for each in lattices}) == 1
        if alike and prediction.can_fit(lattices[0], _widths(block), job.virtual_coils):
            return cls(tuple(lattices), block)
        return None

    def fit(self, job: Job, noise_power: Tensor) -> Tensor:
        xp = namespace(job.kspace)
        if job.reference is None:
            block = _mean_frame(job)[:, :, 0, *self.block]
        else:  # its scale is its own
            block = job.reference[..., *self.block]
            block = block / (xp.max(xp.abs(block), axis=(1, 2, 3), keepdims=True) + 1e-30)
        return prediction.fit_weights(block, self.lattices[0], noise_power)

    def start(self, job: Job, weights: Tensor, frames_alike: bool = True) -> Start:
        """Like frames that take turns know their mean, so only what differs from it is predicted, with less noise."""
        xp, measured, mask = namespace(job.kspace), job.kspace, constant(job.mask, job.kspace)
        in_turns = frames_alike and joint(job.mask).mean() > 0.9 and len(set(self.lattices)) > 1
        mean = _mean_frame(job) if in_turns else None
        frames = xp.unstack(measured if mean is None else measured - mean, axis=2)
        predicted = xp.stack(
            [prediction.predict(*each, weights) for each in zip(frames, self.lattices, strict=True)], axis=2
        )
        return Start(xp.where(mask, measured, predicted if mean is None else predicted + mean))


def _mean_frame(job: Job) -> Tensor:
    """(batch, coil, 1, ky, kx): of the frames that measure each sample."""
    if len(job.mask) == 1:
        return job.kspace
    total = namespace(job.kspace).sum(job.kspace, axis=2, keepdims=True)
    return total * constant(1 / np.maximum(job.mask.sum(axis=0), 1.0), total)


def around(block: tuple[slice, slice], centre: tuple[int, int], most: tuple[int, ...]) -> tuple[slice, slice]:
    y, x = (
        slice(max(span.start, at - size // 2), min(span.stop, at + size // 2))
        for span, at, size in zip(block, centre, most, strict=True)
    )
    return y, x


def _widths(block: tuple[slice, slice]) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in block)


def _reach(block: tuple[slice, slice]) -> tuple[float, float]:
    y, x = (max(width / 2 + 1, LEAST_REACH) for width in _widths(block))
    return y, x
