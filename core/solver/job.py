"""The unit of work: a batch of problems of one shape."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aloha_mri.data.encoding import Encoding
from aloha_mri.data.finding import Findings
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.options import Options
from aloha_mri.solver.quality.error import ErrorEstimate

Settings = dict[str, str | int | float]
Cancel = Callable[[], None]
Move = Callable[[Tensor], Tensor]

_BATCHED = ("kspace", "noise", "covariances", "coil_matrix", "reference")


@dataclass(frozen=True)
class SolverCalibration:
    """What one problem learned that another with the same sampling can use. No sample passes on."""

    peak: tuple[int, int]
    coil_matrix: Tensor  # (knot, virtual, coil): see `compression`
    weights: Tensor  # of the linear prediction
    filters: Tensor | None  # the coils' Hankel penalty, on its coarse grid; EPI from one coil has none
    fingerprint: Tensor  # of the data that it was learned from, only to tell whether it still holds
    phases: Tensor | None = None  # the coefficients of the polarities' phase, for EPI

    def moved(self, move: Move) -> "SolverCalibration":
        arrays = self.coil_matrix, self.weights, self.filters, self.fingerprint, self.phases
        return SolverCalibration(self.peak, *(None if array is None else move(array) for array in arrays))


@dataclass(frozen=True)
class Report:
    """How one problem was solved."""

    start: Literal["reused", "predicted", "pyramid", "grouped"]
    levels: int
    passes: int
    calibration: SolverCalibration | None = None
    findings: Findings = ()  # that only solving could show, the most telling first. Only one is passed on.
    errors: tuple[ErrorEstimate, ...] = ()  # of each frame, if solving gave them on the way


@dataclass(frozen=True, eq=False)
class Pattern:
    """One problem's own mask and peak."""

    mask: Array
    peak: tuple[int, int]


@dataclass(frozen=True)
class Job:
    kspace: Tensor  # complex64 (batch, coil, frame, y, x), zero outside the mask; or as its encoding lays them out
    mask: Array  # (frame, y, x), on the host
    centre: tuple[int, int]  # DC, as the caller gave it
    peak: tuple[int, int]  # of the echo, as the data show it
    noise: Array  # (batch,): of a complex sample of `kspace`
    virtual_coils: int
    options: Options
    encoding: Encoding
    # The virtual coils are those of the matrix, or else of the covariances, or else of each problem's own samples.
    covariances: Array | None = None  # (batch, knot, coil, coil), on the host
    coil_matrix: Tensor | None = None  # (batch, knot, virtual, coil)
    reference: Tensor | None = None  # (batch, coil, y, x): separate lines, fully sampled
    calibrations: tuple[SolverCalibration | None, ...] = ()  # one for each problem, or none at all
    run: int = 1  # in each run of so many problems, one hands its calibration to the next
    patterns: tuple[Pattern, ...] = ()  # one for each problem, if they differ; `mask` and `peak` are then the first's

    @property
    def masks(self) -> Array:
        """(batch or 1, 1, frame, y, x)"""
        return np.stack([each.mask for each in self.patterns])[:, None] if self.patterns else self.mask[None, None]

    @property
    def calibration_key(self) -> Hashable | None:
        """A slice's jobs with the same key can reuse each other's calibration. None unless it is one such problem."""
        is_one = not self.options.volume and len(self.kspace) == len(self.mask) == 1
        if not (is_one and self.options.reuses and self.encoding.leaves_calibration(self.mask[0], self.centre)):
            return None
        return self.kspace.shape, self.mask.tobytes(), self.encoding.batch_key, self.reference is None

    def with_patterns(self, patterns: Sequence[Pattern]) -> "Job":
        first = patterns[0]
        alike = all(each.peak == first.peak and np.array_equal(each.mask, first.mask) for each in patterns)
        return replace(self, mask=first.mask, peak=first.peak, patterns=() if alike else tuple(patterns))

    def learned(self, name: Literal["coil_matrix", "weights", "filters", "fingerprint", "phases"]) -> Tensor:
        """That part of each problem's calibration, as a batch. None with no calibrations, or if they lack it."""
        parts = [getattr(calibration, name) for calibration in self.calibrations]
        return namespace(self.kspace).stack(parts) if parts and all(part is not None for part in parts) else None

    def take(self, problems: Sequence[int]) -> "Job":
        """Some of the problems, in rising order."""
        first, count = problems[0], len(problems)

        def of(batched: Tensor) -> Tensor:
            if problems[-1] - first + 1 == count:
                return batched[first : first + count, ...]
            return namespace(batched).take(batched, constant(problems, batched), axis=0)

        arrays = {name: of(getattr(self, name)) for name in _BATCHED if getattr(self, name) is not None}
        taken = replace(
            self, **arrays, calibrations=self.calibrations and tuple(self.calibrations[at] for at in problems)
        )
        return taken.with_patterns([self.patterns[at] for at in problems]) if self.patterns else taken

    def moved(self, move: Move) -> "Job":
        """With its samples and calibrations on another device."""
        reference = None if self.reference is None else move(self.reference)
        calibrations = tuple(calibration and calibration.moved(move) for calibration in self.calibrations)
        return replace(self, kspace=move(self.kspace), reference=reference, calibrations=calibrations)

    def can_join(self, other: "Job") -> bool:
        """Whether `other` can follow in one batch, as the slices of a scan and the planes of a volume usually can."""

        def shared(job: Job) -> tuple[object, ...]:
            shapes = (None if each is None else each.shape[1:] for each in (getattr(job, name) for name in _BATCHED))
            mask = job.mask.tobytes() if job.options.solver == "admm" else None
            return *shapes, job.encoding.batch_key, mask, job.centre, job.virtual_coils, job.options, job.run

        return len(self.kspace) % self.run == 0 and shared(self) == shared(other)


def join(jobs: Sequence[Job]) -> Job:
    """One batch of host jobs that `can_join`."""
    names = (name for name in _BATCHED if getattr(jobs[0], name) is not None)
    batched: dict[str, Tensor] = {name: np.concatenate([getattr(job, name) for job in jobs]) for name in names}
    calibrations = tuple(calibration for job in jobs for calibration in job.calibrations or [None] * len(job.kspace))
    patterns = [own for job in jobs for own in job.patterns or [Pattern(job.mask, job.peak)] * len(job.kspace)]
    return replace(jobs[0], **batched, calibrations=calibrations).with_patterns(patterns)


@dataclass(frozen=True)
class Result:
    kspace: Tensor  # (batch, coil, frame, y, x), as the job's mask is; measured samples are estimates too
    settings: Settings
    reports: tuple[Report, ...] = ()  # irls gives one for each problem

    def moved(self, move: Move) -> "Result":
        reports = tuple(
            replace(each, calibration=each.calibration and each.calibration.moved(move)) for each in self.reports
        )
        return replace(self, kspace=move(self.kspace), reports=reports)
