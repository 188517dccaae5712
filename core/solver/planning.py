"""From one k-space to independent jobs, and from their results back to one k-space."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver import inputs
from aloha_mri.solver.backend import Tensor, constant, namespace, zeros
from aloha_mri.solver.compression import useful_coils, useful_geometric_coils
from aloha_mri.solver.job import Job, Report, Result, Settings
from aloha_mri.solver.lattice import find_lattice
from aloha_mri.solver.options import Options
from aloha_mri.solver.planes import calibration_planes, cut_planes, solved_slabs
from aloha_mri.solver.quality.error import ErrorEstimate
from aloha_mri.solver.quality.estimate import estimate_errors
from aloha_mri.solver.sampling import frame_objections
from aloha_mri.solver.survey import KNOTS, Survey, covariances_along_readout, has_whole_readouts, survey
from aloha_mri.solver.windows import cut_windows, solved_frames, windows

CPU_JOB_BYTES = 2**21  # about a second's work
RUN_PLANES = 4  # neighbours in a regularly sampled volume that pass a lesson on


@dataclass(frozen=True)
class Completion:
    kspace: Tensor
    settings: Settings  # what was chosen
    acceleration: float
    warnings: tuple[str, ...]
    reliable: bool
    frame_warnings: tuple[tuple[str, ...], ...] = ()  # those of `warnings` that hold for each frame; a volume is one
    errors: tuple[ErrorEstimate, ...] = ()  # of each frame, or none at all

    def with_errors(self, errors: Sequence[ErrorEstimate]) -> "Completion":
        """With an estimate for each frame. One that is too high marks its frame."""
        by_frame = tuple((*own, *error.objections) for own, error in zip(self.frame_warnings, errors, strict=True))
        warnings = tuple(dict.fromkeys(chain(self.warnings, *by_frame)))
        return replace(self, warnings=warnings, reliable=not warnings, frame_warnings=by_frame, errors=tuple(errors))


@dataclass(frozen=True)
class Plan:
    """Refers to the caller's k-space, which must not change until `assemble` has returned."""

    kspace: Tensor  # (coil, frame or kz, ky, kx)
    mask: Array  # (frame or kz, ky, kx)
    shape: tuple[int, ...]  # as the caller gave it
    centre: tuple[int, int]  # on the axes of a problem: (ky, kx), or a volume's (kz, ky)
    peak: tuple[int, int]
    survey: Survey
    options: Options
    calibration: Tensor | None
    frame_warnings: tuple[tuple[str, ...], ...]
    groups: Array | None = None  # see `Job`; only for one frame

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(chain.from_iterable(self.frame_warnings)))

    @property
    def takes_a_lesson(self) -> bool:
        """Whether this is one problem that can use, and leave, a `Lesson`."""
        if self.groups is not None:  # the phases of several shots are new each time
            return self.options.reuses and int(self.groups.max()) < 2
        return not self.options.volume and len(self.mask) == 1 and self._learns_from(self.mask[0])

    def jobs(self, job_bytes: int = CPU_JOB_BYTES) -> Iterator[Job]:
        """A slice, windows of frames, or batches of a volume's planes with about `job_bytes` of k-space each."""
        if self._has_work:
            yield from self._plane_jobs(job_bytes) if self.options.volume else self._window_jobs()

    def assemble(self, results: Iterable[Result], overwrite: bool = False) -> Completion:
        """`results` are those of `jobs`, in order. Each is dropped once it is placed.

        With `overwrite`, the missing samples are filled in the caller's own array.
        """
        xp = namespace(self.kspace)
        filled = self.kspace if overwrite else zeros(self.kspace.shape, self.kspace)
        settings: Settings = {"solver": self.options.solver}
        reports: list[Report] = []

        def arrays() -> Iterator[Tensor]:
            for result in results:
                settings.update(result.settings)
                reports.extend(replace(report, lesson=None) for report in result.reports)
                yield result.kspace

        keeps_measured = not (self._has_work and (self.options.noisy or self.groups is not None))
        slabs: Iterable[Tensor] = [zeros((1, 1, 1), filled)] * len(self.mask)
        if self._has_work and self.options.volume:
            in_use = overwrite and not keeps_measured  # jobs may still read the measured lines, which then change
            keep = self.mask[..., 0] & keeps_measured
            slabs = solved_slabs(arrays(), zeros(filled.shape, filled) if in_use else filled, keep)
        elif self._has_work:
            slabs = solved_frames(arrays(), self.mask.shape, self.options)
            slabs = list(slabs) if overwrite and not keeps_measured else slabs
        for at, slab in enumerate(slabs):
            estimate = xp.astype(slab, filled.dtype, copy=False) * self.survey.scale
            kept = constant(self.mask[at] & keeps_measured, filled)
            filled[:, at, ...] = xp.where(kept, self.kspace[:, at, ...], estimate)

        if self._has_work:
            settings |= summary(reports) | self._choices()
        acceleration = self.mask.size / int(np.count_nonzero(self.mask))
        doubts = tuple({report.doubt: None for report in reports if report.doubt})
        warnings = self.warnings + doubts
        verdict = warnings, not warnings, tuple(own + doubts for own in self.frame_warnings)
        return Completion(xp.reshape(filled, self.shape), settings, acceleration, *verdict)

    def judged(self, completion: Completion) -> Completion:
        """What `assemble` gave, with each frame's estimated error."""
        if not self._has_work:
            return completion.with_errors([ErrorEstimate(0.0)] * len(self.frame_warnings))
        filled = completion.kspace[:, None, ...] if len(self.shape) == 3 else completion.kspace
        return completion.with_errors(estimate_errors(filled, self.mask, self.centre, self.survey, self.options.volume))

    @cached_property
    def _has_work(self) -> bool:
        return self.survey.scale > 0 and (self.groups is not None or not self.mask.all())

    @property
    def _noise(self) -> float:
        """In the jobs' unit, the largest sample."""
        return self.survey.noise if self.options.noise is None else min(self.options.noise / self.survey.scale, 1.0)

    @cached_property
    def _coils(self) -> tuple[int, Array | None]:
        """How many virtual coils there are; and, if they vary along x, the covariances that they come from."""
        options, coils, frames = self.options, self.shape[0], 1 if self.options.volume else len(self.mask)
        plain = min(options.virtual_coils or useful_coils(self.survey), coils)
        can_vary = options.solver == "irls" and self.shape[-1] > KNOTS and has_whole_readouts(self.mask)
        if not can_vary or coils <= (options.virtual_coils or (4 if frames > 1 else 8)):
            return plain, None
        centre = (*self.centre, 0) if options.volume else self.centre
        covariances = covariances_along_readout(self.kspace, self.mask, centre, self.survey.scale)
        acceleration = (1 if self.groups is None else len(set(self.groups.tolist()))) / self.mask.mean()
        count = options.virtual_coils or useful_geometric_coils(covariances, self.survey, acceleration, frames)
        return (count, covariances) if count <= plain and count < coils else (plain, None)

    def _learns_from(self, sampled: Array) -> bool:
        return self.options.reuses and find_lattice(sampled, self.centre) is not None

    def _choices(self) -> Settings:
        count, covariances = self._coils
        choices: Settings = {"virtual_coils": count, "noise": float(f"{self._noise * self.survey.scale:.3g}")}
        if covariances is not None or self.options.volume:
            choices["compression"] = "geometric"
        if not self.options.volume and (frames := windows(self.mask.shape, self.options)[0][0].stop) > 1:
            choices["window_frames"] = frames
        return choices

    def _job(self, kspace: Tensor, mask: Array) -> Job:
        noise = np.full(kspace.shape[0], self._noise)
        return Job(
            kspace, np.array(mask), self.centre, self.peak, noise, self._coils[0], self.options, groups=self.groups
        )

    def _window_jobs(self) -> Iterator[Job]:
        covariances = self.survey.covariance[None] if self._coils[1] is None else self._coils[1]
        calibration = None if self.calibration is None else self.calibration[None, ...]
        for kspace, mask in cut_windows(self.kspace, self.mask, self.survey.scale, self.options):
            yield replace(self._job(kspace, mask), covariances=covariances[None], calibration=calibration)

    def _plane_jobs(self, job_bytes: int) -> Iterator[Job]:
        """Each plane finds its own principal coils. Runs are tied to the planes' numbers, and never to the batch."""
        coils, nz, ny, nx = self.kspace.shape
        sampled = self.mask[..., 0]
        run = RUN_PLANES if self._learns_from(sampled) else 1
        count = run * max(1, job_bytes // (8 * coils * nz * ny * run))
        blocks = None if self.calibration is None else calibration_planes(self.calibration, nx)
        batches = cut_planes(self.kspace, sampled, self.survey.scale, count)
        for start, planes in zip(range(0, nx, count), batches, strict=True):
            block = None if blocks is None else blocks[start : start + planes.shape[0], ...]
            yield replace(self._job(planes, sampled[None]), calibration=block, run=run)


def summary(reports: Sequence[Report]) -> Settings:
    """What irls did: how its problems started, their deepest pyramid, and their mean number of reweightings."""
    if not reports:
        return {}
    starts = Counter(report.start for report in reports)
    return {
        "start": ", ".join(f"{count} {name}" if len(starts) > 1 else name for name, count in sorted(starts.items())),
        "levels": max(report.levels for report in reports),
        "passes": round(sum(report.passes for report in reports) / len(reports)),
    }


def plan(
    kspace: Tensor,
    mask: Tensor,
    options: Options,
    calibration: Tensor | None = None,
    *,
    centre: tuple[int, ...] | None = None,
) -> Plan:
    """Check the input and judge its sampling, with no heavy work. The arguments are those of `complete`."""
    kspace = inputs.checked_kspace(kspace, options)
    shape = tuple(kspace.shape)
    mask = inputs.checked_mask(mask, shape[1:], options)
    centre = inputs.checked_centre(centre, shape[-3 if options.volume else -2 :])
    if calibration is not None:
        calibration = inputs.checked_calibration(calibration, kspace, options)
    if kspace.ndim == 3:
        kspace = kspace[:, None, ...]

    found = survey(kspace, mask, centre)
    middle, peak = (centre[0], centre[1]), (found.peak[0], found.peak[1])
    patterns = mask[None, ..., 0] if options.volume else mask  # (frame, a problem's two axes)
    warnings = []
    if any(abs(at - dc) > max(n / 4, 4) for at, dc, n in zip(peak, middle, patterns.shape[1:], strict=True)):
        warnings.append(
            f"The echo peaks at {peak}, far from the centre {middle}, so the image may be wrong; centre k-space."
        )
        peak = middle
    if found.scale and found.zero_share > 0.5:
        warnings.append(
            "Most samples under the mask are zero, so the image may be wrong; check that the mask fits the data."
        )
    coils = min(options.virtual_coils or shape[0], shape[0])
    verdicts: list[list[str]] = []
    for window, kept in windows(patterns.shape, options):
        judged = frame_objections(patterns[window], middle, coils, calibration is not None)
        verdicts += judged[kept.start - window.start : kept.stop - window.start]
    by_frame = tuple(() if own.all() else (*warnings, *said) for own, said in zip(patterns, verdicts, strict=True))
    return Plan(kspace, mask, shape, middle, peak, found, options, calibration, by_frame)
