"""The work follows the problem, is not done twice, and is shared among threads."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_mri import complete
from aloha_mri.errors import ConfigError
from aloha_mri.fourier import nmse, resize, root_sum_of_squares, to_image, to_kspace
from aloha_mri.simulate.masks import kt_lines, random_lines, random_points, regular_lines
from aloha_mri.simulate.phantom import add_noise, coil_maps, head, phantom_kspace
from aloha_mri.solver import Options, plan, solve, threads
from aloha_mri.solver.irls import passes, prediction, problem, tuning
from aloha_mri.solver.irls.least_squares import Solution, least_squares
from aloha_mri.solver.irls.start import Start
from aloha_mri.solver.job import join
from aloha_mri.solver.lattice import Lattice, find_lattice

SHAPE = (64, 56)
KSPACE, HALF = phantom_kspace(SHAPE, 6, noise=0.01), regular_lines(64, 2, 16)
Y, X = np.indices(SHAPE)
CENTRE = (abs(Y - 32) < 9) & (abs(X - 28) < 9)


def completed(kspace, mask, calibration=None, **options):
    work = plan(kspace, mask, Options(**options), calibration)
    return work.assemble(map(solve, work.jobs()))


def error(kspace, truth, axes=(-2, -1)):
    return nmse(*(root_sum_of_squares(to_image(each, axes)) for each in (kspace, truth)))


def job_of(kspace, calibration=None):
    return replace(next(plan(kspace, HALF, Options()).jobs()), calibrations=(calibration,))


@pytest.mark.parametrize(
    ("mask", "steps"),
    [
        (Y % 3 == 1, (3, 1, 0)),
        ((X % 2 == 0) & (Y > 12), (1, 2, 0)),
        ((Y % 2 == 0) & ((X + Y // 2) % 2 == 0), (2, 2, 1)),
        (((X + Y) % 3 == 0) & (np.hypot(Y / 32 - 1, X / 28 - 1) < 1), (1, 3, 2)),
        ((Y % 2 == 0) | (np.hypot(Y - 32, X - 28) < 13), (2, 1, 0)),
        (random_lines(64, 2) & (X >= 0), None),
        ((random_lines(64, 2) & (Y % 2 == 0)), None),
        (random_points(SHAPE, 3), None),
        (Y >= 0, None),
    ],
)
def test_a_lattice_is_told_from_other_sampling(mask, steps):
    found = find_lattice(mask | CENTRE, (32, 28))
    assert (found and (found.rows, found.columns, found.shear)) == steps


@pytest.mark.parametrize("lattice", [Lattice((1, 0), 3, 1, 0), Lattice((0, 1), 1, 2, 0), Lattice((5, 2), 2, 2, 1)])
def test_prediction_is_exact_for_coils_that_are_shifts_of_one_kspace(lattice):
    source = add_noise(np.zeros(SHAPE, np.complex64), 1)
    shifts = np.ndindex(lattice.rows, lattice.columns)
    kspace = np.stack([np.roll(source, shift, (0, 1)) for shift in shifts])[None]
    weights = prediction.fit_weights(kspace[..., 10:40, 10:40], lattice, np.zeros(1, np.float32))
    on_it = lattice.holds(Y, X)
    wrong = np.abs(prediction.predict(kspace * on_it, lattice, weights) - kspace) * ~on_it
    assert wrong[..., 4:-4, 4:-4].max() < 1e-3


@pytest.mark.parametrize("mask", [HALF, regular_lines(64, 3, 16), (Y % 2 == 0) & ((X + Y // 2) % 2 == 0) | CENTRE])
def test_regular_sampling_takes_a_few_passes_for_the_pyramids_image(mask):
    quick, slow = completed(KSPACE, mask), completed(KSPACE, mask, levels=3)
    assert (quick.settings["start"], slow.settings["start"]) == ("predicted", "pyramid")
    assert 1 <= quick.settings["passes"] <= slow.settings["passes"] / 2
    assert error(quick.kspace, KSPACE) < 1.2 * error(slow.kspace, KSPACE)


@pytest.mark.parametrize("lost", [Y == 20, Y < 16, X < 12], ids=["a line", "partial Fourier", "an asymmetric echo"])
def test_what_prediction_cannot_fill_goes_to_the_pyramid(lost):
    assert completed(KSPACE, HALF & ~lost).settings["start"] == "pyramid"


def test_a_solve_that_creeps_is_not_taken_for_converged(monkeypatch):
    """Both change next to nothing in a pass, but only one is near its solution."""

    def creeping(start, data, penalty, steps, cancel):
        estimate = start + 0.01 * (least_squares(start, data, penalty, steps, cancel).estimate - start)
        return Solution(estimate, least_squares(estimate, data, penalty, 2, cancel).residual)

    def passes_taken():
        return completed(KSPACE, random_lines(64, 3), levels=1).settings["passes"]

    converged = passes_taken()
    monkeypatch.setattr(passes, "least_squares", creeping)
    assert converged < passes_taken() == tuning.STATIC.levels[0].most_passes


@pytest.mark.parametrize("turned", [False, True])
def test_the_outermost_line_is_predicted_from_one_side(turned, monkeypatch):
    """K-space is cropped, so that its edge is bright and does not continue at the other end."""
    truth, mask = resize(phantom_kspace((96, 96), 8, noise=0.001), (48, 48)), regular_lines(48, 2, 16)
    assert not mask[-1]

    def wrong():
        filled = complete(truth.mT, mask.T).mT if turned else complete(truth, mask)
        return np.linalg.norm((filled - truth)[:, -1])

    with_margin = wrong()
    monkeypatch.setattr(problem, "with_margin", lambda estimate, *_: Start(estimate))
    assert with_margin < 0.8 * wrong()


def test_a_bad_start_is_noticed():
    """Reference lines that saw only a corner of the object predict the rest wrongly."""
    corner = resize(to_kspace(to_image(phantom_kspace(SHAPE, 6, noise=0)) * (Y < 16)), (16, 56))
    result = completed(phantom_kspace(SHAPE, 6), regular_lines(64, 3, 0), corner)
    assert result.settings["start"] == "pyramid"


def test_effort_orders_the_work_and_the_error():
    truth, mask = phantom_kspace(SHAPE, 4), random_lines(64, 3.5)
    fast, auto, thorough = (completed(truth, mask, effort=effort) for effort in ("fast", "auto", "thorough"))
    assert fast.settings["passes"] < auto.settings["passes"] < thorough.settings["passes"]
    assert error(thorough.kspace, truth) < error(fast.kspace, truth) < error(truth * mask, truth) / 2
    assert fast.settings["effort"] == "fast"


def test_a_calibration_is_used_while_it_fits_and_only_then():
    calibration = solve(job_of(KSPACE)).reports[0].calibration
    again = phantom_kspace(SHAPE, 6, noise=0.01, seed=1)
    reused, fresh = solve(job_of(again, calibration)), solve(job_of(again))
    assert reused.reports[0].start == "reused"
    scale = np.abs(again * HALF).max()
    assert error(reused.kspace[0, :, 0] * scale, again) < 1.1 * error(fresh.kspace[0, :, 0] * scale, again)

    moved = add_noise(to_kspace(coil_maps(6, SHAPE) * np.roll(head(SHAPE), 4, 1)).astype("c8"), 0.01)
    relearned = solve(job_of(moved, calibration))
    assert relearned.reports[0].start == "predicted"
    np.testing.assert_array_equal(relearned.kspace, solve(job_of(moved)).kspace)


def solved_together_as_alone(jobs):
    together, alone = solve(join(jobs)), [solve(job) for job in jobs]
    ways = [(report.start, report.passes) for report in together.reports]
    assert ways == [(each.reports[0].start, each.reports[0].passes) for each in alone]
    np.testing.assert_allclose(together.kspace, np.concatenate([each.kspace for each in alone]), atol=1e-5)
    return together.reports


def test_each_problem_of_a_batch_starts_in_its_own_way():
    calibration = solve(job_of(KSPACE)).reports[0].calibration
    reports = solved_together_as_alone([job_of(KSPACE[::-1], calibration), job_of(KSPACE, calibration), job_of(KSPACE)])
    assert [report.start for report in reports] == ["predicted", "reused", "predicted"]


def test_each_problem_of_a_batch_stops_by_itself():
    plans = (plan(add_noise(KSPACE, sigma), random_lines(64, 3), Options()) for sigma in (0, 0.1))
    clean, noisy = solved_together_as_alone([next(each.jobs()) for each in plans])
    assert clean.passes > noisy.passes


def test_a_volumes_planes_learn_from_their_neighbours_in_any_batch():
    cuts = [phantom_kspace((32, 40), 4, z=z, noise=0.01, seed=at) for at, z in enumerate(np.linspace(0, 0.1, 10))]
    truth, mask = to_kspace(np.stack(cuts, axis=-1), (-1,)), regular_lines(40, 2, 12)[None]
    work = plan(truth, mask, Options(volume=True))
    small, large = (work.assemble(map(solve, work.jobs(size))) for size in (1, 2**30))
    assert small.settings == large.settings
    assert "reused" in small.settings["start"]
    np.testing.assert_allclose(small.kspace, large.kspace, atol=1e-4)
    alone = work.assemble(solve(replace(job, run=1)) for job in work.jobs()).kspace
    assert error(small.kspace, truth, (1, 2, 3)) < 1.1 * error(alone, truth, (1, 2, 3))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("volume", [False, True])
def test_filling_in_place_gives_the_same(volume, noisy):
    truth = np.stack([phantom_kspace((20, 16), 2, lesion=at / 9) for at in range(18)], axis=1)
    mask, options = kt_lines(18, 20, 2), Options(volume=volume, noisy=noisy, effort="fast", filter_size=(3, 3))
    own = (to_kspace(truth, (1,)) if volume else truth) * mask
    work = plan(own, mask, options)
    expected = work.assemble(map(solve, work.jobs(1))).kspace
    work.assemble(map(solve, work.jobs(1)), overwrite=True)
    np.testing.assert_array_equal(own, expected)


@pytest.mark.parametrize("frames", [1, 4])
def test_many_coils_cost_what_they_are_worth(frames):
    truth = np.stack([phantom_kspace(SHAPE, 24, noise=0.005, seed=at) for at in range(frames)], axis=1)
    mask = HALF[None] if frames == 1 else kt_lines(frames, 64, 3)
    result = completed(truth, mask)
    assert result.settings["compression"] == "geometric"
    assert result.settings["virtual_coils"] <= (8 if frames == 1 else 5)
    assert error(result.kspace, truth) < 1.1 * error(complete(truth, mask, virtual_coils=12), truth)


@pytest.mark.parametrize("mask", [HALF, random_lines(64, 3)])
def test_threads_change_no_bit(mask, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SHARE", 1)
    truth = phantom_kspace(SHAPE, 12)
    np.testing.assert_array_equal(*(complete(truth, mask, threads=count, effort="fast") for count in (1, 3)))
    with pytest.raises(ConfigError, match="threads"):
        complete(truth, mask, threads=0)


@pytest.mark.parametrize(("mask", "least"), [(HALF, 0.9), (regular_lines(64, 4, 16), 0.75)])
def test_a_small_lesion_keeps_its_contrast(mask, least):
    lesion = np.zeros(SHAPE, bool)
    lesion[44:46, 14:16] = True
    sound, ill = (
        add_noise(to_kspace(coil_maps(8, SHAPE) * head(SHAPE) * (1 + gain * lesion)).astype("c8"), 0.01)
        for gain in (0, 0.3)
    )

    def contrast(solver):
        with_it, without = (root_sum_of_squares(to_image(solver(kspace))) for kspace in (ill, sound))
        return (with_it - without)[lesion].mean()

    assert contrast(lambda kspace: complete(kspace, mask)) > least * contrast(lambda kspace: kspace)
