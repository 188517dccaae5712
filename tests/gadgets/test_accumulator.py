import random
from functools import cache

import numpy as np
import pytest
from rules.sorting import SCANS, figures, interleaved_echoes

from aloha_mri.errors import InputError, LimitError
from aloha_mri.gadgets import KSpace, ScanContext
from aloha_mri.gadgets.accumulator import Accumulator
from aloha_mri.mrd import Flag, parse_header
from aloha_mri.mrd.messages import Interrupted, latest
from aloha_mri.simulate.masks import kt_lines, regular_lines
from support.scans import LINE, assert_same_images, difference, edit, header_with, limit, run, scan, space, truth


def buffers(header, lines, **parameters):
    """Each buffer, with the number of lines that had been read when it left."""
    read = 0

    def counted():
        nonlocal read
        for line in lines:
            read += 1
            yield line
        read += 1

    messages = Accumulator(**parameters).run(counted(), ScanContext(header))
    return [(message, read) for message in messages if isinstance(message, KSpace)]


def shuffled(lines):
    return random.Random(0).sample(lines, len(lines))


SPOILERS = {
    "shuffled": shuffled,
    "backwards": lambda lines: lines[::-1],
    "repeated": lambda lines: [each for line in lines for each in (edit(line, flags=0), line)],
    "sent twice": lambda lines: [edit(line, flags=0) for line in lines] + lines,
    "no flags": lambda lines: [edit(line, flags=0) for line in lines],
    "numbered from 1": lambda lines: [edit(line, **{LINE: line.counter(LINE) + 1}) for line in lines],
    "numbered from 500": lambda lines: [edit(line, **{LINE: line.counter(LINE) + 500}) for line in lines],
    "interleaved slices": lambda lines: sorted((edit(x, scan_counter=0) for x in lines), key=lambda x: x.counter(LINE)),
    "in segments": lambda lines: [edit(line, segment=line.counter(LINE) % 4) for line in lines],
}


@cache
def tidy(acceleration):
    mask = regular_lines(48, acceleration, 12)[:, 0]
    mask[-1] = True
    clean = scan(slices=2, mask=mask)
    return clean, run(clean.header, clean).images


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
@pytest.mark.parametrize("acceleration", [1, 2])
def test_an_untidy_scan_gives_the_clean_images(spoil, acceleration):
    clean, expected = tidy(acceleration)
    result = run(clean.header, spoil(list(clean)))
    assert_same_images(result.images, expected)
    assert all(image.reliable for image in result.images)


def test_random_lines_numbered_from_an_offset_are_centred_on_their_peak():
    clean = scan(acceleration=2)
    result = run(clean.header, SPOILERS["numbered from 500"](list(clean)))
    assert_same_images(result.images, run(clean.header, clean).images)
    assert figures(result, "centre-from-data") == (524, 24)


def test_the_mask_is_explicit_so_a_zero_in_some_coils_stays_measured():
    clean = scan()
    ((buffer, _),) = buffers(clean.header, [edit(x, x.data * [[0], [0], [0], [1]]) for x in clean])
    assert buffer.mask.all() and not buffer.has_gaps


def test_a_flag_releases_a_slice_while_others_are_to_come():
    clean = scan(slices=3)
    assert [read for _, read in buffers(clean.header, clean)] == [48, 96, 144]
    assert [read for _, read in buffers(clean.header, SPOILERS["no flags"](clean))] == [145] * 3


def test_a_flag_waits_for_the_headers_averages():
    clean = scan()
    lines = [edit(line, line.data * (1 + 0.1 * a), average=a, scan_counter=0) for a in (0, 1) for line in clean]
    ((buffer, read),) = buffers(header_with(clean.header, limit("average", maximum=1)), lines)
    assert read == 96
    assert difference(buffer.data, 1.05 * clean.kspace) < 1e-6


def test_a_flag_waits_for_the_headers_partitions():
    clean = scan((16, 16), partitions=8)
    lines = [edit(line, add=[Flag.LAST_IN_SLICE] * (line.counter(LINE) == 15)) for line in clean]
    assert [read for _, read in buffers(clean.header, lines)] == [128]


def test_a_flag_on_the_last_echo_releases_all_echoes():
    clean = scan(frames=2, frame_counter="contrast")
    lines = [edit(line, flags=line.head["flags"] * line.counter("contrast")) for line in clean]
    assert [read for _, read in buffers(clean.header, lines)] == [96, 96]


def test_a_late_line_gives_a_warning_and_a_corrected_image():
    clean = scan()
    result = run(*SCANS["late-lines"](), "fft")
    first, corrected = result.images
    assert "late-lines" in result.rules
    assert (first.replaces, corrected.replaces) == (None, (0, 1))
    assert (corrected.series, corrected.index) == (first.series, first.index)
    assert difference(corrected.data, truth(clean)) < 1e-5


def test_a_correction_of_another_size_still_replaces_the_first_image():
    clean = scan()
    lines, header = (
        list(clean),
        header_with(clean.header, {"encoding/encodedSpace/matrixSize": None, "encoding/reconSpace": None}),
    )
    images = run(header, [*lines[14:34], edit(lines[34], add=[Flag.LAST_IN_SLICE]), *lines[35:], *lines[:14]]).images
    assert [image.data.shape[2] for image in images] != [48, 48]
    assert [image.data.shape[2] for image in latest(images)] == [48]


@pytest.mark.parametrize("counter", ["phase", "repetition", "contrast"])
def test_frames_share_a_buffer_only_if_their_sampling_differs(counter):
    differing = scan(frames=4, mask=kt_lines(4, 48, 3).reshape(4, 1, 48), frame_counter=counter)
    assert [len(buffer.frames) for buffer, _ in buffers(differing.header, differing)] == [4]
    alike = scan(frames=4, acceleration=3, frame_counter=counter)
    assert [read for _, read in buffers(alike.header, alike)] == [32, 32, 48, 64]


@pytest.mark.parametrize("frames", [9, 14, 15, 23])
def test_a_long_series_slides_and_gives_each_frame_once(frames):
    series = scan((32, 8), 1, frames=frames, mask=kt_lines(frames, 32, 4).reshape(frames, 1, 32))
    found = buffers(series.header, series, window=8)
    wanted = [frame.head["idx"]["repetition"] for buffer, _ in found for frame in buffer.frames if frame.wanted]
    assert wanted == list(range(frames))
    assert all(4 <= len(buffer.frames) <= 8 for buffer, _ in found)
    assert found[0][1] == 9 * 8


def test_the_extent_leaves_out_a_partial_fourier_margin():
    mask = regular_lines(48, 2, 8)[:, 0] & (np.arange(48) >= 12)
    ((buffer, _),) = buffers(scan(mask=mask).header, scan(mask=mask))
    assert buffer.extent[1] == slice(12, 48)
    assert buffer.acceleration == pytest.approx(36 / 22)


def test_each_encoding_space_gets_its_own_series():
    large, small = scan(), scan((24, 20))
    second = small.header.xml[small.header.xml.index("<encoding>") : small.header.xml.index("</encoding>")]
    header = parse_header(large.header.xml.replace("</encoding>", f"</encoding>{second}</encoding>"))
    images = run(header, [*large, *(edit(line, encoding_space_ref=1) for line in small)]).images
    assert [(image.series, image.data.shape[2:]) for image in images] == [(0, (48, 40)), (1, (24, 20))]
    with pytest.raises(InputError, match="encoding space 2, but the header describes 2"):
        run(header, [edit(line, encoding_space_ref=2) for line in small])


@pytest.mark.parametrize(
    "changes",
    [
        space("encoded", x=16, y=16) | space("recon", x=16, y=16) | limit(LINE, maximum=0, center=8),
        {"encoding/encodedSpace/matrixSize": None, "encoding/reconSpace": None, "encoding/encodingLimits": None},
    ],
)
def test_the_data_overrule_wrong_or_missing_sizes(changes):
    clean = scan()
    result = run(header_with(clean.header, changes), clean)
    assert difference(result.pixels, truth(clean)) < 1e-5
    assert "matrix-from-data" in result.rules and "40 x 48" in result.warnings


def test_echoes_under_one_counter_are_never_guessed():
    clean = scan(frames=3)
    header, lines = interleaved_echoes()
    guessed = run(header, lines)
    assert not guessed.images[0].reliable
    assert figures(guessed, "interleaved-echoes")[0] == pytest.approx(144 / 48)
    stated = run(header, lines, parameters={"accumulator.echoes": 3})
    assert [difference(image.data, truth(clean, frame=i)) < 1e-5 for i, image in enumerate(stated.images)] == [True] * 3


@pytest.mark.parametrize(
    ("spoil", "rule"),
    [
        (lambda lines: lines[:20], "short-of-centre"),
        (lambda lines: [*lines[:40], Interrupted()], "broke-off"),
        (lambda lines: [edit(x, sign * x.data, flags=0) for x in lines for sign in (1, 1j)], "repeats-disagree"),
        (lambda lines: [edit(x, position=(0, 0, 9 * (x.counter(LINE) % 2))) for x in lines], "mixed-positions"),
    ],
)
def test_data_that_would_make_a_plausible_wrong_image_mark_it(spoil, rule):
    clean = scan()
    result = run(clean.header, spoil(list(clean)))
    assert rule in result.rules
    assert not result.images[0].reliable
    assert result.images[0].meta["ImageComments"].startswith("UNRELIABLE")


def test_bad_readouts_are_named():
    clean = scan()
    first, *rest = clean
    with pytest.raises(InputError, match="line 0 of slice 0 holds NaN"):
        run(clean.header, [edit(first, first.data * np.nan), *rest])
    with pytest.raises(InputError, match="no imaging lines"):
        run(clean.header, [edit(first, add=[Flag.DUMMY])])
    with pytest.raises(InputError, match="2 and 4 coils"):
        run(clean.header, [edit(first, first.data[:2]), *rest])
    with pytest.raises(LimitError, match="over the limit of 100000"):
        run(clean.header, [edit(first, **{LINE: 500}), *rest], buffer_bytes=100_000)
    for stray in (3000, 60000):
        with pytest.raises(InputError, match=r"48 lines are numbered from .* matrix has 48"):
            run(clean.header, [edit(first, **{LINE: stray}), *rest])


@pytest.mark.parametrize(
    ("name", "coils", "lines", "samples", "buffer_shape", "extent", "image_shape"),
    [
        ("fastmri_aera_flair", 16, 198, 640, (264, 640), slice(33, 231), (260, 320)),
        ("gadgetron_skyra_26ch", 26, 192, 384, (192, 384), slice(0, 192), (192, 192)),
    ],
)
def test_clinical_headers(real_data, name, coils, lines, samples, buffer_shape, extent, image_shape):
    header = parse_header((real_data / "headers" / f"{name}.xml").read_bytes())
    readouts = [edit(line, np.tile(line.data, (coils, 1))) for line in scan((lines, samples), 1)]
    ((buffer, _),) = buffers(header, readouts)
    assert (buffer.data.shape, buffer.extent[1], buffer.warnings) == ((coils, 1, 1, *buffer_shape), extent, ())
    assert run(header, readouts).pixels.shape == image_shape


@pytest.mark.parametrize("more", [{}, {"slices": 3}, {"frames": 3}, {"partitions": 8}, {"acceleration": 2}], ids=str)
def test_a_clean_scan_lists_only_that_it_has_no_noise_lines(more):
    clean = scan(**more)
    assert run(clean.header, clean).rules == {"no-noise-scan"}
