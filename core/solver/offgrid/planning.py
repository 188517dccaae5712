"""From samples off the grid to independent jobs, and from their results to one Cartesian k-space."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from aloha_mri.errors import InputError, UnsupportedError
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace, to_host, zeros
from aloha_mri.solver.compression import useful_coils
from aloha_mri.solver.job import Job, Result, Settings, Trajectory
from aloha_mri.solver.offgrid.coverage import acceleration, frame_objections
from aloha_mri.solver.offgrid.samples import OffGrid
from aloha_mri.solver.options import Options
from aloha_mri.solver.planning import CPU_JOB_BYTES, Completion, summary
from aloha_mri.solver.quality.error import ErrorEstimate
from aloha_mri.solver.survey import OUTER_SHARE, Survey, coil_covariance
from aloha_mri.solver.windows import solved_frames, windows


@dataclass(frozen=True)
class OffGridPlan:
    samples: tuple[Tensor, ...]  # each frame's (coil, sample), over the survey's scale
    positions: tuple[Array, ...]  # each frame's (sample, 2)
    shape: tuple[int, int]  # of the image
    dtype: object  # of the caller's samples
    survey: Survey
    options: Options
    frame_warnings: tuple[tuple[str, ...], ...]

    takes_a_lesson = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(chain.from_iterable(self.frame_warnings)))

    def jobs(self, job_bytes: int = CPU_JOB_BYTES) -> Iterator[Job]:
        """One for each window of frames, whatever its size."""
        for window, _ in windows(self._series, self.options):
            yield self._job(self.samples[window], self.positions[window])

    def assemble(self, results: Iterable[Result], overwrite: bool = False) -> Completion:
        """`results` are those of `jobs`, in order. The k-space is (coil, frame, ky, kx), and always new."""
        xp, solved = namespace(self.samples[0]), list(results)
        frames = solved_frames((result.kspace for result in solved), self._series, self.options)
        kspace = xp.astype(xp.stack(list(frames), axis=1), self.dtype, copy=False) * self.survey.scale

        settings: Settings = {"solver": self.options.solver} | solved[0].settings
        settings |= summary([result.reports[0] for result in solved])
        settings |= {"virtual_coils": self._coils, "noise": float(f"{self._noise * self.survey.scale:.3g}")}
        verdicts = list(self.frame_warnings)
        errors: list[ErrorEstimate] = []
        for (window, kept), result in zip(windows(self._series, self.options), solved, strict=True):
            if window.stop - window.start > 1:
                settings["window_frames"] = window.stop - window.start
            errors += result.reports[0].errors[kept.start - window.start : kept.stop - window.start]
            if doubt := result.reports[0].doubt:
                verdicts[kept] = [(*own, doubt) for own in verdicts[kept]]
        warnings = tuple(dict.fromkeys(chain.from_iterable(verdicts)))
        factor = acceleration(self.positions, self.shape)
        return Completion(kspace, settings, factor, warnings, not warnings, tuple(verdicts), tuple(errors))

    def judged(self, completion: Completion) -> Completion:
        """Marked where the estimated error is too high. Solving gave the estimates on the way."""
        return completion.with_errors(completion.errors)

    @property
    def _series(self) -> tuple[int, int, int]:
        return len(self.samples), *self.shape

    @property
    def _noise(self) -> float:
        """In the jobs' unit, the largest sample."""
        return self.survey.noise if self.options.noise is None else min(self.options.noise / self.survey.scale, 1.0)

    @cached_property
    def _coils(self) -> int:
        return min(self.options.virtual_coils or useful_coils(self.survey), self.samples[0].shape[0])

    def _job(self, samples: tuple[Tensor, ...], positions: tuple[Array, ...]) -> Job:
        counts = np.array([len(own) for own in positions])
        mask = np.arange(max(counts.max(), 1)) < counts[:, None, None]  # (frame, 1, sample)
        kspace = zeros((1, samples[0].shape[0], *mask.shape), samples[0])
        for frame, own in enumerate(samples):
            kspace[0, :, frame, 0, : own.shape[1]] = own
        centre = self.shape[0] // 2, self.shape[1] // 2
        choices = np.array([self._noise]), self._coils, self.options, self.survey.covariance[None, None]
        return Job(kspace, mask, centre, centre, *choices, trajectory=Trajectory(positions, self.shape))


def plan_off_grid(data: OffGrid, shape: tuple[int, int], options: Options) -> OffGridPlan:
    """Judge the sampling, with no heavy work. `shape` is the image's (ny, nx)."""
    if options.solver != "irls":
        raise UnsupportedError("The admm solver takes only Cartesian samples; use the irls solver.")
    xp = namespace(data.samples)
    samples, positions = zip(*(data.of_frame(frame, shape) for frame in range(data.frames)), strict=True)
    if not any(map(len, positions)):
        raise InputError("No sample lies inside the image's k-space; give positions in cycles a field of view.")
    scale = float(xp.max(xp.abs(xp.concat(samples, axis=1))))
    if not np.isfinite(scale):
        raise InputError("A measured sample is NaN or infinite; repair it, or leave it out.")
    scale = scale or 1.0
    samples = tuple(xp.astype(own * (1 / scale), xp.complex64, copy=False) for own in samples)
    found = _survey(xp.concat(samples, axis=1), np.concatenate(positions) / shape[::-1], scale)

    coils = min(options.virtual_coils or len(found.covariance), len(found.covariance))
    verdicts: list[tuple[str, ...]] = []
    for window, kept in windows((len(samples), *shape), options):
        judged = frame_objections(positions[window], shape, coils)
        verdicts += judged[kept.start - window.start : kept.stop - window.start]
    return OffGridPlan(samples, positions, shape, data.samples.dtype, found, options, tuple(verdicts))


def _survey(samples: Tensor, positions: Array, scale: float) -> Survey:
    """Of (coil, sample) in the unit `scale`, with positions in cycles a pixel."""
    radius = np.hypot(*positions.T)
    outer = np.flatnonzero(radius >= np.quantile(radius, 1 - OUTER_SHARE))
    far = namespace(samples).take(samples, constant(outer, samples), axis=1)
    # Signal fills the strong combinations of coils first. The very weakest may be a dead coil.
    levels = np.linalg.eigvalsh(to_host(coil_covariance(far)))
    # Samples crowd at the bright centre, so each counts by its radius, as a cell of the grid would.
    weights = np.sqrt((radius + 1e-3) / (radius + 1e-3).mean())
    covariance = to_host(coil_covariance(samples * constant(weights, samples)))
    noise = float(np.sqrt(max(levels[len(levels) // 4], 0)))
    return Survey(scale, (0, 0), noise, covariance, zero_share=0.0, power_outside=float(levels.sum()))
