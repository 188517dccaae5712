"""The data term of an echo train. The lines of each shot and polarity are a group with a smooth phase of its own.

Each group is a frame with most of its lines missing. The frames share their coils' filters, and side by side they have
low rank too, so the penalty and the loop are those of any series. Filters that are learned from a ghosted start would
hold on to its phases, so those are found first.
"""

import math
from dataclasses import replace

import numpy as np

from aloha_mri.data.finding import MARK, Rule
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, fft, ifft, namespace, to_host, zeros
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.margin import with_margin
from aloha_mri.solver.irls.passes import Progress, solve_level
from aloha_mri.solver.irls.penalties import Reweighting
from aloha_mri.solver.irls.phases import best_step, disagreement, merged, polynomials, smooth_phases
from aloha_mri.solver.irls.pyramid import pyramid
from aloha_mri.solver.irls.resemblance import fingerprints
from aloha_mri.solver.irls.scaled import Scaled
from aloha_mri.solver.irls.start import Regular, Start
from aloha_mri.solver.irls.tuning import Schedule
from aloha_mri.solver.job import Cancel, Job, Report, SolverCalibration

UNDETERMINED = Rule(
    "shot-phases-undetermined",
    MARK,
    "The data do not determine the phases of EPI's shots, so ghosts may remain; use more coils or fewer shots.",
    disagreement=0.02,  # of the shots' energy
)


def solve_shots(cancel: Cancel, job: Job) -> tuple[Tensor, list[Report]]:
    """One k-space for each problem, in the first group's phase. Its measured samples are estimates too."""
    scaled, filters = Scaled.of(job), job.learned("filters")
    groups = _Groups(scaled, job.learned("weights"), cancel)
    several_shots = len(groups.frames.mask) != 2
    if several_shots:
        alone = groups.shots_apart()
        phases = smooth_phases(alone, groups.level)
        image = merged(alone, phases)
        unsure = to_host(disagreement(alone, phases)).ravel()
        coefficients = None
    else:
        coefficients = job.learned("phases") if job.calibrations else groups.centre().polarity_phase()
        phases = groups.phases_of(coefficients)
        image = groups.predicted(groups.measured_as_one)
    image = groups.fitted(image, phases)

    if several_shots or not groups.regular:
        result, progress = groups.side_by_side(image, phases, filters)
    else:
        result, progress = groups.as_one(image, filters)
    marks = fingerprints(job)

    def report(at: int) -> Report:
        if job.calibrations:
            return Report("reused", 1, int(groups.passes[at]), job.calibrations[at])
        if coefficients is None:  # the shots' phases are new each time
            findings = UNDETERMINED.above(unsure[at], UNDETERMINED.disagreement)
            return Report("grouped", 1, int(groups.passes[at]), findings=findings)
        learned = scaled.compression.matrix[at, ...], groups.weights[at, ...], progress.filters[at], marks[at, ...]
        calibration = SolverCalibration(job.peak, *learned, coefficients[at, ...])
        return Report("grouped", 1, int(groups.passes[at]), calibration)

    # What the virtual coils leave out stays as it was measured.
    change = scaled.restored(groups.uncropped(result) - groups.union.kspace)
    return job.kspace + change, [report(at) for at in range(job.kspace.shape[0])]


class _Groups:
    """A job in its virtual coils, as one frame and as a frame for each group. K-space here is on the whole grid."""

    def __init__(self, scaled: Scaled, weights: Tensor | None, cancel: Cancel) -> None:
        self.scaled, self._cancel = scaled, cancel
        self.union = union = job = scaled.job
        assert isinstance(job.encoding, EchoTrain) and job.encoding.shot_polarity is not None
        self._shot_polarity = job.encoding.shot_polarity
        self.frames = _as_frames(job, self._shot_polarity)
        masks = self.frames.mask
        (self.level,) = pyramid(job.mask.shape[1:], job.peak, 1)
        self.measured_as_one, self._measured = self.level.crop(union.kspace), self.level.crop(self.frames.kspace)
        self._sampled = constant(self.level.crop(np.float32(masks)), union.kspace)
        self.regular = Regular.of(union)
        self.weights = self.scaled.noise_power  # a stand-in where no line needs predicting
        if self.regular:
            self.weights = self.regular.fit(union, self.scaled.noise_power) if weights is None else weights
        self.passes = np.zeros(job.kspace.shape[0], int)

    def centre(self) -> "_Groups":
        """The same for the middle of k-space, which is enough to show a smooth phase."""
        job, reach = self.union, tuning.PHASE_CROP // 2
        y, x = (
            slice(max(at - reach, 0), min(at + reach, n)) for at, n in zip(job.peak, job.mask.shape[1:], strict=True)
        )
        centre, peak = ((at[0] - y.start, at[1] - x.start) for at in (job.centre, job.peak))
        inside = all(0 <= at < span.stop - span.start for at, span in zip(centre, (y, x), strict=True))
        cropped = replace(job, kspace=job.kspace[..., y, x], mask=job.mask[:, y, x])
        cropped = replace(
            cropped, encoding=EchoTrain.of(self._shot_polarity[y]), centre=centre if inside else peak, peak=peak
        )
        return _Groups(replace(self.scaled, job=cropped), self.weights if self.regular else None, self._cancel)

    def predicted(self, kspace: Tensor) -> Tensor:
        """With the lines that no group measures predicted from the others."""
        if not self.regular:
            return kspace
        measured = self.uncropped(kspace) * constant(np.float32(self.union.mask), kspace)
        return self.level.crop(self.regular.start(replace(self.union, kspace=measured), self.weights).estimate)

    def fitted(self, image: Tensor, phases: Tensor) -> Tensor:
        """The k-space, moved from `image` toward giving the samples of every group under its phase."""
        for _ in range(tuning.FIT_STEPS):
            misfit = self._measured - self._sampled * fft(ifft(image) * phases, overwrite=True)
            image = image + self.predicted(misfit.shape[2] * merged(misfit, phases))
        return image

    def phases_of(self, coefficients: Tensor) -> Tensor:
        """For two groups, the second with the polynomial phase of these (batch, term) coefficients."""
        xp, terms = namespace(coefficients), constant(polynomials(self.level.grid), coefficients)
        angle = xp.reshape(coefficients @ xp.reshape(terms, (terms.shape[0], -1)), (-1, 1, 1, *self.level.grid))
        return xp.exp(1j * xp.astype(xp.concat([0 * angle, angle], axis=2), xp.complex64))

    def polarity_phase(self) -> Tensor:
        """The coefficients that give one image of all lines the lowest rank, by Gauss-Newton steps."""
        xp, job = namespace(self._measured), self.union
        terms = constant(polynomials(self.level.grid), job.kspace)
        reweighting = Reweighting(self.level.grid, job, self.scaled.noise_power, job.reference)
        image = self.predicted(self.measured_as_one)
        coefficients = zeros((image.shape[0], terms.shape[0]), terms)
        gains = []
        for epsilon_scale in tuning.PHASE_EPSILON_SCALES:
            self._cancel()
            turned = -1j * ifft(image)
            changes = [self.predicted(self._sampled[1, ...] * fft(turned * term)) for term in xp.unstack(terms)]
            penalty = reweighting.penalty(image, epsilon_scale, first=False)
            step, gain = best_step(image, changes, penalty, tuning.PHASE_RIDGE)
            coefficients += step
            gains.append(gain)
            image = self.fitted(image, self.phases_of(coefficients))
        is_real = (gains[0] >= tuning.ONE_COIL_GAIN) | (image.shape[1] > 1)
        return xp.where(is_real, coefficients, xp.zeros_like(coefficients))

    def shots_apart(self) -> Tensor:
        """Each shot completed from the coils alone, once for each of its groups. A group has too few lines for that."""
        xp, shots = namespace(self._measured), _as_frames(self.union, self._shot_polarity // 2)
        estimate, regular = xp.asarray(shots.kspace, copy=True), Regular.of(shots)
        if regular:
            estimate = regular.start(shots, regular.fit(shots, self.scaled.noise_power), frames_alike=False).estimate
        self._solve(shots, Start(estimate), tuning.SHOTS_APART, None, apart=True)
        shot_of = (self.frames.mask[:, None] & shots.mask).any(axis=(2, 3)).argmax(axis=1)
        return self.level.crop(xp.take(estimate, constant(shot_of, estimate), axis=2))

    def side_by_side(self, image: Tensor, phases: Tensor, filters: Tensor | None) -> tuple[Tensor, Progress]:
        """Complete the groups together, from one image under their phases, and merge them."""
        estimate = self.uncropped(fft(ifft(image) * phases, overwrite=True))
        schedule = tuning.SHOTS_TOGETHER if len(self.frames.mask) > 2 else tuning.POLARITIES_TOGETHER
        if image.shape[1] == 1:  # nothing but the likeness of the groups can fill them
            schedule = replace(schedule, epsilon_scale=())
        progress = self._solve(self.frames, Start(estimate), schedule, filters)
        frames = self._measured + (1 - self._sampled) * self.level.crop(estimate)
        return merged(frames, phases if len(self.frames.mask) == 2 else smooth_phases(frames, self.level)), progress

    def as_one(self, image: Tensor, filters: Tensor | None) -> tuple[Tensor, Progress]:
        """One polarity of an accelerated scan has too few lines, so the image's are completed like any others."""
        assert self.regular
        xp, estimate, mask = namespace(image), self.uncropped(image), constant(self.union.mask, image)
        job = replace(self.union, kspace=xp.where(mask, estimate, 0))
        lattice = self.regular.lattices[0]
        start = with_margin(estimate, job, lattice, self.scaled.noise_power)
        schedule = replace(tuning.refinement(lattice.factor, job.options, any(start.margin)), bad_start=math.inf)
        progress = self._solve(job, start, schedule, filters, factor=lattice.factor)
        return self.level.crop(xp.where(mask, job.kspace, start.without_margin)), progress

    def uncropped(self, gridded: Tensor) -> Tensor:
        kspace = zeros((*gridded.shape[:3], *self.union.mask.shape[1:]), gridded)
        self.level.paste(gridded, kspace)
        return kspace

    def _solve(
        self,
        job: Job,
        start: Start,
        schedule: Schedule,
        filters: Tensor | None,
        apart: bool = False,
        factor: int | None = None,
    ) -> Progress:
        noise, visible = self.scaled.noise_power, self.scaled.visible
        reweighting = Reweighting(
            self.level.grid, job, noise, job.reference, known_filters=filters, frames_apart=apart, factor=factor
        )
        progress = solve_level(job, self.level, start, schedule, reweighting, visible, self._cancel)
        self.passes += progress.passes
        return progress


def _as_frames(job: Job, labels: Array) -> Job:
    """A job of one frame, with a frame for each label of its lines."""
    masks = job.mask & (labels == np.unique(labels[job.mask[0].any(axis=1)])[:, None])[..., None]
    return replace(job, kspace=job.kspace * constant(np.float32(masks), job.kspace), mask=masks)
