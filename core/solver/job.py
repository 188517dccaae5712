"""The unit of work: a batch of problems of one shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.options import Options
from aloha_mri.solver.quality.error import ErrorEstimate

Settings = dict[str, str | int | float]
Cancel = Callable[[], None]
Move = Callable[[Tensor], Tensor]

_BATCHED = ("kspace", "noise", "covariances", "coil_matrix", "calibration")


@dataclass(frozen=True)
class Lesson:
    """What one problem learned that another with the same sampling can use. No sample passes on."""

    peak: tuple[int, int]
    coil_matrix: Tensor  # (knot, virtual, coil): see `compression`
    weights: Tensor  # of the linear prediction
    filters: Tensor | None  # the coils' Hankel penalty, on its coarse grid; EPI from one coil has none
    fingerprint: Tensor  # of the data that it was learned from, only to tell whether it still holds
    phases: Tensor | None = None  # the coefficients of the polarities' phase, for EPI

    def moved(self, move: Move) -> "Lesson":
        arrays = self.coil_matrix, self.weights, self.filters, self.fingerprint, self.phases
        return Lesson(self.peak, *(None if array is None else move(array) for array in arrays))


@dataclass(frozen=True)
class Report:
    """How one problem was solved."""

    start: Literal["reused", "predicted", "pyramid", "grouped"]
    levels: int
    passes: int
    lesson: Lesson | None = None
    doubt: str = ""  # why its image cannot be trusted, if only solving could show that
    errors: tuple[ErrorEstimate, ...] = ()  # of each frame, if solving gave them on the way


@dataclass(frozen=True)
class Trajectory:
    """Where a job's samples lie, if off the grid. The job then has one problem, with each frame's samples in a row."""

    positions: tuple[Array, ...]  # each frame's (sample, 2): kx and ky in cycles a field of view
    shape: tuple[int, int]  # of the Cartesian k-space that is wanted


@dataclass(frozen=True, eq=False)
class Pattern:
    """One problem's own mask and peak."""

    mask: Array
    peak: tuple[int, int]


@dataclass(frozen=True)
class Job:
    kspace: Tensor  # complex64 (batch, coil, frame, y, x), zero outside the mask
    mask: Array  # (frame, y, x), on the host
    centre: tuple[int, int]  # DC, as the caller gave it
    peak: tuple[int, int]  # of the echo, as the data show it
    noise: Array  # (batch,): of a complex sample of `kspace`
    virtual_coils: int
    options: Options
    # The virtual coils are those of the matrix, or else of the covariances, or else of each problem's own samples.
    covariances: Array | None = None  # (batch, knot, coil, coil), on the host
    coil_matrix: Tensor | None = None  # (batch, knot, virtual, coil)
    calibration: Tensor | None = None  # (batch, coil, y, x)
    lessons: tuple[Lesson | None, ...] = ()  # one for each problem, or none at all
    run: int = 1  # in each run of so many problems, one hands its lesson to the next
    groups: Array | None = None  # (y,): lines with different numbers differ by a smooth phase, as in EPI
    trajectory: Trajectory | None = None
    patterns: tuple[Pattern, ...] = ()  # one for each problem, if they differ; `mask` and `peak` are then the first's

    @property
    def masks(self) -> Array:
        """(batch or 1, 1, frame, y, x)"""
        return np.stack([each.mask for each in self.patterns])[:, None] if self.patterns else self.mask[None, None]

    def with_patterns(self, patterns: Sequence[Pattern]) -> "Job":
        first = patterns[0]
        alike = all(each.peak == first.peak and np.array_equal(each.mask, first.mask) for each in patterns)
        return replace(self, mask=first.mask, peak=first.peak, patterns=() if alike else tuple(patterns))

    def learned(self, name: Literal["coil_matrix", "weights", "filters", "fingerprint", "phases"]) -> Tensor:
        """That part of each problem's lesson, as a batch. None with no lessons, or if they lack it."""
        parts = [getattr(lesson, name) for lesson in self.lessons]
        return namespace(self.kspace).stack(parts) if parts and all(part is not None for part in parts) else None

    def take(self, problems: Sequence[int]) -> "Job":
        """Some of the problems, in rising order."""
        first, count = problems[0], len(problems)

        def of(batched: Tensor) -> Tensor:
            if problems[-1] - first + 1 == count:
                return batched[first : first + count, ...]
            return namespace(batched).take(batched, constant(problems, batched), axis=0)

        arrays = {name: of(getattr(self, name)) for name in _BATCHED if getattr(self, name) is not None}
        taken = replace(self, **arrays, lessons=self.lessons and tuple(self.lessons[at] for at in problems))
        return taken.with_patterns([self.patterns[at] for at in problems]) if self.patterns else taken

    def moved(self, move: Move) -> "Job":
        """With its samples and lessons on another device."""
        calibration = None if self.calibration is None else move(self.calibration)
        lessons = tuple(lesson and lesson.moved(move) for lesson in self.lessons)
        return replace(self, kspace=move(self.kspace), calibration=calibration, lessons=lessons)

    def can_join(self, other: "Job") -> bool:
        """Whether `other` can follow in one batch, as the slices of a scan and the planes of a volume usually can."""

        def shared(job: Job) -> tuple[object, ...]:
            shapes = (None if each is None else each.shape[1:] for each in (getattr(job, name) for name in _BATCHED))
            groups = None if job.groups is None else job.groups.tobytes()
            mask = job.mask.tobytes() if job.options.solver == "admm" else None
            return *shapes, groups, mask, job.centre, job.virtual_coils, job.options, job.run

        if self.trajectory or other.trajectory or len(self.kspace) % self.run:
            return False
        return shared(self) == shared(other)


def join(jobs: Sequence[Job]) -> Job:
    """One batch of host jobs that `can_join`."""
    names = (name for name in _BATCHED if getattr(jobs[0], name) is not None)
    batched: dict[str, Tensor] = {name: np.concatenate([getattr(job, name) for job in jobs]) for name in names}
    lessons = tuple(lesson for job in jobs for lesson in job.lessons or [None] * len(job.kspace))
    patterns = [own for job in jobs for own in job.patterns or [Pattern(job.mask, job.peak)] * len(job.kspace)]
    return replace(jobs[0], **batched, lessons=lessons).with_patterns(patterns)


@dataclass(frozen=True)
class Result:
    kspace: Tensor  # shaped like the job's, or as its trajectory says; measured samples are estimates too
    settings: Settings
    reports: tuple[Report, ...] = ()  # irls gives one for each problem

    def moved(self, move: Move) -> "Result":
        reports = tuple(replace(each, lesson=each.lesson and each.lesson.moved(move)) for each in self.reports)
        return replace(self, kspace=move(self.kspace), reports=reports)
