"""Scans off the grid through the gadgets after the accumulator."""

from dataclasses import replace

import numpy as np
import pytest

from aloha_mri.gadgets import Gadget, Kind, KSpace
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import ScanFile
from aloha_mri.mrd.header import parse_header
from support.off_grid import error, gridded, simulated, stored
from support.scans import LINE, PARTITION, difference, edit, noise_lines, run

SPARSE, SPOKES = simulated(acceleration=4)


def errors(made, lines, **parameters):
    """Of ALOHA's images, each over gridding's."""
    solved, plain = run(made.header, lines, parameters=parameters).images, gridded(made.header, lines).images
    assert all(image.reliable for image in solved) and not any(image.reliable for image in plain)
    truths = [made.truth(frame=frame) for frame in range(made.frames)]
    return [error(ours, truth) / error(other, truth) for ours, other, truth in zip(solved, plain, truths, strict=True)]


@pytest.mark.parametrize(
    "more",
    [
        {"acceleration": 4},
        {"kind": "spiral", "acceleration": 2},
        {"acceleration": 4, "frames": 2, "partitions": 2},
    ],
)
def test_aloha_beats_gridding(more):
    assert max(errors(*simulated(**more))) < 0.5


@pytest.mark.parametrize("partitions", [1, 4])
def test_spokes_that_are_called_cartesian_are_marked_with_the_remedy(partitions):
    made, lines = simulated(partitions=partitions)
    header = parse_header(made.header.xml.replace(">radial<", ">cartesian<").replace(">goldenangle<", ">cartesian<"))
    result = run(header, [stored(line) for line in lines], "fft")
    assert "spokes-as-lines" in result.rules and not result.images[0].reliable
    assert run(header, [stored(line) for line in lines], "fft", {"accumulator.angles": "golden"}).images[0].reliable


def test_a_few_spokes_under_another_scans_trajectory_are_marked():
    others = simulated(acceleration=4, golden=False)[1]
    result = run(SPARSE.header, [stored(line, other.trajectory) for line, other in zip(SPOKES, others, strict=True)])
    assert "object-too-large" in result.rules and not result.images[0].reliable


def test_a_stack_whose_partitions_are_turned_against_each_other():
    made, lines = simulated(partitions=4)
    chosen = [line for line in lines if line.counter(LINE) // 13 == line.counter(PARTITION)]
    assert max(errors(made, chosen)) < 0.5


@pytest.mark.parametrize("missing", [(0, 1, 2, 3, 4), (1, 3, 13)], ids=["partial Fourier", "skipped"])
def test_the_partitions_that_a_stack_lacks_are_filled(missing):
    made, lines = simulated(shape=(16, 16), coils=2, partitions=16, acceleration=3)
    lines = [line for line in lines if line.counter(PARTITION) not in missing]
    image, kspace = run(made.header, lines, parameters={"image.output": "magnitude,kspace"}).images
    assert error(image, made.truth()) < 0.7 * error(gridded(made.header, lines).images[0], made.truth())
    assert kspace.data[:, missing[-1]].any()
    assert ("skipped-partitions" in image.meta.get("AlohaFindings", ())) == (0 not in missing)


def test_whitening_and_compression_reach_the_samples():
    mixing = np.array([[3, 0, 0], [1, 0.5, 0], [1j, 1, 2]])
    coloured = [*noise_lines(stored(SPOKES[0]), mixing, 64), *(edit(line, mixing @ line.data) for line in SPOKES)]
    parameters = {"compress.coils": 2, "aloha.noise": 0.003}
    (white,), (plain,) = (run(SPARSE.header, lines, parameters=parameters).images for lines in (coloured, SPOKES))
    assert (white.meta["AlohaWhitened"], white.meta["AlohaSolver"]) == ("true", "irls")
    assert difference(white.data / white.data.mean(), plain.data / plain.data.mean()) < 0.05


class Doubling(Gadget):
    takes = (Kind.KSPACE,)

    mixes: bool = False

    def run(self, messages, scan):
        for message in messages:
            if isinstance(message, KSpace):
                message = message.mixed(2 * np.eye(3)) if self.mixes else replace(message, data=2 * message.data)
            yield message


def with_gadget(gadget):
    chain = Library().chain("aloha")
    steps, gadgets = list(chain.steps), list(chain.gadgets)
    return Chain("own", [*steps[:3], ("own", {}), *steps[3:]], [*gadgets[:3], gadget, *gadgets[3:]], chain.gives)


def test_what_a_plug_in_does_to_the_data_is_never_ignored():
    changed = run(SPARSE.header, SPOKES, with_gadget(Doubling()))
    assert difference(changed.pixels, 2 * gridded(SPARSE.header, SPOKES).pixels) < 1e-5
    assert "unsolvable-trajectory-has-gaps" in changed.rules and not changed.images[0].reliable
    assert "a gadget changed" in changed.warnings
    mixed = run(SPARSE.header, SPOKES, with_gadget(Doubling(mixes=True)))
    assert difference(mixed.pixels, 2 * run(SPARSE.header, SPOKES).pixels) < 1e-4


@pytest.mark.parametrize("acceleration", [1, 4])
def test_admm_says_that_it_only_grids(acceleration):
    made, lines = simulated(acceleration=acceleration)
    result = run(made.header, lines, "aloha-admm")
    rule = "unsolvable-trajectory" if acceleration == 1 else "unsolvable-trajectory-has-gaps"
    assert rule in result.rules and "irls" in result.warnings
    assert result.images[0].reliable == (acceleration == 1)


def test_the_measured_delays_of_a_real_scan(real_data):
    with ScanFile(real_data / "offgrid" / "radial-phantom-16ch.h5") as file:
        (image,) = gridded(file.header, file).images
    assert np.array(image.meta["AlohaGradientDelays"][:2], float) == pytest.approx((0.61, 0.65), abs=0.1)
