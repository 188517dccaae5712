"""Ordinary scans whose counters, trajectory or header would mislead a reconstruction."""

import numpy as np
import pytest
from rules.sorting import SCANS, as_planes, figures, in_fft_order, numbered_in_turn, rounded_zeros

from aloha_mri.errors import InputError
from aloha_mri.fourier import nmse, to_image, to_kspace
from aloha_mri.mrd import Flag, ScanFile, parse_header
from aloha_mri.simulate.masks import kt_lines, regular_lines
from aloha_mri.simulate.phantom import add_noise
from aloha_mri.simulate.scan import Simulation
from support.scans import (
    LINE,
    PARTITION,
    assert_same_images,
    difference,
    edit,
    header_with,
    limit,
    run,
    scan,
    space,
    traced,
    truth,
)

CLEAN = scan()
THREE = scan(slices=3)
HALF = regular_lines(48, 2, 12)[:, 0]


def are_right(images, truths, tolerance=1e-8):
    pairs = zip(images, truths, strict=True)
    return all(image.reliable and nmse(image.data.squeeze(), right) < tolerance for image, right in pairs)


@pytest.mark.parametrize(("chain", "lines"), [("aloha", HALF), ("fft", np.ones(48, bool))])
@pytest.mark.parametrize("last", [np.arange(48) < 10, np.arange(48) < 30])
def test_a_partial_last_phase_is_marked_and_the_others_are_not(chain, lines, last):
    cine = scan(frames=4, mask=np.stack([lines] * 3 + [lines & last])[:, None], frame_counter="phase")
    *whole, partial = run(cine.header, [edit(line, flags=0) for line in cine], chain).images
    assert are_right(whole, [truth(cine, frame=frame) for frame in range(3)], 0.002)
    assert not any(image.warnings for image in whole)
    assert not partial.reliable


@pytest.mark.parametrize("chain", ["aloha", "fft"])
def test_an_elliptical_volume_is_neither_solved_nor_marked(chain):
    kz, ky = np.indices((16, 32))
    volume = scan((32, 16), partitions=16, mask=np.hypot(kz / 8 - 1, ky / 16 - 1) <= 1)
    for lines in (volume, [edit(line, flags=0) for line in volume]):
        result = run(volume.header, lines, chain)
        assert (result.warnings, result.images[0].meta["AlohaSolver"]) == ("", "none")


def diffusion_header(counter, changes=()):
    entries = "".join(
        f"<diffusion><gradientDirection><rl>{rl}</rl><ap>{ap}</ap><fh>0</fh></gradientDirection>"
        f"<bvalue>{b}</bvalue></diffusion>"
        for rl, ap, b in ((1, 0, 0), (3, -4, 1000), (0, 1, 2500.5))
    )
    xml = CLEAN.header.xml.replace("</TE>", f"</TE><diffusionDimension>{counter}</diffusionDimension>{entries}")
    return header_with(parse_header(xml), dict(changes))


@pytest.mark.parametrize("counter", ["user_0", "user_7", "average", "segment", "set", "repetition", "contrast"])
@pytest.mark.parametrize("first", [0, 1])
def test_diffusion_volumes_stay_apart_and_carry_their_weighting(counter, first):
    def moved(line):
        volume = line.counter("slice") + first
        field = {"user": np.eye(8)[int(counter[-1])] * volume} if "user" in counter else {counter: volume}
        return edit(line, slice=0, position=(0, 0, 0), **field)

    result = run(diffusion_header(counter, limit(counter, minimum=first, maximum=first + 2)), map(moved, THREE))
    assert are_right(result.images, [truth(THREE, index) for index in range(3)])
    assert not result.warnings
    assert [(image.series, image.index) for image in result.images] == [(0, 1), (0, 2), (0, 3)]
    assert [image.meta["DiffusionBValue"] for image in result.images] == ["0", "1000", "2500.5"]
    directions = np.array([image.meta["DiffusionGradientOrientation"] for image in result.images], float)
    assert directions.tolist() == [[0, 0, 0], [0.6, -0.8, 0], [0, 1, 0]]


def test_a_volume_beyond_the_diffusion_table_gets_no_b_value():
    result = run(diffusion_header("segment"), [edit(line, segment=3) for line in CLEAN])
    assert "no-b-value" in result.rules
    assert "DiffusionBValue" not in result.images[0].meta


@pytest.mark.parametrize("interleaved", [False, True])
def test_each_measurement_gets_its_own_series(interleaved):
    lines = [edit(x, slice=0, measurement_uid=70 + x.counter("slice"), scan_counter=x.counter(LINE)) for x in THREE]
    result = run(CLEAN.header, sorted(lines, key=lambda line: interleaved * line.counter(LINE)))
    assert are_right(result.images, [truth(THREE, index) for index in range(3)])
    assert ([image.series for image in result.images], result.warnings) == ([0, 1, 2], "")


def test_an_id_that_numbers_the_readouts_splits_nothing():
    assert are_right(run(*SCANS["running-ids"]()).images, [truth(CLEAN)])


@pytest.mark.parametrize(
    ("gain", "noise", "counted", "rule", "reliable"),
    [
        (1, 0, False, "", True),
        (1, 0.003, True, "", True),
        (1, 0.5, True, "", True),
        (0.9, 0.003, True, "repeats-differ", True),
        (0.8, 0.003, False, "repeats-disagree", False),
        (0.6, 0.03, True, "repeats-disagree", False),
    ],
)
def test_repeats_are_compared_with_their_noise(gain, noise, counted, rule, reliable):
    repeats = [
        edit(line, add_noise(line.data * gain**n, noise, 48 * n + line.counter(LINE)), flags=0, average=n * counted)
        for n in range(2)
        for line in CLEAN
    ]
    result = run(CLEAN.header, repeats)
    assert rule in result.rules if rule else not result.warnings
    assert result.images[0].reliable == reliable


@pytest.mark.parametrize("gain", [1, 0.985])
def test_the_least_difference_is_reported_between_repeats_that_a_user_counter_tells_apart(gain):
    repeats = [edit(line, line.data * gain**n, flags=0, user=np.eye(8)[3] * n) for n in range(2) for line in CLEAN]
    assert ("repeats-differ" in run(CLEAN.header, repeats).rules) == (gain < 1)


def test_lines_that_are_turned_in_their_plane_are_marked():
    turned = {"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0)}
    lines = [edit(line, **turned) if line.counter(LINE) % 2 else line for line in CLEAN]
    assert not run(CLEAN.header, lines).images[0].reliable


def test_stations_under_the_same_counters_are_marked():
    lines = [edit(line, flags=0, patient_table_position=(0, 0, z)) for z in (0, -300) for line in CLEAN]
    assert not run(CLEAN.header, lines).images[0].reliable


@pytest.mark.parametrize(
    "sparse",
    [
        scan(mask=HALF),
        scan(frames=4, mask=kt_lines(4, 48, 3).reshape(4, 1, 48)),
        scan((16, 8), partitions=16, mask=regular_lines(16, 2, 8)),
    ],
    ids=["lines", "frames", "partitions"],
)
def test_lines_of_zeros_are_missing(sparse):
    mask = np.broadcast_to(sparse.mask, sparse.kspace.shape[2:5])[..., None]
    padded = Simulation(sparse.kspace * mask, np.ones(1, bool))
    result = run(sparse.header, padded)
    assert_same_images(result.images, run(sparse.header, sparse).images)
    assert "zero-lines" in result.rules


@pytest.mark.parametrize("step", [2, 4])
def test_lines_of_zeros_that_a_transform_has_rounded_are_marked(step):
    (image,) = run(*rounded_zeros(step), "fft").images
    assert not image.reliable and "near-zero-lines" in image.rules


@pytest.mark.parametrize("measured", [np.arange(40) >= 10, regular_lines(40, 2, 12)[:, 0]], ids=["echo", "columns"])
def test_zeros_within_lines_are_missing(measured):
    result = run(CLEAN.header, [edit(line, line.data * measured) for line in CLEAN])
    assert are_right(result.images, [truth(CLEAN)], 0.004)
    assert "zero-samples" in result.rules


def test_zeros_within_the_lines_of_an_oversampled_volume_are_missing():
    volume = scan((16, 32), 2, partitions=8, oversampling=2)
    lines = [edit(line, line.data * regular_lines(32, 2, 8)[:, 0]) for line in volume]
    assert not run(volume.header, lines, "fft").images[0].reliable


def test_zeros_within_oversampled_lines_are_filled_before_the_crop():
    wide = to_kspace(np.pad(to_image(CLEAN.kspace), [(0, 0)] * 5 + [(20, 20)])).astype(np.complex64)
    measured = np.random.default_rng(0).random((48, 80)) < 0.6
    measured[20:29, 32:49] = True
    holed = Simulation(wide * measured, np.ones(1, bool), oversampling=2)
    assert are_right(run(holed.header, holed).images, [truth(CLEAN)], 0.002)


def test_a_frame_of_zeros_is_marked_among_frames_that_are_solved_together():
    cine = scan(frames=4, mask=kt_lines(4, 48, 3).reshape(4, 1, 48))
    images = run(cine.header, [edit(line, line.data * (line.counter("repetition") != 2)) for line in cine]).images
    assert [image.reliable for image in images] == [True, True, False, True]


def test_a_slice_of_zeros_is_marked_and_harms_no_other():
    images = run(THREE.header, [edit(line, line.data * (line.counter("slice") != 1)) for line in THREE]).images
    assert {image.counters["slice"]: image.reliable for image in images} == {0: True, 1: False, 2: True}


@pytest.mark.parametrize("step", [(1, 1, 1), (1 / 40, 1 / 48, 1), (1 / 39, 1 / 47, 1), (25, 20.83, 1), (0.3, 7, 1)])
@pytest.mark.parametrize(("offset", "named"), [(0, "cartesian"), (0.5, "other"), (0, "radial")])
def test_a_trajectory_in_any_unit_outranks_counters_flags_and_header(step, offset, named):
    def stored(line):
        backward = edit(line, line.data[:, ::-1], center_sample=0, **{LINE: 7 * line.counter(LINE) % 48})
        return traced(backward, line.counter(LINE) - 24 + offset, None, step, np.arange(19, -21, -1) + offset)

    header = header_with(CLEAN.header, {"encoding/trajectory": named})
    result = run(header, map(stored, CLEAN), parameters={"image.output": "kspace"})
    assert difference(result.pixels, CLEAN.kspace) < 1e-6
    assert not result.warnings


@pytest.mark.parametrize("step", [(1, 1, 1), (1 / 40, 1 / 48, 1), (0.3, 7, 1)])
def test_a_trajectory_of_every_second_line_is_not_taken_for_a_full_scan(step):
    sparse = scan(mask=regular_lines(48, 2, 0)[:, 0])
    lines = [traced(edit(line, **{LINE: n}), line.counter(LINE) - 24, None, step) for n, line in enumerate(sparse)]
    assert run(sparse.header, lines, "fft").images[0].meta["AlohaAcceleration"] == "2.00"


def test_a_simulators_jitter_a_density_weight_and_an_empty_trajectory_change_nothing():
    rng, kx = np.random.default_rng(0), np.arange(40) - 20
    for stored in (
        lambda line, ky: traced(line, ky, kx=np.cumsum(1 + rng.uniform(-0.14, 0.14, 40)) - 21),
        lambda line, ky: traced(line, ky, 1 + np.hypot(kx, ky)),
        lambda line, ky: traced(line, ky, 1 + abs(ky)),
        lambda line, ky: traced(line, 0, 0, kx=0 * kx),
        lambda line, ky: traced(line, 0),
    ):
        lines = [stored(line, line.counter(LINE) - 24) for line in CLEAN]
        assert are_right(run(CLEAN.header, lines).images, [truth(CLEAN)])


def test_a_trajectory_that_turns_back_on_each_line_is_followed_with_a_warning():
    result = run(*SCANS["bipolar-trajectory"]())
    assert are_right(result.images, [truth(CLEAN)])
    assert "bipolar-trajectory" in result.rules


@pytest.mark.parametrize(("counter", "apart"), [("slice", 0), ("slice", 5), ("contrast", 0)])
@pytest.mark.parametrize("first", [0, 4])
def test_partitions_in_another_counter_make_a_volume(counter, apart, first):
    volume = scan((24, 16), partitions=16, mask=(np.arange(16) >= first)[:, None])
    header = header_with(volume.header, limit(PARTITION, maximum=0, center=0) | limit(counter, maximum=15))

    def moved(line):
        kz, last = line.counter(PARTITION), [Flag.LAST_IN_SLICE] * (line.counter(LINE) == 23)
        return edit(line, add=last, position=(0, 0, apart * kz), **{PARTITION: 0, counter: kz})

    result = run(header, map(moved, volume))
    assert are_right(result.images, [run(volume.header, volume).pixels])
    assert "partitions-in-counter" in result.rules and f"the {counter} counter" in result.warnings
    for count in range(24, 24 * (10 - first), 48):
        assert not any(image.reliable for image in run(header, map(moved, list(volume)[:count]), "fft").images)


@pytest.mark.parametrize(("counter", "first", "announced"), [("slice", -8, 16), ("repetition", -8, 16), ("set", 0, 1)])
def test_partitions_in_a_signed_or_unannounced_counter_make_a_volume(counter, first, announced):
    result = run(*as_planes(counter, lambda kz: kz + first, announced))
    assert are_right(result.images, [truth(scan((24, 16), partitions=16))])


@pytest.mark.parametrize(
    ("number", "announced"),
    [(lambda kz: (kz + 8) % 16, 16), (lambda kz: None if kz % 2 else kz // 2, 8), (lambda kz: kz, 32)],
    ids=["from the centre", "closed up", "two slabs"],
)
def test_planes_of_kspace_that_make_no_volume_are_marked(number, announced):
    assert not any(image.reliable for image in run(*as_planes("slice", number, announced), "fft").images)


@pytest.mark.parametrize("size", [3, 5, 64])
def test_slices_and_frames_under_a_header_with_any_z_stay_reliable(size):
    both = scan(slices=3, frames=4)
    header = header_with(both.header, space("encoded", z=size))
    images = run(header, [edit(line, position=(0, 0, 0)) for line in both], "fft").images
    assert [image.reliable for image in images] == [True] * 12


@pytest.mark.parametrize("axis", [-3, -2, -1])
def test_kspace_in_an_ffts_own_order_is_marked(axis):
    (image,) = run(*in_fft_order(axis), "fft").images
    assert not image.reliable and "echo-at-edge" in image.rules


def test_swapped_line_and_partition_counters_are_marked():
    (image,) = run(*SCANS["swapped-counters"](), "fft").images
    assert not image.reliable and "swapped-counters" in image.rules


@pytest.mark.parametrize("centre", [0, 12])
def test_an_accelerated_scan_whose_lines_are_counted_in_turn_is_marked(centre):
    header, lines = numbered_in_turn(centre)
    (image,) = run(header, lines).images
    assert not image.reliable and "numbered-in-turn" in image.rules
    assert are_right(run(header, CLEAN).images, [truth(CLEAN)])


@pytest.mark.parametrize("stated", [1, 10, 39])
def test_a_whole_echo_outranks_a_wrong_center_sample(stated):
    result = run(CLEAN.header, [edit(line, center_sample=stated) for line in CLEAN])
    assert are_right(result.images, [truth(CLEAN)])
    assert figures(result, "echo-misstated")[0] == abs(stated - 20)


@pytest.mark.parametrize("partitions", [0, 7])
@pytest.mark.parametrize("phase", [0, 2])
def test_slices_whose_count_is_in_the_headers_z_stay_slices(partitions, phase):
    slices = to_image(scan((24, 16), partitions=8).kspace, (3,)).swapaxes(0, 3)
    stack = Simulation(slices * np.exp(1j * phase * np.arange(8) ** 2).reshape(8, 1, 1, 1, 1, 1), np.ones(1, bool))
    header = header_with(stack.header, space("encoded", z=8) | limit(PARTITION, maximum=partitions))
    images = run(header, stack).images
    assert len(images) == 8
    assert are_right(images[1:], [truth(stack, index) for index in range(1, 8)])


def test_slices_in_the_partition_counter_are_marked():
    (image,) = run(*SCANS["slices-as-partitions"]()).images
    assert not image.reliable and "slices-as-partitions" in image.rules


def test_negative_counters_are_unwrapped_on_both_axes():
    volume = scan((24, 16), partitions=16, mask=(np.arange(16) >= 4)[:, None])
    shifts = {LINE: 12, PARTITION: 8}
    lines = [edit(x, **{name: (x.counter(name) - shift) & 0xFFFF for name, shift in shifts.items()}) for x in volume]
    assert are_right(run(volume.header, lines).images, [run(volume.header, volume).pixels])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda line: edit(line, line.data * np.nan), "NaN"),
        (lambda line: edit(line, line.data[:2]), "2 and 4 coils"),
        (lambda line: edit(line, **{LINE: 9000}), "numbered from 0 to 9000"),
    ],
)
@pytest.mark.parametrize("bad", [0, 2])
def test_a_bad_buffer_is_named_and_costs_no_other(spoil, cause, bad):
    lines = [spoil(line) if (line.counter("slice"), line.counter(LINE)) == (bad, 5) else line for line in THREE]
    result = run(THREE.header, lines)
    assert are_right(result.images, [truth(THREE, index) for index in range(3) if index != bad])
    assert result.warnings.startswith(f"slice {bad} has no image") and cause in result.warnings
    with pytest.raises(InputError, match=cause):
        run(THREE.header, [line for line in lines if line.counter("slice") == bad])


def test_partial_fourier_that_the_header_leaves_out_is_not_taken_for_a_cut():
    early, late = (scan(mask=abs(np.arange(48) - edge) >= 14) for edge in (0, 47))
    padded = [edit(line, line.data * late.mask[line.counter(LINE)], flags=0) for line in CLEAN]
    for lines in (early, late, [edit(line, flags=0) for line in early], padded):
        assert run(CLEAN.header, lines).images[0].reliable


@pytest.mark.parametrize(
    ("spikes", "stated_centre"), [({(7, 12)}, 20), ({(0, 0)}, 0), ({(40, 3), (41, 30), (9, 20)}, 0), ({(26, 37)}, 0)]
)
def test_a_spike_moves_neither_centre(spikes, stated_centre):
    kspace = CLEAN.kspace.copy()
    for ky, kx in spikes:
        kspace[..., ky, kx] = 30 * abs(CLEAN.kspace).max()
    lines = [edit(line, center_sample=stated_centre) for line in Simulation(kspace, CLEAN.mask)]
    result = run(CLEAN.header, lines)
    assert are_right(result.images, [truth(CLEAN)], 0.002)
    assert "spike-outshines-echo" in result.rules


@pytest.mark.parametrize("pattern", [1, 1 + np.cos(np.arange(48) * np.pi / 2)[:, None], np.cos(np.arange(40) * 1.5)])
def test_neither_a_sharp_echo_nor_tagging_is_a_spike(pattern):
    kspace = add_noise(to_kspace(np.ones((1, 2, 1, 1, 48, 40)) * pattern).astype(np.complex64), 0.01)
    sharp = Simulation(kspace, np.ones(1, bool))
    assert not run(sharp.header, sharp).warnings


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        (space("encoded", fov_x=0.2, fov_y=0.24) | space("recon", fov_x=0.2, fov_y=0.24), "odd-pixels"),
        (space("encoded", fov_x=2e5, fov_y=24e4) | space("recon", fov_x=2e5, fov_y=24e4), "odd-pixels"),
        (space("recon", fov_z=0.005), "odd-pixels"),
        (space("recon", fov_x=0.04, fov_y=0.048), "fov-in-metres"),
    ],
)
def test_a_field_of_view_in_another_unit_is_reported(changes, rule):
    result = run(header_with(CLEAN.header, changes), CLEAN)
    assert rule in result.rules
    assert difference(result.pixels, truth(CLEAN)) < 1e-5


@pytest.mark.parametrize(
    ("name", "chain", "marked", "rule"),
    [
        ("cine_extra_phase", "aloha", [12], "frame-lacks-centre"),
        ("complete_phases_marked", "fft", [12], "zero-filled"),
        ("diffusion_in_user_counter", "aloha", [], ""),
        ("two_measurements_in_one_table", "aloha", [], ""),
        ("skipped_lines_stored_as_zeros", "aloha", [], "zero-lines"),
        ("trajectory_centre_out", "aloha", [], ""),
        ("cartesian_named_other", "aloha", [], ""),
        ("partitions_in_slice_counter", "aloha", [], "partitions-in-counter"),
        ("negative_line_numbers", "aloha", [], "centre-from-data"),
        ("stops_before_the_centre", "aloha", [2], "short-of-centre"),
        ("spike_taken_for_centre", "aloha", [], "spike-outshines-echo"),
        ("field_of_view_in_metres", "aloha", [], "odd-pixels"),
        ("moved_table", "aloha", [], ""),
    ],
)
def test_reported_faults(real_data, name, chain, marked, rule):
    with ScanFile(real_data / "faults" / f"{name}.mrd") as file:
        result = run(file.header, file, chain)
    assert [index for index, image in enumerate(result.images) if not image.reliable] == marked
    assert rule in result.rules if rule else not result.warnings
    if name == "negative_line_numbers":
        assert figures(result, rule)[0] == 0
    truths = np.load(real_data / "faults" / f"{name}.npy").reshape(len(result.images), -1)
    for image, right in zip(result.images, truths, strict=True):
        pixels = image.data.ravel()
        assert not image.reliable or nmse(pixels * (pixels @ right) / (pixels @ pixels), right) < 0.005
