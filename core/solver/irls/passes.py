"""One level of the pyramid: weighting, passes of reweighting and least squares until they settle, and unweighting."""

from dataclasses import dataclass

import numpy as np

from aloha_mri.fourier import Array
from aloha_mri.solver.backend import Tensor, constant, namespace, to_host
from aloha_mri.solver.irls import tuning
from aloha_mri.solver.irls.algebra import algebra_for
from aloha_mri.solver.irls.batches import Levels
from aloha_mri.solver.irls.least_squares import CartesianSampling, DataTerm, least_squares
from aloha_mri.solver.irls.penalties import Reweighting
from aloha_mri.solver.irls.pyramid import Level
from aloha_mri.solver.irls.start import Start
from aloha_mri.solver.irls.tuning import Schedule
from aloha_mri.solver.irls.weighting import gain
from aloha_mri.solver.job import Cancel, Job


@dataclass(frozen=True)
class Progress:
    """Of each problem, on the host."""

    passes: Array
    given_up: Array  # the first pass showed that the start was far off
    filters: list[Tensor]  # the coils' Hankel penalty in the last pass, on its coarse grid


def solve_level(
    job: Job,
    level: Level | Levels,
    start: Start,
    schedule: Schedule,
    reweighting: Reweighting,
    visible: Tensor,
    cancel: Cancel,
    data: DataTerm | None = None,
) -> Progress:
    """Improve the level's part of `start.estimate` in place. Each problem of the batch stops by itself.

    `visible` is each problem's power of a sample's error below which further work would not show. The `data` term is
    that of the job's mask, unless another is given.
    """
    xp, batch = namespace(job.kspace), job.kspace.shape[0]
    algebra = algebra_for(job.kspace, job.options)

    # Weighting. The penalty applies the rest of it, the Haar bands, to the images.
    weight = gain(level.grid, job.options)
    data = data or _cartesian_sampling(job, level, weight)
    weighted = level.widened(start.margin).crop(start.estimate) * constant(weight, job.kspace)

    # A change counts against all missing samples, so a coarse level is judged by what it adds to the image's error.
    missing = ~job.masks
    counts = job.kspace.shape[1] * np.count_nonzero(missing, axis=(2, 3, 4), keepdims=True)
    change_weight = constant(level.crop(missing) / np.float32(counts) / weight**2, job.kspace)

    # Completion. The first penalty is learned only from the part that is already free of aliasing.
    pilot = weighted if start.unaliased is None else weighted * constant(level.taper(start.unaliased), job.kspace)
    active, passes = np.ones(batch, bool), np.zeros(batch, int)
    given_up, previous = np.zeros(batch, bool), np.zeros(batch)
    filters: list[Tensor] = [None] * batch
    for index in range(schedule.most_passes):
        cancel()
        penalty = reweighting.penalty(pilot, schedule.epsilon_scale_at(index), first=index == 0)
        solved, residual = least_squares(weighted, data, penalty, schedule.steps_at(index), cancel)
        del penalty  # its matrices are the largest arrays: free them before the next are made

        step = solved - weighted
        change, left = (algebra.weighted_energy(each, change_weight) for each in (step, residual))
        del residual
        # A pass that changes little may be creeping. Its residual tells how far it still is from its own solution.
        distance = to_host(xp.maximum(change, left / tuning.SLOWEST_MODE**2) / visible).ravel()  # a pass's one read
        for at in np.flatnonzero(active).tolist():
            passes[at], filters[at] = index + 1, reweighting.filters_of(at)
        given_up = given_up if index else distance > schedule.bad_start
        was_active, active = active, active & ~given_up & ~schedule.is_settled(index, distance, previous)
        previous = distance

        if index and active.any():
            step *= tuning.MOMENTUM if active.all() else _by_problem(tuning.MOMENTUM * active, solved)
            solved += step
        pilot = weighted = solved if was_active.all() else xp.where(_by_problem(was_active, solved), solved, weighted)
        if not active.any():
            break

    # Unweighting.
    level.widened(start.margin).paste(weighted * constant(1 / weight, job.kspace), start.estimate)
    return Progress(passes, given_up, filters)


def _cartesian_sampling(job: Job, level: Level | Levels, weight: Array) -> CartesianSampling:
    confidence = level.crop(job.masks.astype(np.float32)) / weight**2
    return CartesianSampling(level.crop(job.kspace) * constant(weight, job.kspace), constant(confidence, job.kspace))


def _by_problem(values: Array, like: Tensor) -> Tensor:
    return constant(values.reshape(-1, 1, 1, 1, 1), like)
