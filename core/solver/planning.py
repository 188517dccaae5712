"""From one k-space to independent jobs, and from their results back to one k-space."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, cycle, islice

import numpy as np

from aloha_mri.data.encoding import Encoding
from aloha_mri.data.finding import active, warnings_of
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, by_coils, constant, namespace, zeros
from aloha_mri.solver.completion import ByFrame, Completion
from aloha_mri.solver.compression import useful_coils, useful_geometric_coils
from aloha_mri.solver.job import Job, Report, Result, Settings, SolverCalibration
from aloha_mri.solver.options import Options
from aloha_mri.solver.planes import cut_planes, fill_lines, plane_coils, reference_planes
from aloha_mri.solver.quality.error import ErrorEstimate
from aloha_mri.solver.quality.estimate import estimate_errors
from aloha_mri.solver.survey import KNOTS, SampleSurvey, at_knots, covariances_along_readout, has_whole_readouts
from aloha_mri.solver.windows import solved_frames, windows

CPU_JOB_BYTES = 2**21  # about a second's work
RUN_PLANES = 4  # neighbours in a regularly sampled volume that pass a calibration on


@dataclass(frozen=True)
class Plan:
    """Refers to the caller's k-space, which must not change until `assemble` has returned."""

    encoding: Encoding
    kspace: Tensor  # (coil, frame or kz, ky, kx)
    mask: Array  # (frame or kz, ky, kx): what is measured of it
    shape: tuple[int, ...]  # as the caller gave it
    centre: tuple[int, int]  # on the axes of a problem: (ky, kx), or a volume's (kz, ky)
    peak: tuple[int, int]
    survey: SampleSurvey
    options: Options
    acceleration: float
    frame_findings: ByFrame  # of the sampling checks
    reference: Tensor | None = None
    recall: Callable[[Job], Job] | None = None  # gives a job what earlier ones learned, and perhaps its coil matrix

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(chain(*self.frame_findings))

    def jobs(self, job_bytes: int = CPU_JOB_BYTES) -> Iterator[Job]:
        """A slice, windows of frames, or batches of a volume's planes with about `job_bytes` of k-space each."""
        if self._has_work:
            yield from self._plane_jobs(job_bytes) if self.options.volume else self._window_jobs()

    def assemble(self, results: Iterable[Result], overwrite: bool = False) -> Completion:
        """`results` are those of `jobs`, in order. Each is dropped once it is placed. After windows, others may follow.

        With `overwrite`, the missing samples are filled in the caller's own array.
        """
        xp = namespace(self.kspace)
        settings: Settings = {"solver": self.options.solver}
        reports: list[Report] = []

        def arrays() -> Iterator[Tensor]:
            for result in results if self.options.volume else islice(results, len(self._windows)):
                settings.update(result.settings)
                reports.extend(replace(own, calibration=None) if reports else own for own in result.reports)
                yield result.kspace

        def place(at: int, slab: Tensor, kept: Tensor, coils: slice) -> None:
            estimate = xp.astype(slab[coils, ...], filled.dtype, copy=False) * self.survey.scale
            filled[coils, at, ...] = xp.where(kept, self.kspace[coils, at, ...], estimate)

        keep = self.mask & (not (self._has_work and (self.options.noisy or self.encoding.phase_groups)))
        if self._has_work and self.options.volume:
            filled = self.kspace if overwrite else xp.asarray(self.kspace, copy=True)
            fill_lines(arrays(), filled, ~keep[..., 0], self.survey.scale, self._plane_coils)
        else:
            filled = self.kspace if overwrite else zeros(self.kspace.shape, self.kspace)
            nothing = [zeros((self.shape[0], 1, 1), filled)] * len(self.mask)
            slabs = solved_frames(arrays(), self.mask.shape, self.options) if self._has_work else nothing
            # Jobs may still read the measured samples, so those change last.
            for at, slab in enumerate(list(slabs) if overwrite and not keep.any() else slabs):
                by_coils(partial(place, at, slab, constant(keep[at], filled)), slab)

        if self._has_work:
            settings |= _summary(reports) | self._choices(reports[0].calibration if len(reports) == 1 else None)
        findings, errors = list(self.frame_findings), list[ErrorEstimate]()
        for (window, own), report in zip(cycle(self._windows), reports):  # a volume's planes share its one frame
            errors += report.errors[own.start - window.start : own.stop - window.start]
            findings[own] = [active(before + active(report.findings)[:1]) for before in findings[own]]
        kspace = xp.reshape(filled, self.shape)
        return Completion(kspace, settings, self.acceleration, errors=tuple(errors), frame_findings=tuple(findings))

    def judged(self, completion: Completion) -> Completion:
        """What `assemble` gave, with each frame's estimated error."""
        if not self._has_work:
            return completion.with_errors([ErrorEstimate(0.0)] * len(self.frame_findings))
        if completion.errors:  # solving gave them on the way
            return completion.with_errors(completion.errors)
        filled = completion.kspace[:, None, ...] if len(self.shape) == 3 else completion.kspace
        return completion.with_errors(estimate_errors(filled, self.mask, self.centre, self.survey, self.options.volume))

    @cached_property
    def _has_work(self) -> bool:
        return self.survey.scale > 0 and (self.encoding.phase_groups > 0 or not self.mask.all())

    @cached_property
    def _windows(self) -> list[tuple[slice, slice]]:
        return windows((len(self.frame_findings), *self.mask.shape[1:]), self.options)

    @property
    def _noise(self) -> float:
        """In the jobs' unit, the largest sample."""
        return self.survey.noise if self.options.noise is None else min(self.options.noise / self.survey.scale, 1.0)

    @cached_property
    def _coils(self) -> tuple[int, Array | None]:
        """How many virtual coils there are; and, if they vary along x, the covariances that they come from."""
        options, coils, frames = self.options, self.shape[0], 1 if self.options.volume else len(self.mask)
        plain = min(options.virtual_coils or useful_coils(self.survey), coils)
        has_lines = self.mask.any() and has_whole_readouts(self.mask)
        can_vary = options.solver == "irls" and self.shape[-1] > KNOTS and has_lines
        if not can_vary or coils <= (options.virtual_coils or (4 if frames > 1 else 8)):
            return plain, None
        covariances = at_knots(self._covariances())
        acceleration = max(1, self.encoding.phase_groups) / self.mask.mean()
        count = options.virtual_coils or useful_geometric_coils(covariances, self.survey, acceleration, frames)
        return (count, covariances) if count <= plain and count < coils else (plain, None)

    def _covariances(self) -> Tensor:
        centre = (*self.centre, 0) if self.options.volume else self.centre
        return covariances_along_readout(self.kspace, self.mask, centre, self.survey.scale)

    @cached_property
    def _run(self) -> int:
        """Runs are tied to the planes' numbers, and never to the batch."""
        shares = self.options.reuses and self.encoding.leaves_calibration(self.mask[..., 0], self.centre)
        return RUN_PLANES if shares else 1

    @cached_property
    def _plane_coils(self) -> Tensor:
        return plane_coils(self._covariances(), self._coils[0], self._run)

    def _choices(self, learned: SolverCalibration | None) -> Settings:
        if learned is None or self.options.volume:
            count, varies = self._coils[0], self._coils[1] is not None or self.options.volume
        else:
            count, varies = learned.coil_matrix.shape[1], learned.coil_matrix.shape[0] > 1
        choices: Settings = {"virtual_coils": count, "noise": float(f"{self._noise * self.survey.scale:.3g}")}
        if varies:
            choices["compression"] = "geometric"
        if (frames := self._windows[0][0].stop) > 1:
            choices["window_frames"] = frames
        return choices

    def _job(self, kspace: Tensor, mask: Array, encoding: Encoding) -> Job:
        noise = np.full(kspace.shape[0], self._noise)
        return Job(kspace, np.array(mask), self.centre, self.peak, noise, kspace.shape[1], self.options, encoding)

    def _window_jobs(self) -> Iterator[Job]:
        reference = None if self.reference is None else self.reference[None, ...]
        for frames, _ in self._windows:
            kspace, encoding = self.encoding.window(self.kspace, self.mask, frames, self.survey.scale)
            job = replace(self._job(kspace, self.mask[frames], encoding), reference=reference)
            job = self.recall(job) if self.recall else job
            if job.coil_matrix is None:
                count, covariances = self._coils
                covariances = self.survey.covariance[None] if covariances is None else covariances
                job = replace(job, virtual_coils=count, covariances=covariances[None])
            yield job

    def _plane_jobs(self, job_bytes: int) -> Iterator[Job]:
        (_, nz, ny, nx), sampled, run, matrices = self.kspace.shape, self.mask[..., 0], self._run, self._plane_coils
        count = run * max(1, job_bytes // (8 * matrices.shape[1] * nz * ny * run))
        blocks = None if self.reference is None else reference_planes(self.reference, matrices)
        batches = cut_planes(self.kspace, sampled, self.survey.scale, matrices, count)
        for start, planes in zip(range(0, nx, count), batches, strict=True):
            block = None if blocks is None else blocks[start : start + planes.shape[0], ...]
            yield replace(self._job(planes, sampled[None], self.encoding), reference=block, run=run)


def _summary(reports: Sequence[Report]) -> Settings:
    """What irls did: how its problems started, their deepest pyramid, and their mean number of reweightings."""
    if not reports:
        return {}
    starts = Counter(report.start for report in reports)
    return {
        "start": ", ".join(f"{count} {name}" if len(starts) > 1 else name for name, count in sorted(starts.items())),
        "levels": max(report.levels for report in reports),
        "passes": round(sum(report.passes for report in reports) / len(reports)),
    }
