"""Readouts as scanners send them."""

from dataclasses import replace

import numpy as np
import pytest
from rules.sorting import SCANS

from aloha_mri.errors import UnsupportedError
from aloha_mri.fourier import nmse, resize, to_image, to_kspace
from aloha_mri.mrd import Flag
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.scan import Simulation
from support.scans import LINE, difference, edit, header_with, limit, picture, run, scan, space, truth

ZERO_FILLED = {"partial-fourier.method": "zero"}


@pytest.mark.parametrize("flag", [flag for flag in Flag if flag.value in (23, 24, 26, 27, 28, 29, 30, 31)])
def test_other_lines_stay_out_of_the_image_but_their_end_flags_count(flag):
    clean = scan()
    lines = [edit(line, flags=0) for line in clean]
    junk = edit(lines[24], np.full((2, 7), 1e3), add=[flag])
    ended = []

    def source():
        yield from (junk, *lines, edit(junk, add=[Flag.LAST_IN_SLICE]))
        ended.append(True)

    result = run(clean.header, source(), "fft", publish=lambda image: ended.append(False))
    assert difference(result.pixels, truth(clean)) < 1e-5
    assert ended == [False, True]
    assert any("left out of the images: 2" in notice.text for notice in result.notices)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"encoding/trajectory": "radial"}, "radial"),
        ({"encoding/trajectory": "spiral"}, "spiral"),
        ({"encoding/parallelImaging/multiband/multiband_factor": 2}, "multiband"),
    ],
)
def test_a_header_that_is_not_plain_cartesian_is_refused(changes, cause):
    with pytest.raises(UnsupportedError, match=cause):
        run(header_with(scan().header, changes), scan())


@pytest.mark.parametrize(
    "changes",
    [
        {"encoding/trajectory": "epi"},
        {"encoding/trajectoryDescription/identifier": "ConventionalEPI"},
        {"sequenceParameters/sequence_type": "EPI"},
    ],
)
def test_each_way_that_a_header_names_epi(changes):
    result = run(header_with(scan().header, changes), scan(), "fft")
    assert result.images[0].meta["AlohaEpiCorrection"] == "linear"
    assert nmse(result.pixels, truth(scan())) < 1e-3


def test_epi_and_spokes_are_told_from_the_data_alone():
    clean = scan()
    assert run(*SCANS["epi-by-flags"]()).images[0].meta["AlohaEpiCorrection"] == "aloha"

    def with_trajectory(path):
        return [replace(edit(x, trajectory_dimensions=2), trajectory=path(x.counter(LINE))) for x in clean]

    along = np.linspace(-0.5, 0.5, 40, dtype="f4")[:, None]
    spokes = with_trajectory(lambda n: along * np.array([np.cos(n / 15), np.sin(n / 15)], "f4"))
    assert run(clean.header, spokes, "fft").images[0].meta["AlohaTrajectory"] == "radial"
    assert run(clean.header, with_trajectory(lambda n: np.hstack([along, 0 * along + n]))).images[0].reliable


@pytest.mark.parametrize("centre", [19, 20])
def test_reversed_readouts_in_either_convention(centre):
    clean = scan()
    lines = [edit(line, line.data[:, ::-1], add=[Flag.REVERSE], center_sample=centre) for line in clean]
    result = run(clean.header, lines, parameters={"image.output": "coils"})
    assert difference(result.pixels, to_image(clean.kspace)) < 1e-5


def test_discarded_samples_are_dropped():
    clean = scan()
    padded = (np.pad(line.data, ((0, 0), (3, 5)), constant_values=99) for line in clean)
    lines = [
        edit(x, data, discard_pre=3, discard_post=5, center_sample=23) for x, data in zip(clean, padded, strict=True)
    ]
    assert difference(run(clean.header, lines).pixels, truth(clean)) < 1e-5


@pytest.mark.parametrize("centre", [8, 0])
def test_an_asymmetric_echo_is_placed_even_if_its_centre_is_unset(centre):
    clean = scan()
    lines = [edit(line, line.data[:, 12:], center_sample=centre) for line in clean]
    result = run(clean.header, lines, parameters={"image.output": "kspace"} | ZERO_FILLED)
    assert difference(result.pixels, clean.kspace * (np.arange(40) >= 12)) < 1e-6
    assert ("echo-unstated" in result.rules) == (centre == 0)


@pytest.mark.parametrize("factor", [2, 1.5])
def test_readout_oversampling_is_cut_by_the_ratio_of_the_fields_of_view(factor):
    clean = scan()
    wide = Simulation(
        to_kspace(resize(to_image(clean.kspace), (48, int(40 * factor)))), clean.mask, oversampling=factor
    )
    result = run(wide.header, wide)
    assert difference(result.pixels, truth(clean)) < 1e-5
    assert list(result.images[0].head["field_of_view"]) == [40, 48, 5]


def test_phase_oversampling_and_reduced_phase_resolution_reach_the_recon_matrix():
    clean = scan()
    tall = to_kspace(resize(to_image(clean.kspace), (72, 40)))
    acquired = Simulation(resize(tall, (54, 40)), np.ones(54, bool))
    header = header_with(acquired.header, space("encoded", fov_y=72) | space("recon", y=48, fov_y=48))
    expected = resize(picture(resize(acquired.kspace, (72, 40))[0, :, 0, 0]), (48, 40))
    assert difference(run(header, acquired).pixels, expected) < 1e-5


def test_a_recon_matrix_that_throws_samples_away_is_reported():
    found = [(each.value, each.place) for each in run(*SCANS["squeezed"]()).findings if each.rule == "squeezed"]
    assert found == [(20, "x")]


@pytest.mark.parametrize("acceleration", [1, 2])
def test_pocs_beats_zero_filling_and_gives_way_when_phase_is_wanted(acceleration):
    partial = scan((64, 48), mask=regular_lines(64, acceleration, 16)[:, 0] & (np.arange(64) >= 24))
    header = header_with(partial.header, limit(LINE, minimum=24))
    pocs, zero = (run(header, partial, parameters=choice) for choice in (None, ZERO_FILLED))
    assert nmse(pocs.pixels, truth(partial)) < 0.4 * nmse(zero.pixels, truth(partial))
    assert not pocs.warnings
    assert run(header, partial, parameters={"image.output": "phase"}).images[0].meta["AlohaMargin"] == "zero"


def calibration_mode(simulation, mode):
    return header_with(simulation.header, {"encoding/parallelImaging/calibrationMode": mode})


@pytest.mark.parametrize("mode", ["embedded", "interleaved", "other"])
def test_embedded_calibration_lines_are_samples_of_the_image(mode):
    clean = scan(mask=regular_lines(48, 2, 12)[:, 0])
    flags = (Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION)
    lines = [edit(x, add=[flags[x.counter(LINE) % 2]]) if 18 <= x.counter(LINE) < 30 else x for x in clean]
    assert difference(run(calibration_mode(clean, mode), lines).pixels, run(clean.header, clean).pixels) < 1e-4


@pytest.mark.parametrize(("mode", "reference_first"), [("separate", True), ("separate", False), ("other", True)])
def test_separate_reference_lines_lend_filters_to_every_repetition_but_no_samples(mode, reference_first):
    sparse = scan((64, 48), 8, frames=2, mask=regular_lines(64, 2, 0)[:, 0])
    other_contrast = to_kspace(7 * to_image(sparse.kspace[:, :, :1]) * np.linspace(0.3, 1, 48))
    reference = [
        edit(line, line.data[:, 8:40], flags=Flag.CALIBRATION.bit, center_sample=16, scan_counter=0)
        for line in Simulation(other_contrast, abs(np.arange(64) - 32) < 12)
    ]
    lines = [*reference, *sparse] if reference_first else [*sparse, *reference]
    result = run(calibration_mode(sparse, mode), lines)
    assert [nmse(image.data, truth(sparse, frame=i)) < 1e-3 for i, image in enumerate(result.images)] == [True, True]
    assert not result.warnings


def test_interleaved_frames_calibrate_each_other():
    mask = np.stack([np.arange(48) % 2 == frame % 2 for frame in range(4)])[:, None]
    series = scan(coils=8, frames=4, mask=mask)
    result = run(calibration_mode(series, "interleaved"), series)
    assert max(nmse(image.data, truth(series, frame=i)) for i, image in enumerate(result.images)) < 5e-3
    assert all(image.reliable for image in result.images)


def test_siemens_lines_that_ask_for_raw_data_correction_stay_in_the_image():
    result = run(*SCANS["raw-data-correction"]())
    assert nmse(result.pixels, truth(scan())) < 1e-10
    assert "raw-data-correction" in result.rules
