"""Slices whose masks or echo peaks differ share their reweightings, and each gets the result that it gets alone."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_mri.simulate.masks import kt_lines, random_lines, regular_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, plan, solve
from aloha_mri.solver.encodings.echo_train import EchoTrain
from aloha_mri.solver.irls.penalties import Reweighting
from aloha_mri.solver.job import join

SHAPE = 64, 52  # a peak that is one sample off along x keeps its grids
OPTIONS = Options(effort="fast", filter_size=(3, 3), virtual_coils=3)


def job_of(mask, shift=(0, 0), z=0.0, groups=None, options=OPTIONS):
    kspace = np.roll(phantom_kspace(SHAPE, 3, z=z, noise=0.005), shift, axis=(1, 2))
    if mask.ndim == 3:
        kspace = np.stack([kspace] * len(mask), axis=1)
    work = plan(kspace, mask, options)
    (job,) = (work if groups is None else replace(work, encoding=EchoTrain.of(groups))).jobs()
    return replace(job, peak=(SHAPE[0] // 2 + shift[0], SHAPE[1] // 2 + shift[1]))


@pytest.fixture
def batch_sizes(monkeypatch):
    """Solves jobs as one, checks each against its own solve, and gives the sizes that the batch was reweighted in."""
    sizes, penalty = [], Reweighting.penalty

    def counted(self, pilot, *arguments, **keywords):
        sizes.append(len(pilot))
        return penalty(self, pilot, *arguments, **keywords)

    def solve_together(jobs, start):
        alone = [solve(job) for job in jobs]
        assert all(jobs[0].can_join(job) for job in jobs)
        sizes.clear()
        together = solve(join(jobs))
        for own, kspace, report in zip(alone, together.kspace, together.reports, strict=True):
            assert np.linalg.norm(kspace - own.kspace[0]) < 1e-5 * np.linalg.norm(kspace)
            assert (report.start, report.passes) == (start, own.reports[0].passes)
            assert (report.calibration and report.calibration.peak) == (
                own.reports[0].calibration and own.reports[0].calibration.peak
            )
        return list(dict.fromkeys(sizes))

    monkeypatch.setattr(Reweighting, "penalty", counted)
    return solve_together


def test_irregular_masks_and_peaks_differ_in_one_batch(batch_sizes):
    wide_centre = random_lines(64, 3, seed=3) | (np.abs(np.arange(64) - 32) < 8)[:, None]
    jobs = [
        job_of(random_lines(64, 2, seed=1)),
        job_of(random_lines(64, 2, seed=1), (5, 0)),
        job_of(random_lines(64, 3, seed=2), (0, 1), 0.2),
        job_of(wide_centre, (0, -1), -0.2),
        job_of(random_lines(64, 2, seed=4), (-5, 0)),  # its peak is as far off as the second's
    ]
    assert batch_sizes(jobs, "pyramid") == [3, 2]


def test_regular_slices_are_batched_by_mask_and_take_calibrations_with_other_peaks(batch_sizes):
    even = regular_lines(64, 2, 16)
    jobs = [job_of(even), job_of(np.roll(even, 1, axis=0)), job_of(even, (0, -1), 0.2)]
    assert batch_sizes(jobs, "predicted") == [2, 1]
    reusing = [replace(job, peak=(32, 26), calibrations=(solve(job).reports[0].calibration,)) for job in jobs]
    assert batch_sizes(reusing, "reused") == [2, 1]


def test_series_are_batched_by_mask_and_epi_by_peak_too(batch_sizes):
    first, second = (kt_lines(2, 64, 2, seed=seed) for seed in (0, 1))
    assert batch_sizes([job_of(first), job_of(second), job_of(first, (0, 1))], "pyramid") == [2, 1]
    full, polarities = np.ones((64, 1), bool), np.arange(64) % 2
    jobs = [job_of(full, shift, z, polarities) for shift, z in (((0, 0), 0), ((0, 1), 0), ((0, 0), 0.2))]
    assert batch_sizes(jobs, "grouped") == [2, 1]


def test_admm_joins_only_one_mask():
    first, second = (job_of(random_lines(64, 2, seed=seed), options=Options(solver="admm")) for seed in (1, 2))
    assert (first.can_join(first), first.can_join(second)) == (True, False)
