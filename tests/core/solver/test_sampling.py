"""The verdict on sampling patterns."""

import numpy as np
import pytest

from aloha_mri.fourier import centred
from aloha_mri.simulate.masks import kt_lines, random_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, plan
from aloha_mri.solver.sampling import frame_findings, full_centre

N = 128
Z, Y = np.indices((N, N))
INTERLEAVED = np.stack([np.arange(N) % 4 == at for at in range(4)])[..., None]


def without_centre(mask, width):
    holed = np.array(np.broadcast_to(mask, (N, N)))
    holed[centred(N, width), centred(N, width if mask.shape[1] > 1 else N)] = False
    return holed


def rules(by_frame):
    return {finding.rule: finding for own in by_frame for finding in own}


def verdict(mask, coils, calibrated=False):
    frames = np.broadcast_to(mask, (len(mask) if mask.ndim == 3 else 1, N, N))
    return rules(frame_findings(frames, (N // 2, N // 2), coils, calibrated))


@pytest.mark.parametrize(
    ("mask", "coils", "cause"),
    [
        (regular_lines(N, 2, 24), 1, "one-coil-folds"),
        (regular_lines(N, 3, 24).T, 1, "one-coil-folds"),
        (INTERLEAVED, 1, "one-coil-folds"),
        (INTERLEAVED, 4, "frames-fold"),
        (regular_lines(N, 4, 24), 2, "too-few-coils"),
        (regular_lines(N, 2, 0), 8, "no-calibration"),
        (regular_lines(N, 3, 2), 8, "no-calibration"),
        (~regular_lines(N, 2, 0), 8, "no-calibration"),
        (regular_lines(N, 2, 0) & (np.arange(N) > 30), 8, "no-calibration"),
        (np.isin(np.arange(N), np.arange(0, N, 3.6).round())[:, None], 8, "no-calibration"),
        ((Z % 2 == 0) & (Y % 2 == 0), 8, "no-calibration"),
        ((Z + Y) % 3 == 0, 8, "no-calibration"),
        (np.stack([regular_lines(N, 2, 0)] * 3), 8, "no-calibration"),
        (without_centre(random_lines(N, 2), 6), 8, "hollow-centre"),
        (without_centre(random_points((N, N), 3), 12), 8, "hollow-centre"),
        (without_centre(random_lines(N, 2), 1), 1, "hollow-centre"),
        (random_lines(N, 3) & ~np.isin(np.arange(N), [63, 65])[:, None], 8, "hollow-centre"),
        (random_lines(N, 16, 4), 8, "too-few-samples"),
        (random_points((N, N), 40), 4, "too-few-samples"),
        (kt_lines(4, N, 4) & (np.arange(4) != 2)[:, None, None], 4, "empty-frame"),
    ],
)
def test_objects_to(mask, coils, cause):
    assert cause in verdict(mask, coils)


@pytest.mark.parametrize(("mask", "factor"), [(random_lines(N, 16, 4), 16), (random_points((N, N), 40), 40)])
def test_too_few_samples_are_counted(mask, factor):
    assert round(verdict(mask, 4)["too-few-samples"].value) == factor


@pytest.mark.parametrize(
    ("mask", "coils"),
    [
        (regular_lines(N, 4, 16), 4),
        (regular_lines(N, 2, 12), 2),
        (INTERLEAVED, 8),
        (((Z % 2 == 0) & (Y % 2 == 0)) | (np.hypot(Z - N // 2, Y - N // 2) < 10), 8),
        (random_points((N, N), 8), 4),
        (kt_lines(12, N, 8), 1),
        (np.arange(N)[:, None] > 40, 1),
        (np.arange(N)[:, None] != 7, 1),
    ],
)
def test_accepts(mask, coils):
    assert not verdict(mask, coils)


def test_never_takes_random_sampling_for_regular():
    for seed in range(40):
        assert not verdict(random_lines(N, 2 + seed % 3, seed=seed), 1)


@pytest.mark.parametrize("shift", range(4))
def test_reference_lines_stand_in_for_the_centre(shift):
    assert not verdict(np.roll(regular_lines(N, 4, 0), shift), 8, calibrated=True)


def test_finds_the_full_centre():
    mask = np.zeros((20, 30), bool)
    mask[7:12, 10:19] = mask[3] = True
    assert full_centre(mask, (10, 15)) == (slice(7, 12), slice(10, 19))


def test_a_plan_marks_data_that_do_not_fit_their_description():
    kspace, lines = phantom_kspace((64, 64), 4), random_lines(64, 3)
    for data, cause in ((np.roll(kspace, 25, axis=2), "echo-off-centre"), (kspace * lines.T, "mostly-zero")):
        work = plan(data, lines, Options())
        assert cause in rules(work.frame_findings)


def test_a_volume_is_judged_on_its_phase_encoded_plane():
    kspace = np.repeat(phantom_kspace((32, 32), 4)[..., None], 3, axis=-1)
    work = plan(kspace, regular_lines(32, 2, 0)[..., None], Options(volume=True))
    assert "no-calibration" in rules(work.frame_findings)


@pytest.mark.parametrize("kept", [slice(0, 20), slice(0, 63), slice(70, N), slice(62, 67), slice(0, 0)])
@pytest.mark.parametrize("lines", [regular_lines(N, 2, 16), np.ones((N, 1), bool), kt_lines(8, N, 4, 8)])
def test_only_the_frame_that_lacks_samples_is_objected_to(lines, kept):
    mask = np.array(np.broadcast_to(lines, (8, N, N)))
    mask[-1, ~np.isin(np.arange(N), np.arange(N)[kept])] = False
    assert [bool(said) for said in frame_findings(mask, (N // 2, N // 2), 4, False)] == [False] * 7 + [True]


@pytest.mark.parametrize(("lattice", "coils"), [(True, 1), ((Z % 2 == 0) & (Y % 2 == 0), 4)])
def test_unsampled_corners_are_no_fault(lattice, coils):
    radius = np.hypot(Z - N // 2, Y - N // 2)
    assert not verdict((lattice | (radius < 10)) & (radius <= N // 2), coils)
