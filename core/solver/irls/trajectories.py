"""A non-Cartesian problem: the same pyramid and penalty, with a trajectory as the data term."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from aloha_mri.data.finding import MARK, Rule
from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, inner, namespace, zeros
from aloha_mri.solver.encodings.noncartesian import NonCartesian
from aloha_mri.solver.encodings.trajectory.centred import images_of, kspace_of, padded, without_oversampling
from aloha_mri.solver.encodings.trajectory.error import estimate_error
from aloha_mri.solver.encodings.trajectory.weighted import WeightedSamples
from aloha_mri.solver.irls import trajectory_tuning as tuning
from aloha_mri.solver.irls.algebra import algebra_for
from aloha_mri.solver.irls.extent import WIDENINGS, find_extent, past_the_rim, unfolds, widened
from aloha_mri.solver.irls.passes import solve_level
from aloha_mri.solver.irls.penalties import Reweighting
from aloha_mri.solver.irls.pyramid import pyramid
from aloha_mri.solver.irls.scaled import Scaled
from aloha_mri.solver.irls.settings import settings_of
from aloha_mri.solver.irls.start import Start
from aloha_mri.solver.irls.toeplitz import Toeplitz
from aloha_mri.solver.irls.tuning import INVISIBLE
from aloha_mri.solver.irls.vectors import TINY
from aloha_mri.solver.job import Cancel, Job, Report, Result, Settings
from aloha_mri.solver.quality.error import ErrorEstimate

CONTRADICTED = Rule(
    "trajectory-misfit",
    MARK,
    "No image fits the samples at their stated positions, so this one may be wrong;"
    " check the trajectory, its unit and its delays.",
    misfit=0.1,  # of the samples' energy, beyond noise
)
# So wide an image fits a few readouts wherever they are said to lie, which hides their misfit.
FAR_TOO_LARGE = Rule(
    "object-too-large",
    MARK,
    "The samples fit only an object that is far larger than the image, so it may be wrong;"
    " check the trajectory, its unit and the field of view.",
    widening=WIDENINGS[-1],
)


class _Solution(NamedTuple):
    kspace: Tensor  # centred (1, coil, frame, ky, kx)
    frames: Sequence[WeightedSamples]  # in its grid's steps
    settings: Settings
    levels: int
    passes: int


def solve_trajectory(job: Job, cancel: Cancel) -> Result:
    assert isinstance(job.encoding, NonCartesian)
    xp, problem, shape = namespace(job.kspace), Scaled.of(job), job.mask.shape[1:]
    positions = map(job.encoding.planes[0].trajectory, range(len(job.mask)))
    frames = [WeightedSamples.of(_samples(problem.job, at, own), own) for at, own in enumerate(positions)]
    noise_power = float(xp.sum(problem.noise_power))
    extent = find_extent(frames, noise_power, algebra_for(job.kspace, job.options), cancel)

    def solved_over(widening: tuple[float, float]) -> _Solution:
        return _solve(problem, frames, widened(shape, widening), extent.contradiction, cancel)

    # An object that is larger than the image is solved whole, on a finer grid of k-space, and then cropped.
    solution = solved_over(extent.widening)
    if wider := past_the_rim(solution.kspace, extent.widening, noise_power):
        second = solved_over(wider)
        solution = second if unfolds(second.kspace, solution.kspace.shape[-2:]) else solution

    solved = xp.unstack(problem.restored(solution.kspace)[0, ...], axis=1)
    finished = []
    for at, frame in enumerate(solution.frames):
        cancel()
        held = float(frame.energy() * xp.sum(problem.scale) ** 2)
        finished.append(_finish(replace(frame, samples=_samples(job, at, frame.positions)), held, solved[at], job))
    kspaces, errors, misfits = zip(*finished, strict=True)
    findings, widening = CONTRADICTED.above(np.median(misfits), CONTRADICTED.misfit), max(extent.widening)
    findings += FAR_TOO_LARGE.when(widening >= FAR_TOO_LARGE.widening, widening, FAR_TOO_LARGE.widening)
    report = Report("pyramid", solution.levels, solution.passes, findings=findings, errors=errors)
    kspace = xp.stack([without_oversampling(each, shape) for each in kspaces], axis=1)[None, ...]
    return Result(kspace, solution.settings, (report,))


def _solve(
    problem: Scaled, frames: Sequence[WeightedSamples], grid: tuple[int, int], contradiction: float, cancel: Cancel
) -> _Solution:
    """`grid` has the image's pixels, and may have more of them."""
    (ny, nx), shape = grid, problem.job.mask.shape[1:]
    if grid != shape:
        frames = [
            WeightedSamples.of(frame.samples, frame.positions * (nx / shape[1], ny / shape[0])) for frame in frames
        ]
    on_grid = _empty_job(problem.job, _reached(frames, grid))
    levels, passes = _fill(on_grid, frames, problem.noise_power, contradiction, cancel)
    settings = settings_of(on_grid) | ({} if grid == shape else {"solved_matrix": f"{nx}x{ny}"})
    return _Solution(padded(on_grid.kspace, grid), frames, settings, levels, passes)


def _finish(measured: WeightedSamples, held: float, kspace: Tensor, job: Job) -> tuple[Tensor, ErrorEstimate, float]:
    """A frame's (coil, ky, kx), its error, and the share of its samples that neither it nor noise explains.

    `held` is the samples' energy in the virtual coils. What lies outside them contradicts nothing.
    """
    rest = measured.less(images_of(kspace))
    if not job.options.noisy:  # as measured samples on the grid are kept
        kspace = kspace + kspace_of(rest.images(kspace.shape[1:]))
    misfit = float(rest.energy()) - (float(measured.energy()) - held)
    noise = float(job.noise[0]) ** 2 * measured.cells() * job.virtual_coils / kspace.shape[0]
    error = estimate_error(measured, kspace, rest.samples, job.kspace.shape[2])
    return kspace, error, (misfit - noise) / (held + TINY)


def _fill(
    job: Job, frames: Sequence[WeightedSamples], noise: Tensor, contradiction: float, cancel: Cancel
) -> tuple[int, int]:
    """Fill the job's empty k-space from the centre outward. Returns the counts of levels and passes."""
    estimate = job.kspace
    estimate[...] = _first_guess(frames, estimate.shape[-2:])[None, :, None, ...]
    noise = noise * float(np.concatenate([frame.weights for frame in frames]).mean())  # a cell averages its samples
    levels = pyramid(estimate.shape[-2:], job.centre, job.options.levels)
    unaliased, passes = (tuning.first_reach(len(frames)),) * 2, 0
    for level, schedule in zip(levels, tuning.schedules(len(levels), len(frames), job.options), strict=True):
        data = Toeplitz.of([frame.within(level.reach) for frame in frames], level.grid, tuning.data_weight(len(frames)))

        # What contradicts the model would be amplified like noise, and it grows with the signal.
        energy = inner(data.right_hand_side, data.right_hand_side)
        noise_power = noise + energy * (tuning.error_share(contradiction) / prod(data.right_hand_side.shape))
        visible = noise + energy * (INVISIBLE / prod(estimate.shape)) + TINY
        reweighting = Reweighting(level.grid, job, noise_power)
        progress = solve_level(job, level, Start(estimate, unaliased), schedule, reweighting, visible, cancel, data)
        passes += int(progress.passes[0])
        unaliased = 1.25 * level.reach[0], 1.25 * level.reach[1]
    return len(levels), passes


def _first_guess(frames: Sequence[WeightedSamples], shape: tuple[int, int]) -> Tensor:
    """Centred (coil, ky, kx), by gridding all frames as one."""
    xp, merged = namespace(frames[0].samples), frames[0]
    if len(frames) > 1:
        samples = xp.concat([frame.samples for frame in frames], axis=1)
        merged = WeightedSamples.of(samples, np.concatenate([frame.positions for frame in frames]))
    return kspace_of(merged.images(shape))


def _samples(job: Job, frame: int, positions: Array) -> Tensor:
    return job.kspace[0, :, frame, 0, : len(positions)]


def _reached(frames: Sequence[WeightedSamples], shape: tuple[int, int]) -> tuple[int, int]:
    """The part of k-space that is worth solving."""
    x, y = np.max([np.abs(frame.positions).max(axis=0, initial=0) for frame in frames], axis=0)
    return min(shape[0], 2 * ceil(y) + 4), min(shape[1], 2 * ceil(x) + 4)


def _empty_job(job: Job, shape: tuple[int, int]) -> Job:
    # The dyadic wavelet's gain would cost two more FFTs a step.
    options = job.options.model_copy(update={"weighting": "undecimated"} if job.options.weighting == "haar" else {})
    kspace, centre = zeros((*job.kspace.shape[:3], *shape), job.kspace), (shape[0] // 2, shape[1] // 2)
    return replace(job, kspace=kspace, mask=np.zeros(kspace.shape[2:], bool), centre=centre, options=options)
