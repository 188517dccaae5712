"""`complete_off_grid`, as its callers see it."""

import warnings

import array_api_strict
import numpy as np
import pytest

from aloha_mri import AlohaError, AlohaWarning, complete, complete_off_grid
from aloha_mri.fourier import resize, root_sum_of_squares, to_image
from aloha_mri.simulate.masks import random_points
from aloha_mri.simulate.phantom import phantom_kspace
from aloha_mri.solver import Options, solve
from aloha_mri.solver.encodings.noncartesian import plan_trajectory
from aloha_mri.solver.encodings.trajectory.coverage import frame_findings
from aloha_mri.solver.encodings.trajectory.plane import Plane
from support.trajectories import GOLDEN, golden_spokes, random_scan, scanned, spiral, spokes

pytestmark = pytest.mark.filterwarnings("error::aloha_mri.AlohaWarning")

SHAPE = (48, 48)
RADIAL = scanned(golden_spokes(48, 24), SHAPE, 4)


def distance(kspace, truth):
    return (np.linalg.norm(kspace - truth) / np.linalg.norm(truth)) ** 2


def completed(scan, **options):
    return complete_off_grid(scan.samples, scan.positions, scan.shape, threads=1, **options)


@pytest.mark.parametrize("positions", [golden_spokes(48, 24), spiral(48, 8, 0.7, 2.5)], ids=["radial", "spiral"])
@pytest.mark.parametrize("coils", [1, 4])
def test_the_image_is_far_better_than_gridding_and_at_its_true_scale(positions, coils):
    scan = scanned(positions, SHAPE, coils)
    kspace = completed(scan)
    assert (kspace.shape, kspace.dtype) == ((coils, *SHAPE), np.complex64)
    assert scan.error(kspace) < scan.gridding_error() / (4 if coils > 1 else 2)
    assert distance(kspace, scan.kspace) < 0.05  # the phase is right too


@pytest.mark.parametrize("shape", [(40, 40), (33, 48)])
def test_an_object_that_is_larger_than_the_image_does_not_fold_in(shape):
    scan = scanned(golden_spokes(48, 60) * shape[::-1] / 48, shape, 4, overfill=1.6)
    assert scan.error(completed(scan)) < 0.004


def test_k_space_beyond_the_trajectory_stays_empty():
    fine = complete_off_grid(RADIAL.samples, RADIAL.positions, (96, 96))
    assert RADIAL.error(resize(fine, SHAPE)) < 1.2 * RADIAL.error(completed(RADIAL))
    assert distance(resize(resize(fine, (52, 52)), (96, 96)), fine) < 1e-4


def test_frames_lend_each_other_detail_but_keep_their_own_contrast():
    levels = np.linspace(0.4, 1.6, 6)
    turns = spokes(48, GOLDEN * np.arange(54)).reshape(6, 9, -1, 2)
    scans = [scanned(turns[at], SHAPE, 2, lesion=level, seed=at) for at, level in enumerate(levels)]
    samples = np.stack([scan.samples for scan in scans], axis=1)
    kspace = complete_off_grid(samples, turns, SHAPE, frame=np.arange(6)[:, None, None], threads=1)
    assert scans[3].error(kspace[:, 3]) < scans[3].error(completed(scans[3])) / 4
    ours, truth = (root_sum_of_squares(to_image(each)) for each in (kspace, np.stack([s.kspace for s in scans], 1)))
    lesion = truth[-1] - truth[0] > 1
    np.testing.assert_allclose(ours[:, lesion].mean(axis=1), truth[:, lesion].mean(axis=1), atol=0.1)


def test_a_cartesian_mask_is_solved_as_well_as_by_complete():
    full, mask = phantom_kspace(SHAPE, 4), random_points(SHAPE, 3)
    samples, positions = full[:, mask], np.argwhere(mask)[:, ::-1] - 24
    expected = complete(full, mask)
    np.testing.assert_allclose(complete_off_grid(samples, positions, SHAPE), expected, atol=1e-4)

    work = plan_trajectory(Plane(samples, positions, np.zeros(len(positions), int)), SHAPE, Options())
    by_trajectory = work.assemble(map(solve, work.jobs())).kspace[:, 0]
    assert distance(by_trajectory, full) < 1.5 * distance(expected, full)


@pytest.mark.parametrize("seed", range(12))
def test_any_trajectory_is_marked_or_no_worse_than_gridding(seed):
    _, scan = random_scan(seed, sizes=(24, 33))
    with warnings.catch_warnings(record=True) as marks:
        warnings.simplefilter("always")
        kspace = completed(scan)
    assert np.isfinite(kspace).all()
    assert marks or scan.error(kspace) <= scan.gridding_error()


def test_the_estimated_error_follows_the_true_one_and_warns_when_it_is_high():
    disc = np.hypot(*np.ogrid[-24:24, -24:24]) < 24
    for count, warned in ((24, False), (9, True)):
        scan = scanned(golden_spokes(48, count), SHAPE, 4, noise=1e-3)
        with warnings.catch_warnings(record=True) as marks:
            warnings.simplefilter("always")
            kspace, estimate = completed(scan, return_error=True)
        assert 0.4 < estimate / distance(kspace[:, disc], scan.kspace[:, disc]) < 2.5
        assert any("estimated error" in str(mark.message) for mark in marks) == warned


def test_small_errors_of_the_trajectory_are_not_amplified():
    scan = scanned(spiral(64, 8, 1.5, 2), (64, 64), 8, noise=1e-4)
    scan.positions = scan.positions + np.random.default_rng(0).normal(0, 0.04, (8, 1, 2))
    assert scan.error(completed(scan)) < scan.gridding_error() / 4


def test_what_few_virtual_coils_leave_out_is_no_contradiction():
    assert RADIAL.error(completed(RADIAL, virtual_coils=1)) < RADIAL.gridding_error()


def test_samples_that_belong_to_other_positions_are_marked():
    delayed = scanned(spokes(48, 2 * GOLDEN * np.arange(60)), SHAPE, 4)
    delayed.samples = np.roll(delayed.samples, 2, axis=-1)
    with pytest.warns(AlohaWarning, match="No image fits"):
        completed(delayed)


@pytest.mark.parametrize(
    ("positions", "coils", "rule"),
    [
        (golden_spokes(128, 40), 1, None),
        (golden_spokes(128, 16), 8, None),
        (spiral(128, 8, 2, 2), 8, None),
        (golden_spokes(128, 80)[:, 128:], 1, None),
        (golden_spokes(128, 11), 1, "too-few-cells"),
        (spiral(128, 8, 2, 2), 1, "sparse-centre"),
        (spiral(128, 4, 4, 4), 8, "sparse-centre"),
        (golden_spokes(128, 200)[:, 134:], 8, "hollow-trajectory"),
        (spokes(128, np.linspace(0, 2, 100)), 8, "missing-wedge"),
    ],
)
def test_sampling_that_cannot_support_an_image_is_named(positions, coils, rule):
    (findings,) = frame_findings([positions.reshape(-1, 2)], (128, 128), coils)
    assert rule in [each.rule for each in findings] if rule else not findings


def test_a_starved_frame_is_marked_alone():
    frames = [each.reshape(-1, 2) for each in np.split(golden_spokes(96, 41), [13, 26, 39])]
    assert [bool(each) for each in frame_findings(frames, (96, 96), 4)] == [False, False, False, True]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_samples_does_not_matter(scale):
    scaled = complete_off_grid(RADIAL.samples.astype(complex) * scale, RADIAL.positions, SHAPE)
    assert scaled.dtype == complex
    assert distance(scaled / scale, completed(RADIAL)) < 1e-5


def test_empty_samples_give_an_empty_image():
    assert not complete_off_grid(0 * RADIAL.samples, RADIAL.positions, SHAPE).any()


def test_threads_do_not_change_a_bit():
    assert np.array_equal(complete_off_grid(RADIAL.samples, RADIAL.positions, SHAPE, threads=2), completed(RADIAL))


def test_samples_are_solved_on_their_own_device():
    scan, device = scanned(golden_spokes(24, 30), (24, 24), 2, overfill=1.5), array_api_strict.Device("device1")
    samples = array_api_strict.asarray(scan.samples, device=device)
    kspace = complete_off_grid(samples, scan.positions, scan.shape, effort="fast")
    assert kspace.device == device
    on_host = np.asarray(kspace.to_device(array_api_strict.Device("CPU_DEVICE")))
    assert distance(on_host, completed(scan, effort="fast")) < 1e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": RADIAL.positions / 48}, "cycles a field of view"),
        ({"positions": RADIAL.positions + 500}, "No sample lies inside"),
        ({"positions": RADIAL.positions[1:]}, "give real"),
        ({"positions": RADIAL.positions * np.nan}, "NaN"),
        ({"positions": RADIAL.positions[..., [0, 1, 0]]}, "third column"),
        ({"samples": RADIAL.samples * np.nan}, "NaN"),
        ({"samples": RADIAL.samples.real}, "complex"),
        ({"shape": (48,)}, r"\(ny, nx\)"),
        ({"frame": 2 * np.arange(24)[:, None]}, "gaps"),
        ({"frame": np.arange(24)}, "broadcasts"),
        ({"solver": "admm"}, "irls"),
    ],
)
def test_bad_input_gets_one_line(change, message):
    with pytest.raises(AlohaError, match=message):
        complete_off_grid(**{"samples": RADIAL.samples, "positions": RADIAL.positions, "shape": SHAPE} | change)


def test_an_object_past_a_spirals_field_of_view_does_not_fold_in():
    scan = scanned(spiral(32, 4, outer=1), (32, 32), 4, overfill=1.3)
    assert scan.error(complete_off_grid(scan.samples, scan.positions, scan.shape)) < 0.01


@pytest.mark.parametrize("stretch", [0.9999, 1.0001])
def test_the_estimate_does_not_hang_on_which_ring_a_sample_falls_in(stretch):
    scan = scanned(spokes(32, np.pi * np.arange(30) / 30, oversampling=1) * stretch, (32, 32), 3)
    _, error = complete_off_grid(scan.samples, scan.positions, scan.shape, return_error=True)
    assert error < 0.02
