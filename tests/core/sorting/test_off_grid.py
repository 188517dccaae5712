"""Radial, spiral and other trajectories, as people store them. Gridding shows where each sample was put."""

import numpy as np
import pytest
from rules.sorting import figures, padded_spokes

from aloha_mri.errors import ConfigError, InputError, UnsupportedError
from aloha_mri.fourier import resize
from aloha_mri.mrd import Flag
from aloha_mri.mrd.messages import Interrupted
from aloha_mri.simulate.phantom import head
from support.off_grid import SIZE, error, gridded, simulated, stored
from support.scans import LINE, PARTITION, difference, edit, header_with, limit, run, scan, space, traced

RADIAL, SPOKES = simulated()
HEADER = header_with(RADIAL.header, space("encoded", fov_x=200, fov_y=200) | space("recon", fov_x=200, fov_y=200))
PLAIN = gridded(HEADER, SPOKES).pixels
GOOD = 0.01  # the NMSE of gridding spokes that leave no gaps


def turned(path, radians):
    return path @ np.array([[np.cos(radians), np.sin(radians)], [-np.sin(radians), np.cos(radians)]])


def propeller(frame, readout):
    blade, row = divmod(readout, 8)
    return turned(np.column_stack([np.arange(SIZE) - SIZE // 2, np.full(SIZE, row - 4)]) / SIZE, blade * np.pi / 7)


def centre_out(frame, readout):
    return turned(np.outer(np.arange(SIZE) / (2 * SIZE), (1, 0)), 2 * np.pi * readout / 101)


def backward_first(frame, readout):
    return turned(SPOKES[0].trajectory, np.pi + 2 * np.pi * readout / 51)


@pytest.mark.parametrize(
    ("more", "shape"),
    [
        ({}, "radial"),
        ({"shape": (24, 40)}, "radial"),
        ({"shape": (33, 33), "golden": False}, "radial"),
        ({"kind": "spiral"}, "spiral"),
        ({"path": propeller, "acceleration": 0.9}, "other"),
        ({"path": centre_out, "acceleration": 0.5}, "radial"),
    ],
)
def test_the_image_is_the_objects_in_place_and_in_scale(more, shape):
    made, lines = simulated(**more)
    result = gridded(header_with(made.header, {"encoding/trajectory": "other"}), lines)
    (image,), truth = result.images, made.truth()
    assert error(image, truth) < (GOOD if shape == "radial" else 4 * GOOD)  # the others alias in the image's corners
    mirrored = (np.roll(np.flip(truth, axis), 1 - truth.shape[axis] % 2, axis) for axis in (1, 2))
    assert all(error(image, other) > error(image, truth) + GOOD for other in mirrored)
    assert (image.meta["AlohaTrajectory"], result.warnings) == (shape, "")
    assert tuple(image.head["field_of_view"]) == (*made.shape[::-1], 5)


SPOKES_AS_MATRIX = {"x": 2 * SIZE, "y": len(SPOKES)}
HEADERS = {
    "plain": {},
    "oversampled readout": space("encoded", x=2 * SIZE, fov_x=400),
    "oversampled twice over": space("encoded", x=2 * SIZE, y=2 * SIZE, fov_x=400, fov_y=400),
    "samples and spokes": space("encoded", **SPOKES_AS_MATRIX),
    "samples and spokes, oversampled": space("encoded", **SPOKES_AS_MATRIX, fov_x=400),
    "no encoded space": {"encoding/encodedSpace": None},
    "no recon space": {"encoding/reconSpace": None},
    "no limits": {"encoding/encodingLimits": None},
    "named custom": {"encoding/trajectory": "custom"},
    "named cartesian": {"encoding/trajectory": "cartesian"},
    "made from an EPI sequence": {"sequenceParameters/sequence_type": "EPI"},
}


@pytest.mark.parametrize("changes", HEADERS.values(), ids=HEADERS)
def test_each_usual_unit_is_told_under_each_header(changes):
    for factor in (1, SIZE, SIZE / 0.2, 2 * np.pi):
        result = gridded(header_with(HEADER, changes), [stored(line, line.trajectory * factor) for line in SPOKES])
        assert difference(result.pixels, PLAIN) < 2e-3, factor
        assert not result.warnings
        assert tuple(result.images[0].head["field_of_view"][:2]) == (200, 200)


def test_a_unit_that_is_a_guess_is_said_and_can_be_settled():
    lines = [stored(line, line.trajectory * 2) for line in SPOKES]
    guessed, settled = gridded(HEADER, lines), gridded(HEADER, lines, trajectory_unit="edge")
    assert "trajectory-unit-guessed" in guessed.rules and not settled.warnings
    assert difference(guessed.pixels, PLAIN) < 2e-3 and difference(settled.pixels, PLAIN) < 2e-3


def test_a_header_with_only_samples_and_spokes_gets_its_matrix_from_the_trajectory():
    header = header_with(HEADER, space("encoded", **SPOKES_AS_MATRIX) | space("recon", **SPOKES_AS_MATRIX))
    guessed = gridded(header, [stored(line, line.trajectory * SIZE) for line in SPOKES])
    settled = gridded(header, SPOKES, matrix=SIZE)
    assert "trajectory-no-matrix" in guessed.rules and not settled.warnings
    assert difference(guessed.pixels, PLAIN) < 2e-3 and difference(settled.pixels, PLAIN) < 2e-3


def test_a_matrix_with_square_pixels_is_believed_though_it_has_a_row_for_each_spoke():
    made, lines = simulated(shape=(24, 40))
    sizes = space("encoded", fov_x=200, fov_y=120) | space("recon", fov_x=200, fov_y=120)
    result = gridded(header_with(made.header, sizes | limit(LINE, maximum=23)), lines)
    assert error(result.images[0], made.truth()) < GOOD and not result.warnings


@pytest.mark.parametrize("size", [SIZE * 7 // 8, 2 * SIZE])
def test_a_matrix_that_rescales_the_trajectory_is_said(size):
    assert "trajectory-two-pixel-sizes" in gridded(HEADER, SPOKES, matrix=size).rules


def test_an_image_that_is_cropped_or_interpolated():
    cropped = gridded(header_with(HEADER, space("recon", x=16, y=16, fov_x=100, fov_y=100)), SPOKES).pixels
    inner = resize(PLAIN, (16, 16))
    assert difference(cropped / cropped.mean(), inner / inner.mean()) < 0.15
    finer = gridded(header_with(HEADER, space("recon", x=2 * SIZE, y=2 * SIZE)), SPOKES).pixels
    assert difference(2 * finer[::2, ::2], PLAIN) < 1e-3


def test_what_else_a_readout_may_carry_changes_nothing():
    def padded(line):
        wide = edit(line, np.pad(line.data, [(0, 0), (3, 5)], constant_values=99))
        return stored(wide, np.pad(line.trajectory, [(3, 5), (0, 0)]), discard_pre=3, discard_post=5)

    for change in (
        padded,
        lambda line: stored(line, np.column_stack([line.trajectory, np.hypot(*line.trajectory.T)])),
        lambda line: stored(line, np.column_stack([line.trajectory, np.zeros(2 * SIZE)])),
        lambda line: edit(line, add=[Flag.REVERSE] * (line.counter(LINE) % 2)),
        lambda line: edit(line, flags=0, center_sample=0, **{LINE: 0}),
    ):
        result = gridded(HEADER, map(change, SPOKES))
        assert difference(result.pixels, PLAIN) < 1e-5 and not result.warnings


@pytest.mark.parametrize(("filler", "around"), [(0, (0, 5)), (0, (1, 1)), (np.nan, (2, 1))])
def test_samples_with_no_position_are_left_out(filler, around):
    result = gridded(HEADER, padded_spokes(filler, around)[1])
    assert difference(result.pixels, PLAIN) < 1e-5 and "padded-trajectory" in result.rules


def test_zeros_that_pad_an_asymmetric_echo_are_not_measurements():
    padded = [edit(line, line.data * (np.arange(2 * SIZE) >= 22)) for line in SPOKES]
    short = [stored(edit(line, line.data[:, 22:]), line.trajectory[22:]) for line in SPOKES]
    assert difference(gridded(HEADER, padded).pixels, gridded(HEADER, short).pixels) < 1e-5


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_readout_with_no_path_does_not_cost_the_scan(filler):
    result = gridded(HEADER, [*SPOKES[:9], stored(SPOKES[9], SPOKES[9].trajectory * filler), *SPOKES[9:]])
    assert difference(result.pixels, PLAIN) < 1e-5 and "no-trajectory" in result.rules


@pytest.mark.parametrize(
    ("ky", "kx"),
    [(lambda ky: ky, 20 * np.sin(np.linspace(-1.2, 1.2, 40))), (lambda ky: ky * (0.5 + abs(ky) / 48), None)],
)
def test_rows_that_leave_the_grid_are_followed(ky, kx):
    lines = [traced(line, ky(line.counter(LINE) - 24), kx=kx) for line in scan()]
    assert gridded(scan().header, lines).images[0].meta["AlohaTrajectory"] == "other"


def lifted(line, kz):
    return stored(line, np.column_stack([line.trajectory, kz]))


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        (lambda line: lifted(line, line.trajectory[:, 0]), UnsupportedError, "full 3-D"),
        (stored, UnsupportedError, "--trajectory FILE.*accumulator.angles"),
        (lambda line: stored(line, line.trajectory * np.nan), UnsupportedError, "--trajectory FILE"),
        (lambda line: stored(line, SPOKES[1].trajectory), InputError, "on one line"),
    ],
)
def test_refusals_name_their_cause(change, kind, cause):
    with pytest.raises(kind, match=cause):
        gridded(HEADER, map(change, SPOKES))


def test_half_spokes_over_a_hemisphere_are_not_taken_for_weights():
    def raised(line, height):
        flat = stored(line, line.trajectory * np.sqrt(1 - height**2))
        return lifted(flat, np.hypot(*line.trajectory.T) * height)

    made, lines = simulated(path=centre_out, acceleration=0.5)
    with pytest.raises(UnsupportedError, match="full 3-D"):
        gridded(made.header, map(raised, lines, np.linspace(0, 0.99, len(lines))))


@pytest.mark.parametrize(
    ("offset", "unit", "rule"), [(0.5, None, "trajectory-off-centre"), (0, "per-fov", "trajectory-unit-misfit")]
)
def test_a_trajectory_that_cannot_be_right_marks_the_image(offset, unit, rule):
    result = gridded(HEADER, [stored(line, line.trajectory + offset) for line in SPOKES], trajectory_unit=unit)
    assert rule in result.rules and not result.images[0].reliable


def test_a_scan_that_broke_off_is_marked():
    assert not gridded(HEADER, [*SPOKES[:45], Interrupted()]).images[0].reliable


def within_half_a_turn(frame, readout):
    return turned(SPOKES[0].trajectory, np.radians(111.246118 * readout % 180))


def after_dummy_spokes(frame, readout):
    return turned(SPOKES[0].trajectory, np.radians((111.246118 * readout + 70) % 180 - 70))


@pytest.mark.parametrize(
    ("more", "angles"),
    [
        ({}, "golden"),
        ({}, 111.246118),
        ({"path": within_half_a_turn}, "golden"),
        ({"path": after_dummy_spokes}, "golden"),
        ({"golden": False}, "uniform"),
        ({"path": centre_out, "acceleration": 0.5}, "uniform"),
        ({"frames": 2}, "golden"),
        ({"partitions": 4}, "golden"),
    ],
)
def test_angles_stand_in_for_a_trajectory(more, angles):
    made, lines = simulated(**more)
    result = gridded(made.header, map(stored, lines), angles=angles)
    for image, right in zip(result.images, gridded(made.header, lines).images, strict=True):
        assert difference(image.data, right.data) < 0.01 and image.reliable
    assert "spoke-angles" in result.rules


def restarting(frame, readout):
    return SPOKES[readout].trajectory


def brightening(grid, height, frame):
    return head(grid, height, 1 + 3 * frame)


@pytest.mark.parametrize("frames", ["auto", "separate"])
@pytest.mark.parametrize("path", [None, restarting])
def test_golden_angles_run_on_or_start_anew_in_each_frame(path, frames):
    """13 spokes come to nearly whole turns, so the two differ by only six degrees a frame."""
    made, lines = simulated(frames=5, acceleration=4, path=path, anatomy=brightening)
    result = gridded(made.header, map(stored, lines), angles="golden", frames=frames)
    for image, right in zip(result.images, gridded(made.header, lines).images, strict=True):
        assert difference(image.data, right.data) < 0.01
    assert "spoke-angles-misfit" not in result.rules


def test_an_empty_first_slice_does_not_settle_the_angles():
    made, lines = simulated(path=within_half_a_turn, slices=2)
    noise = np.random.default_rng(0).normal(size=(len(lines), *lines[0].data.shape))
    lines = [line if line.counter("slice") else edit(line, own) for line, own in zip(lines, noise, strict=True)]
    _, image = gridded(made.header, map(stored, lines), angles="golden").images
    assert error(image, made.truth(1)) < GOOD and image.reliable


def test_a_centre_one_sample_early_does_not_scale_the_image():
    lines = [stored(line, center_sample=SIZE - 1) for line in SPOKES]
    header = header_with(HEADER, space("encoded", x=SIZE, y=SIZE))
    assert difference(gridded(header, lines, angles="golden").pixels, PLAIN) < 0.01


def test_uniform_spokes_that_stop_short_keep_their_angles():
    made, lines = simulated(golden=False)
    result = gridded(made.header, map(stored, lines[:40]), angles="uniform")
    assert difference(result.pixels, gridded(made.header, lines[:40]).pixels) < 0.01


def test_wrong_angles_are_marked():
    for lines, angles in ((SPOKES, "uniform"), (simulated(golden=False)[1], "golden")):
        result = gridded(HEADER, map(stored, lines), angles=angles)
        assert not result.images[0].reliable and "spoke-angles-misfit" in result.rules


@pytest.mark.parametrize("path", [None, backward_first])
def test_delays_are_found_and_corrected(path):
    made, lines = simulated(delays=(0.8, 1.2), path=path)
    (image,) = gridded(made.header, lines).images
    assert np.array(image.meta["AlohaGradientDelays"], float) == pytest.approx((0.8, 1.2, 0), abs=0.03)
    assert error(image, made.truth()) < GOOD < error(gridded(made.header, lines, delays="off").images[0], made.truth())


def test_each_echo_has_its_own_delays():
    first, second = (simulated(delays=(delay, delay), golden=delay > 0) for delay in (0.8, -0.5))
    lines = [edit(line, flags=0, contrast=echo) for echo, (_, own) in enumerate((first, second)) for line in own]
    images = gridded(first[0].header, lines, frames="joint").images
    assert len(images) == 2 and all(error(image, RADIAL.truth()) < GOOD for image in images)


def test_a_spirals_delays_can_be_given():
    made, lines = simulated("spiral", delays=(1, 1))
    given, left = (error(gridded(made.header, lines, delays=each).images[0], made.truth()) for each in (1, "auto"))
    assert given < left / 2


def test_a_spike_is_left_out():
    data = SPOKES[9].data.copy()
    data[:, 5] = 5 * np.abs(data).max()
    result = gridded(HEADER, [*SPOKES[:9], edit(SPOKES[9], data), *SPOKES[10:]])
    assert difference(result.pixels, PLAIN) < 0.01 and "spike-outshines-echo" in result.rules


STACK, STARS = simulated(partitions=6)


@pytest.mark.parametrize(
    "change",
    [
        lambda line, kz: line,
        lambda line, kz: edit(lifted(line, np.full(2 * SIZE, kz / 6)), **{PARTITION: 0}),
        lambda line, kz: edit(lifted(line, np.full(2 * SIZE, kz * 0.01)), **{PARTITION: 2 - kz}),
        lambda line, kz: lifted(line, np.hypot(*line.trajectory.T)),
        lambda line, kz: edit(line, line.data * (line.counter(LINE) != 7 or kz != 2)),
    ],
    ids=["counters", "kz", "kz against the counters", "weights", "a lost spoke"],
)
def test_a_stack_is_a_volume(change):
    (image,) = gridded(STACK.header, [change(line, line.counter(PARTITION) - 3) for line in STARS]).images
    assert error(image, STACK.truth()) < GOOD and image.reliable
    assert tuple(image.head["field_of_view"]) == (SIZE, SIZE, 6)


def test_a_stack_that_ends_before_its_last_partitions_is_marked():
    in_order = [edit(line, flags=0) for line in sorted(STARS, key=lambda line: line.counter(PARTITION))]
    assert gridded(STACK.header, in_order).images[0].reliable
    cut = gridded(STACK.header, [line for line in in_order if line.counter(PARTITION) < 5])
    assert "ended-early" in cut.rules and not cut.images[0].reliable


def test_a_continuous_scan_is_cut_into_frames_that_leave_as_it_runs():
    made, lines = simulated(frames=3)
    header = header_with(made.header, limit("repetition", maximum=0) | limit(LINE, maximum=152))
    events = []

    def running():
        yield from (edit(line, flags=0, repetition=0, **{LINE: n}) for n, line in enumerate([*lines, *lines[:5]]))
        events.append("end")

    parameters = {"accumulator.spokes": 51, "accumulator.frames": "separate"}
    result = run(header, running(), "fft", parameters, publish=lambda image: events.append("image"))
    assert events == ["image"] * 3 + ["end"] and not result.warnings
    assert figures(result, "partial-frame") == (5, 51)
    for frame, image in enumerate(result.images):
        assert image.counters["repetition"] == frame and error(image, made.truth(frame=frame)) < GOOD


def test_a_cartesian_scan_is_not_cut():
    with pytest.raises(ConfigError, match="non-Cartesian"):
        gridded(scan().header, scan(), spokes=8)


def test_an_object_beyond_the_field_of_view_does_not_fold_in():
    def aside(grid, height, frame):
        return np.pad(head((grid[0] // 4, grid[1] // 4), height, 1), [(3 * grid[0] // 8,) * 2, (0, 3 * grid[1] // 4)])

    made, lines = simulated(anatomy=aside, acceleration=0.5)
    middle = header_with(made.header, space("recon", x=16, y=16, fov_x=16, fov_y=16))
    assert gridded(middle, lines).pixels[:, 4:].max() < 0.1 * made.truth().max()
