"""A batch of problems from start to end. Each is solved in the cheapest way that its data bear out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from math import prod

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace
from aloha_mri.solver.encodings.noncartesian import NonCartesian
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.batches import by_calibration, by_mask, by_pyramid, pyramid_of
from aloha_mri.solver.irls.margin import with_margin
from aloha_mri.solver.irls.passes import Progress, solve_level
from aloha_mri.solver.irls.penalties import LARGEST_GRAM_SIDE, Reweighting
from aloha_mri.solver.irls.pyramid import pyramid
from aloha_mri.solver.irls.resemblance import compare, fingerprints
from aloha_mri.solver.irls.scaled import Scaled
from aloha_mri.solver.irls.settings import settings_of
from aloha_mri.solver.irls.shots import solve_shots
from aloha_mri.solver.irls.start import Regular, plain_start
from aloha_mri.solver.irls.trajectories import solve_trajectory
from aloha_mri.solver.job import Cancel, Job, Pattern, Report, Result, SolverCalibration

# The k-space of all problems, and a report for each. It is None where the way did not suit the problem.
_Attempt = tuple[Tensor, Sequence[Report | None]]


def complete_irls(job: Job, cancel: Cancel) -> Result:
    """The encoding's kind picks the data term: a trajectory's, that of shots with their own phases, or the mask's."""
    if isinstance(job.encoding, NonCartesian):
        return solve_trajectory(job, cancel)
    xp, batch = namespace(job.kspace), job.kspace.shape[0]
    solved: dict[int, tuple[Tensor, Report]] = {}

    def attempt(way: Callable[[Job], _Attempt], problems: Sequence[int]) -> None:
        if waiting := [at for at in problems if at not in solved]:
            kspace, reports = way(job.take(waiting))
            for place, (at, report) in enumerate(zip(waiting, reports, strict=True)):
                if report:
                    solved[at] = kspace[place : place + 1, ...], report

    def recall(way: Callable[[Job], _Attempt], problems: Sequence[int]) -> None:
        for places in by_calibration(job.take(problems)):
            group = [problems[place] for place in places]
            alike, phases = compare(job.take(group))
            attempt(partial(_reusing, way, phases[alike]), list(compress(group, alike)))

    factor = None
    for problems in by_mask(job):
        first = job.take(problems[:1])
        regular = Regular.of(first)
        factor = regular.lattices[0].factor if regular and job.encoding.phase_groups in (0, 2) else None
        if job.encoding.phase_groups and (regular or first.mask.all()):
            recall(partial(solve_shots, cancel), problems)
            attempt(lambda part: solve_shots(cancel, replace(part, calibrations=())), problems)
        elif regular and job.options.levels is None:
            recall(partial(_from_calibrations, regular, cancel), problems)
            attempt(partial(_from_prediction, regular, cancel), problems)
    for problems in by_pyramid(job):
        attempt(partial(_from_the_centre, cancel), problems)

    parts, reports = zip(*(solved[at] for at in range(batch)), strict=True)
    factor = None if any(report.start == "pyramid" for report in reports) else factor
    return Result(xp.concat(parts) if batch > 1 else parts[0], settings_of(job, factor), reports)


def _reusing(way: Callable[[Job], _Attempt], phases: Array, job: Job) -> _Attempt:
    """Solve in the calibrations' coils. Their filters know the earlier data's phase, so remove `phases` first."""
    matrix = job.learned("coil_matrix")
    matrix = matrix * constant(phases.conj().reshape(-1, 1, 1, 1), matrix)
    job = job.with_patterns([Pattern(job.mask, calibration.peak) for calibration in job.calibrations if calibration])
    return way(replace(job, virtual_coils=matrix.shape[2], coil_matrix=matrix))


def _from_calibrations(regular: Regular, cancel: Cancel, job: Job) -> _Attempt:
    """With the weights and filters of an earlier problem."""
    problems = Scaled.of(replace(job, reference=None))
    kspace, progress = _refined(problems, regular, job.learned("weights"), job.learned("filters"), cancel)
    reports = [
        None if given_up else Report("reused", 1, int(passes), calibration)
        for calibration, passes, given_up in zip(job.calibrations, progress.passes, progress.given_up, strict=True)
    ]
    return kspace, reports


def _from_prediction(regular: Regular, cancel: Cancel, job: Job) -> _Attempt:
    """From linear prediction, on the whole grid at once. A start that the Hankel model finds far off is given up."""
    problems = Scaled.of(job)
    weights = regular.fit(problems.job, problems.noise_power)
    kspace, progress = _refined(problems, regular, weights, None, cancel)
    marks = fingerprints(job)

    def report(at: int) -> Report | None:
        if progress.given_up[at]:
            return None
        learned = problems.compression.matrix[at, ...], weights[at, ...], progress.filters[at]
        peak = job.patterns[at].peak if job.patterns else job.peak
        return Report("predicted", 1, int(progress.passes[at]), SolverCalibration(peak, *learned, marks[at, ...]))

    return kspace, [report(at) for at in range(len(progress.passes))]


def _refined(
    problems: Scaled, regular: Regular, weights: Tensor, filters: Tensor | None, cancel: Cancel
) -> tuple[Tensor, Progress]:
    job, noise, lattice = problems.job, problems.noise_power, regular.lattices[0]
    start = with_margin(regular.start(job, weights).estimate, job, lattice, noise)
    whole = pyramid_of(job, 1)[0]
    schedule = tuning.refinement(lattice.factor, job.options, any(start.margin))
    reweighting = Reweighting(whole.grid, job, noise, job.reference, known_filters=filters, factor=lattice.factor)
    progress = solve_level(job, whole, start, schedule, reweighting, problems.visible, cancel)
    return problems.restored(start.without_margin), progress


def _from_the_centre(cancel: Cancel, job: Job) -> _Attempt:
    """The pyramid, which needs neither a pattern nor a calibration."""
    problems = Scaled.of(job)
    job, start = problems.job, plain_start(problems.job)
    levels = pyramid_of(job, job.options.levels)
    passes = np.zeros(job.kspace.shape[0], int)
    for level, schedule in zip(levels, tuning.schedules(len(levels), job.mask, job.options), strict=True):
        if level.crop(~job.masks).any():
            reweighting = Reweighting(level.grid, job, problems.noise_power, start.reference, folded=level is levels[0])
            passes += solve_level(job, level, start, schedule, reweighting, problems.visible, cancel).passes
        start = replace(start, unaliased=1.25 * np.array(level.reach))
    return problems.restored(start.estimate), [Report("pyramid", len(levels), int(count)) for count in passes]


def working_bytes(job: Job) -> int:
    """A generous guess at what one problem needs on the array-API path."""
    coils, (frames, ny, nx) = job.kspace.shape[1], job.mask.shape
    matrices = (2 * job.virtual_coils) ** 2 + (2 * frames) ** 2
    grid = pyramid((ny, nx), job.peak, 1)[0].grid
    floats = prod(grid) * (5 * matrices + 80 * job.virtual_coils * frames + 4 * coils * frames)
    gram_side = LARGEST_GRAM_SIDE if job.options.filter_size else tuning.STATIC.gram_side
    return int(4 * (floats + 12 * gram_side**2))
