"""EPI through the chain. The scans come from the signal equation, and share no operator with the reconstruction."""

import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from aloha_mri.corrections.epi.linear import corrected
from aloha_mri.errors import InputError
from aloha_mri.fourier import nmse
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Flag, Image, ScanFile, parse_header
from aloha_mri.server.transports.mrd.foreign import Request
from aloha_mri.simulate.epi import EpiSimulation
from aloha_mri.simulate.phantom import head
from support.processes import cli
from support.scans import edit, header_with, read_images, run, space

PLAIN = EpiSimulation((48, 48), 6, noise=0.003, lag=0.3, eddy_pattern=0)
UNWHITENED = {"noise.whiten": False}
LINEAR = UNWHITENED | {"epi.correction": "linear"}
GOOD = 0.001


def image_of(scan, parameters=UNWHITENED, lines=None, header=None, chain="aloha"):
    (image,) = run(header or scan.header, scan if lines is None else lines, chain, parameters).images
    return image


def error(scan, *arguments, **more):
    image = image_of(scan, *arguments, **more)
    assert image.reliable, image.warnings
    return nmse(image.data.squeeze(), scan.truth())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ramp_us": 0},
        {"off_centre_mm": 15},
        {"navigators": False},
        {"eddy_phase": 3.0},
        {"coils": 1, "navigators": False, "lag": -1.0, "ramp_us": 0},
        {"first_line": 10},
    ],
    ids=str,
)
def test_the_linear_correction_removes_a_linear_ghost(changes):
    scan = replace(PLAIN, **changes)
    assert error(scan, LINEAR) < GOOD * (2 if scan.first_line else 1)
    assert not image_of(scan, LINEAR).warnings


def test_the_meta_says_what_ran_and_what_ghost_is_left():
    scan = replace(PLAIN, eddy_pattern=0.3, anatomy=lambda grid, *_: np.pad(head((48, 96)), [(24, 24), (0, 0)]))
    images = [image_of(scan, {"epi.correction": name}) for name in ("none", "linear", "aloha")]
    images.append(image_of(scan, {}, chain="fft"))
    assert [image.meta["AlohaEpiCorrection"] for image in images] == ["none", "linear", "aloha", "linear"]
    assert [image.reliable for image in images] == [False, True, True, True]
    linear, aloha, fft = (float(image.meta["AlohaGhostLevel"]) for image in images[1:])
    assert 0.1 > linear == fft > 1.2 * aloha
    assert nmse(image_of(PLAIN, UNWHITENED | {"epi.correction": "none"}).data.squeeze(), PLAIN.truth()) > 20 * GOOD


def test_a_chain_without_the_gadget_marks_the_ghosted_image():
    steps = [step for step in Library().chain("aloha").steps if step[0] != "epi"]
    assert not image_of(PLAIN, chain=Chain.build("older", steps)).reliable


def test_the_other_stylesheets_header_leaves_out_the_oversampling():
    for scan in (PLAIN, replace(PLAIN, ramp_us=0)):
        image = image_of(scan, LINEAR, header=header_with(scan.header, space("encoded", x=48, fov_x=48)))
        pixels, truth = image.data.squeeze(), scan.truth()
        assert nmse(pixels * np.vdot(pixels, truth) / np.vdot(pixels, pixels), truth) < GOOD


def test_a_stored_trajectory_stands_in_for_the_timings_and_the_flags():
    header = header_with(PLAIN.header, {"encoding/trajectoryDescription": None})
    area, _ = PLAIN._gradient_area(PLAIN._delay + (np.arange(96) + 0.5) * PLAIN._dwell)

    def stored(line):
        kx = np.float32(area * (-1 if line.has(Flag.REVERSE) else 1) / 96)[:, None]
        bare = edit(line, flags=int(line.head["flags"]) & ~Flag.REVERSE.bit, trajectory_dimensions=1)
        return replace(bare, trajectory=kx)

    assert error(PLAIN, LINEAR, [stored(line) for line in PLAIN], header) < 2 * GOOD


def test_flat_top_epi_is_recognised_by_its_flags_alone():
    scan = replace(PLAIN, ramp_us=0)
    header = header_with(scan.header, {"encoding/trajectoryDescription": None, "encoding/trajectory": "cartesian"})
    assert error(scan, header=header) < GOOD


def test_lines_with_no_reverse_flag_are_turned_round():
    scan = replace(PLAIN, navigators=False)
    bare = unflagged(scan)
    assert error(scan, LINEAR, bare) < GOOD
    assert "epi-unreflected" in image_of(scan, LINEAR, bare).rules


def test_timings_that_cannot_be_right_are_named():
    header = parse_header(PLAIN.header.xml.replace("<value>300.0<", "<value>30<"))
    with pytest.raises(InputError, match="do not fit on the header's readout gradient"):
        run(header, PLAIN)


@pytest.mark.parametrize("phase", [0.2, 1.5, 3.0])
@pytest.mark.parametrize("rows", [(24, 24), (4, 44), (0, 0)], ids=["central", "in one half", "filling it"])
def test_an_image_is_never_shifted_by_half_its_field_of_view_unmarked(rows, phase):
    def anatomy(grid, *_):
        return np.pad(head((grid[0] - sum(rows), grid[1])), [rows, (0, 0)])

    scan = replace(PLAIN, navigators=False, eddy_phase=phase, anatomy=anatomy)
    image = image_of(scan, LINEAR)
    undecidable = rows == (4, 44) and phase > 1
    assert undecidable or (image.reliable and nmse(image.data.squeeze(), scan.truth()) < 2 * GOOD)
    assert error(replace(scan, navigators=True), LINEAR) < 2 * GOOD
    if undecidable and phase < 2:  # beyond that it passes for a small phase, and the object for one elsewhere
        assert not image.reliable


def test_wrong_navigators_lose_to_the_data():
    lines = [
        edit(line, np.roll(line.data, 5, 1)) if line.has(Flag.PHASE_CORRECTION) and line.has(Flag.REVERSE) else line
        for line in PLAIN
    ]
    assert error(PLAIN, LINEAR, lines) < GOOD
    assert "epi-navigators-overruled" in {finding.rule for finding in image_of(PLAIN, LINEAR, lines).findings}


def test_navigators_that_cannot_be_read_are_left_out():
    lines = [edit(line, discard_pre=999) if line.has(Flag.PHASE_CORRECTION) else line for line in PLAIN]
    assert error(PLAIN, LINEAR, lines) < GOOD


def test_whitened_noise_has_unit_variance_after_regridding():
    scan = replace(PLAIN, noise=1.0, anatomy=lambda grid, *_: np.zeros(grid))
    header = header_with(scan.header, {"acquisitionSystemInformation/relativeReceiverNoiseBandwidth": 1})
    coils = image_of(scan, {"epi.correction": "none", "image.output": "coils"}, header=header, chain="fft")
    assert coils.data.real.std() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({"eddy_pattern": 0.3}, 0.75),
        ({"eddy_pattern": 0.3, "coils": 1}, 0.4),
        ({"eddy_pattern": 0.3, "first_line": 10}, 0.75),
        ({"eddy_pattern": 0.3, "acceleration": 2, "reference": "gradient-echo"}, 0.6),
        ({"eddy_pattern": 0.3, "acceleration": 2, "reference": "epi", "navigators": False}, 0.8),
        ({}, 1.0),
        ({"coils": 1}, 1.05),
    ],
    ids=str,
)
def test_aloha_removes_what_the_linear_correction_leaves_and_does_no_harm(changes, share):
    scan = replace(PLAIN, **changes)
    assert error(scan) < share * error(scan, LINEAR)


def test_shots_get_their_own_phases_or_the_image_is_marked():
    scan = replace(PLAIN, coils=8, shots=2, reference="gradient-echo")
    ghosted = image_of(scan, LINEAR)
    assert error(scan) < nmse(ghosted.data.squeeze(), scan.truth()) / 10
    hopeless = replace(scan, reference=None), replace(scan, coils=3), replace(scan, coils=10, shots=4)
    for image in (ghosted, *map(image_of, hopeless)):
        assert not image.reliable
        assert "shots" in " ".join(image.warnings)


def test_reference_lines_that_are_too_few_to_predict_from_leave_it_at_the_linear_correction():
    scan = replace(PLAIN, acceleration=2, reference="gradient-echo", reference_lines=4)
    image = image_of(scan)
    assert image.meta["AlohaEpiCorrection"] == "linear"
    assert nmse(image.data.squeeze(), image_of(scan, LINEAR).data.squeeze()) < 1e-3


@pytest.mark.parametrize("changes", [{}, {"acceleration": 2, "reference": "gradient-echo"}], ids=["full", "R=2"])
def test_a_time_series_follows_drift_and_keeps_an_activation(changes):
    patch = np.zeros((48, 48), bool)
    patch[30:36, 14:20] = True

    def anatomy(grid, _, repetition):
        return head(grid) * (1 + 0.03 * np.kron(patch, np.ones((2, 2))) * (repetition % 2))

    scan = replace(PLAIN, repetitions=16, drift=0.2, eddy_pattern=0.2, noise=0.01, anatomy=anatomy, **changes)
    images, linear = (run(scan.header, scan, "aloha", parameters).images for parameters in (UNWHITENED, LINEAR))
    assert [re.search(r"start=(\w+)", image.meta["AlohaSettings"])[1] for image in images] == ["grouped"] + [
        "reused"
    ] * 15
    ours, theirs = (np.array([image.data.squeeze() for image in each]) for each in (images, linear))
    assert nmse(ours[-2], scan.truth()) < 1.3 * nmse(ours[0], scan.truth())
    activation = (scan.truth(repetition=1) - scan.truth())[patch].mean()
    assert (ours[1::2] - ours[::2])[:, patch].mean() == pytest.approx(activation, rel=0.1)
    still = (scan.truth() > 0.3) & ~patch
    assert ours[:, still].std(axis=0).mean() < theirs[:, still].std(axis=0).mean() / 0.97


def test_images_leave_volume_by_volume():
    scan, sent = replace(PLAIN, slices=2, repetitions=3), []
    lines = (sent.append(line) or line for line in scan)
    chain = Library().chain("fft")
    arrivals = [len(sent) for result in chain.run(lines, ScanContext(scan.header)) if isinstance(result, Image)]
    assert arrivals == [16 + 51 * count for count in range(1, 7)]


def overfilling(grid, *_):
    return head((round(1.4 * grid[0]), grid[1]))[grid[0] // 5 :][: grid[0]]


def in_one_half(grid, *_):
    return np.pad(head((grid[0] - 48, grid[1])), [(4, 44), (0, 0)])


def unflagged(lines):
    return [edit(line, flags=int(line.head["flags"]) & ~Flag.REVERSE.bit) for line in lines]


def errors(scan, lines=None, parameters=LINEAR):
    images = run(scan.header, scan if lines is None else lines, "aloha", parameters).images
    return [fitted_error(image.data.squeeze(), scan.truth(**at(image))) for image in images]


def at(image):
    return {"index": image.counters["slice"], "repetition": image.counters["repetition"]}


def learned(scan, lines=None):
    """The linear phase that the last image was given."""
    with mock.patch("aloha_mri.corrections.epi.linear.corrected", wraps=corrected) as spy:
        run(scan.header, scan if lines is None else lines, "fft", UNWHITENED)
    return spy.call_args.args[2]


@pytest.mark.parametrize("acceleration", [2, 3])
@pytest.mark.parametrize("changes", [{"anatomy": overfilling}, {"noise": 0.15}, {"eddy_phase": 3.0}], ids=list)
def test_the_coils_tell_an_accelerated_scans_phase(changes, acceleration):
    scan = replace(PLAIN, acceleration=acceleration, reference="gradient-echo", navigators=False, **changes)
    found, true = learned(scan), learned(replace(PLAIN, eddy_phase=scan.eddy_phase))
    bound = 0.2 if "noise" in changes and acceleration == 3 else 0.15
    assert np.abs(np.exp(1j * (found.along(48) - true.along(48))) - 1).mean() < bound


def test_an_even_acceleration_places_its_epi_reference():
    scan = replace(PLAIN, acceleration=2, reference="epi", navigators=False, eddy_phase=3.0, anatomy=in_one_half)
    assert error(scan, LINEAR) < 5 * GOOD


def test_an_epi_reference_is_separate_whatever_the_header_says():
    scan = replace(PLAIN, acceleration=2, reference="epi")
    assert error(scan, LINEAR, header=parse_header(scan.header.xml.replace("separate", "embedded"))) < 2 * GOOD


def test_a_reference_that_was_read_in_both_polarities_needs_no_correction():
    scan = replace(PLAIN, acceleration=2, reference="epi")
    echoes = [scan._echoes(scan._spins(0, 0), 0, backward) for backward in (False, True)]
    lines = list(scan)
    others = [
        edit(
            line,
            echoes[not line.has(Flag.REVERSE)][:, line.counter("kspace_encode_step_1")],
            flags=int(line.head["flags"]) ^ Flag.REVERSE.bit,
        )
        for line in lines
        if line.has(Flag.CALIBRATION)
    ]
    assert error(scan, LINEAR, others + lines) < 2 * GOOD


def test_an_epi_reference_with_no_reverse_flags_is_named():
    for reference in ("epi", "gradient-echo"):
        scan = replace(PLAIN, acceleration=2, reference=reference)
        image = image_of(scan, {}, unflagged(scan), chain="fft")
        assert ("epi-unreflected-reference" in image.rules) == (reference == "epi")


def test_a_slice_with_no_navigators_borrows_them():
    scan = replace(PLAIN, slices=2, eddy_phase=3.0, anatomy=in_one_half)
    lines = [line for line in scan if not (line.has(Flag.PHASE_CORRECTION) and line.counter("slice"))]
    assert max(errors(scan, lines)) < 2 * GOOD


def test_a_long_lag_is_found():
    assert error(replace(PLAIN, lag=9, ramp_us=0, navigators=False), LINEAR) < 15 * GOOD  # its echoes are cut


@pytest.mark.parametrize("changes", [{}, {"navigators": False}, {"acceleration": 2, "reference": "epi"}], ids=list)
def test_dark_images_do_not_mislead_the_bright_ones(changes):
    scan = replace(PLAIN, repetitions=4, lag=1.0, **changes)
    dark = replace(scan, anatomy=lambda grid, *_: np.zeros(grid))
    lit = (Flag.CALIBRATION, Flag.PHASE_CORRECTION)
    lines = [a if a.has(*lit) or a.counter("repetition") % 2 else b for a, b in zip(scan, dark, strict=True)]
    assert max(errors(scan, lines)[1::2]) < 3 * GOOD


def test_dark_images_with_no_reverse_flag_are_turned_round_like_the_others():
    scan = replace(PLAIN, repetitions=6, anatomy=lambda grid, _, repetition: head(grid) * (repetition == 0))
    images = run(scan.header, unflagged(scan), "fft").images
    assert all("epi-unreflected" in image.rules for image in images)


@pytest.mark.parametrize("changes", [{}, {"acceleration": 2, "reference": "gradient-echo"}], ids=["full", "R=2"])
def test_a_sudden_change_of_the_phase_is_followed_at_once(changes):
    assert max(errors(replace(PLAIN, repetitions=2, drift=1.0, **changes))) < 2 * GOOD


def test_a_time_series_from_one_coil():
    scan = replace(PLAIN, coils=1, repetitions=2)
    assert max(errors(scan, parameters=UNWHITENED)) < 2 * GOOD


def test_one_coil_gets_no_phase_that_is_not_there():
    scan = replace(PLAIN, coils=1, anatomy=overfilling)
    assert error(scan) < 1.1 * error(scan, LINEAR)


def test_shots_are_told_by_short_trains_and_by_pauses():
    def paused(line):
        return edit(line, acquisition_time_stamp=400 * (line.counter("kspace_encode_step_1") >= 24))

    scan = replace(PLAIN, coils=8, reference="gradient-echo")
    short, halves = image_of(replace(PLAIN, shots=12), LINEAR), image_of(scan, lines=list(map(paused, scan)))
    for image, shots in ((short, 12), (halves, 2)):
        assert not image.reliable
        assert f"EPI's {shots} shots" in " ".join(image.warnings)


def test_a_readout_that_is_too_sparse_for_the_image_gives_its_middle():
    def halved(line):
        return line if line.has(Flag.NOISE) else edit(line, line.data[:, ::2], number_of_samples=48, center_sample=24)

    xml = PLAIN.header.xml.replace(f">{PLAIN._dwell}<", f">{2 * PLAIN._dwell}<")
    result = run(parse_header(xml), list(map(halved, PLAIN)), "aloha", LINEAR)
    assert "epi-undersampled-readout" in result.rules and "middle 8" in result.warnings
    assert fitted_error(result.images[0].data.squeeze(), PLAIN.truth()) < 5 * GOOD


def test_the_commands_simulate_describe_and_reconstruct_epi(tmp_path):
    scan, images = tmp_path / "epi.h5", tmp_path / "images.h5"
    cli("simulate", "--epi", "-R", 2, "--size", 48, "-o", scan)
    assert "EPI in 1 shot" in cli("info", scan).stdout.decode()
    cli("recon", scan, "-o", images)
    (image,) = read_images(images)
    assert (image.meta["AlohaEpiCorrection"], image.meta["AlohaReliable"]) == ("aloha", "true")


def real_image(path):
    with ScanFile(path) as file:
        (image,) = run(file.header, file).images
    assert image.reliable
    return image.data.squeeze().astype(float)


def fitted_error(image, reference):
    return nmse(image * np.vdot(image, reference) / np.vdot(image, image), reference)


@pytest.mark.parametrize(
    "path", ["epi/epi-phantom-32ch.h5", "epi/epi-phantom-4ch.h5", "scans/twixtools_epi.h5", "twix/twixtools_epi.dat"]
)
def test_real_phantoms_have_less_ghost_than_the_best_linear_correction(real_data, path):
    image, known = real_image(real_data / path), np.load(real_data / "epi" / f"{(real_data / path).stem}.npz")
    linear, body, ghost = known["linear"].astype(float), known["body"], known["ghost"]
    ours, theirs = (np.sqrt(np.mean(each[ghost] ** 2)) / each[body].mean() for each in (image, linear))
    assert ours < 0.9 * theirs
    assert fitted_error(image[body], linear[body]) < 0.02


@pytest.mark.parametrize("name", ["epi-brain-8ch", "epi-brain-16ch-r2", "epi-brain-16ch-2shots"])
def test_real_brains_with_a_two_dimensional_phase(real_data, name):
    truth = np.load(real_data / "epi" / f"{name}.npz")["truth"]
    assert fitted_error(real_image(real_data / "epi" / f"{name}.h5"), truth) < 0.0005


def test_gadgetrons_name_for_epi_gets_the_integer_chain():
    request = Request()
    request.name = "epi.xml"
    image = image_of(PLAIN, chain=request.chain(Library(), {}))
    assert (image.data.dtype, image.meta["AlohaEpiCorrection"]) == ("uint16", "aloha")
