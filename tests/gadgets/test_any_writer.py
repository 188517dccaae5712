"""Whoever wrote a scan, and wherever it was cut: the right image, a marked one, or a clear refusal."""

import pytest

from aloha_mri.fourier import nmse
from aloha_mri.mrd.messages import latest
from support.scans import run, scan
from support.writers import Writer

RIGHT = 0.005


def judged(writer, messages):
    """The run, and the counters of its unmarked images, each of which is right."""
    result = run(writer.header, messages)
    unmarked = [image for image in latest(result.images) if image.reliable]
    for image in unmarked:
        assert nmse(image.data.squeeze(), writer.truth(image)) < RIGHT, (writer, len(messages))
    assert all(image.warnings for image in result.images if not image.reliable)
    return result, [image.counters for image in unmarked]


@pytest.mark.parametrize("seed", [*range(40), 133, 297])
def test_no_wrong_image_is_unmarked_and_no_whole_scan_is_marked(seed):
    writer = Writer.drawn(seed)
    _, unmarked = judged(writer, writer.messages())
    if writer.kept == 1:
        assert len(unmarked) == (3 if writer.shape in ("slices", "frames") else 1)


@pytest.mark.parametrize(("order", "flags"), [("linear", True), ("interleaved", False)])
def test_a_multi_slice_scan_cut_at_every_readout(order, flags):
    writer = Writer("slices", order, flags=flags)
    lines = writer.whole_scan()
    for count in range(1, len(lines) + 1):
        result, unmarked = judged(writer, lines[:count])
        begun, unfinished = ({line.counter("slice") for line in part} for part in (lines[:count], lines[count:]))
        assert {image.counters["slice"] for image in result.images} == begun
        assert {counters["slice"] for counters in unmarked} >= begun - unfinished
        missing = [(each.value, each.threshold) for each in result.findings if each.rule == "missing-images"]
        assert missing == [(len(begun), 3)] * (len(begun) < 3)


def test_segmented_frames_cut_at_every_second_readout():
    writer = Writer("frames", "segmented")
    lines = writer.whole_scan()
    for count in range(2, len(lines), 2):
        for image in run(writer.header, lines[:count], "fft").images:
            assert not image.reliable or nmse(image.data.squeeze(), writer.truth(image)) < RIGHT, count


def test_a_volume_cut_at_every_readout():
    volume = scan((16, 12), 2, partitions=8)
    lines = list(volume)
    for count in range(1, len(lines) + 1):
        # The solver's verdict only adds marks, and zero filling is quick.
        (image,) = run(volume.header, lines[:count], "fft").images
        assert image.reliable == (count == len(lines))


@pytest.mark.parametrize("count", [20, 140, 200, 250])
def test_a_cut_volume_is_right_or_marked(count):
    writer = Writer("volume")
    assert len(judged(writer, writer.whole_scan()[:count])[0].images) == 1
