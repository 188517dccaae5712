"""Which problems can be one batch, though their masks or echo peaks differ.

Each is cropped about its own peak, so the passes need only that the grids agree. No problem is fitted to another's
grid, since its result would then depend on the batch.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, zeros
from aloha_mri.solver.irls.pyramid import Level, pyramid
from aloha_mri.solver.job import Job, Pattern


@dataclass(frozen=True)
class Levels:
    """A `Level` for each problem of a batch, all on one grid."""

    each: tuple[Level, ...]

    @property
    def grid(self) -> tuple[int, int]:
        return self.each[0].grid

    @property
    def reach(self) -> Array:
        return np.array([level.reach for level in self.each])

    def crop(self, kspace: Tensor) -> Tensor:
        padded = zeros((*kspace.shape[:-2], *self.grid), kspace)
        for at, level in enumerate(self.each):
            for in_kspace, on_grid in level.quadrants():
                padded[at, ..., *on_grid] = kspace[at, ..., *in_kspace]
        return padded

    def widened(self, margin: tuple[int, int]) -> "Levels":
        return Levels(tuple(level.widened(margin) for level in self.each))

    def paste(self, gridded: Tensor, kspace: Tensor) -> None:
        for at, level in enumerate(self.each):
            for in_kspace, on_grid in level.quadrants():
                kspace[at, ..., *in_kspace] = gridded[at, ..., *on_grid]

    def taper(self, reach: Array | tuple[float, float]) -> Array:
        return self.each[0].taper(reach)


def pyramid_of(job: Job, depth: int | None) -> Sequence[Level | Levels]:
    """For problems whose grids agree."""
    shape = job.mask.shape[1:]
    if all(pattern.peak == job.peak for pattern in job.patterns):
        return pyramid(shape, job.peak, depth)
    return [Levels(each) for each in zip(*(pyramid(shape, own.peak, depth) for own in job.patterns), strict=True)]


def by_mask(job: Job) -> list[list[int]]:
    """For the ways that start from one mask, and work on the whole grid."""
    return _by_pattern(job, lambda own: (own.mask.tobytes(), _place(job, own.peak)))


def by_pyramid(job: Job) -> list[list[int]]:
    """Those with gaps on the same grids. A series' start and schedule follow from its mask."""

    def course(own: Pattern) -> Hashable:
        levels = pyramid(own.mask.shape[1:], own.peak, job.options.levels)
        steps = tuple((level.grid, bool(level.crop(~own.mask).any())) for level in levels)
        return steps, own.mask.tobytes() if len(own.mask) > 1 else None

    return _by_pattern(job, course)


def by_calibration(job: Job) -> list[list[int]]:
    """Of problems with one mask, those that have a calibration, in groups that stay a batch when they take it."""
    calibrations = {at: calibration for at, calibration in enumerate(job.calibrations) if calibration}
    return _grouped(calibrations, lambda at: (_place(job, calibrations[at].peak), calibrations[at].coil_matrix.shape))


def _place(job: Job, peak: tuple[int, int]) -> tuple[int, int]:
    """What a batch must share of its peaks: their whole grid, or for EPI the peak itself."""
    return peak if job.encoding.phase_groups else pyramid(job.mask.shape[1:], peak, 1)[0].grid


def _by_pattern(job: Job, key: Callable[[Pattern], Hashable]) -> list[list[int]]:
    return _grouped(range(job.kspace.shape[0]), lambda at: key(job.patterns[at]) if job.patterns else None)


def _grouped(problems: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for at in problems:
        groups[key(at)].append(at)
    return list(groups.values())
