"""A volume is cropped as its lines are placed, and held once."""

import itertools
import tracemalloc

import numpy as np
import pytest

from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.simulate.masks import regular_lines
from aloha_mri.simulate.phantom import add_noise
from aloha_mri.simulate.scan import Simulation
from aloha_mri.solver.job import Report, Result
from aloha_mri.solver.threads import using_threads
from support.scans import LINE, difference, edit, noise_lines, run, scan

VOLUME = scan((24, 32), partitions=8, oversampling=2)
LINES = list(VOLUME)
WAYS = {
    "as announced": LINES,
    "an asymmetric echo": [edit(line, line.data[:, 6:], center_sample=10) for line in LINES],
    "averages": [edit(line, add_noise(line.data, 0.01, n), average=n, flags=0) for n in (0, 1) for line in LINES],
    "other line numbers": [edit(line, **{LINE: line.counter(LINE) + 40}) for line in LINES],
    "a short readout": [edit(LINES[0], LINES[0].data[:, 6:], center_sample=10), *LINES[1:]],
}


@pytest.mark.parametrize("way", WAYS)
def test_cropping_early_gives_the_same_kspace(way):
    lines, parameters = WAYS[way], {"image.output": "kspace"}
    lines = [*noise_lines(LINES[0], np.diag([1, 2, 1, 3])), *lines]
    steps = list(Library().chain("fft", parameters).steps)
    steps.insert([name for name, _ in steps].index("oversampling"), ("compress", {}))  # which has to see all of it
    late = run(VOLUME.header, lines, Chain.build("late", steps))

    early = run(VOLUME.header, lines, "fft", parameters)
    assert early.pixels.shape == (4, 8, 24, 16)
    assert difference(early.pixels, late.pixels) < 1e-5
    assert early.warnings == late.warnings


@pytest.mark.parametrize(("chain", "acceleration"), [("fft", 1), ("aloha", 2)])
def test_a_volume_is_held_once(chain, acceleration, monkeypatch):
    monkeypatch.setattr("aloha_mri.solver.planes._AHEAD_BYTES", 1 << 20)
    monkeypatch.setattr(
        "aloha_mri.solver.irls.problem.complete_irls", lambda job, _: Result(job.kspace, {}, unsolved(job))
    )
    monkeypatch.setattr("aloha_mri.solver.survey._MOST_LINES", 16)
    kspace = add_noise(np.zeros((1, 16, 1, 32, 32, 256), np.complex64), 1)
    kspace[..., 16, 16, 128] = 1e3
    volume = Simulation(np.repeat(kspace, 2, -1), regular_lines(32, acceleration, 8)[:, 0], oversampling=2)
    noise = noise_lines(next(iter(volume)), np.eye(16))
    tracemalloc.start()
    (image,) = run(volume.header, itertools.chain(noise, volume), chain).images
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert image.data.shape == (1, 32, 32, 256)
    assert peak < 1.9 * kspace.nbytes


def test_threads_change_no_bit_of_a_volume(monkeypatch):
    monkeypatch.setattr("aloha_mri.data.readouts._PART_BYTES", 1 << 16)
    monkeypatch.setattr("aloha_mri.solver.threads._LEAST_SHARE", 1)
    volume = scan((32, 64), 12, partitions=24, mask=regular_lines(32, 2, 16)[:, 0], oversampling=2)
    noise, images = list(noise_lines(next(iter(volume)), 0.005 * np.eye(12))), []
    for threads in (1, 3):
        with using_threads(threads):
            images.append(run(volume.header, [*noise, *volume]).pixels)
    assert np.array_equal(*images)
    full = scan((32, 64), 12, partitions=24, oversampling=2)
    assert difference(images[0], run(full.header, [*noise, *full], "fft").pixels) < 0.02


def unsolved(job):
    """The solver's own memory is a worker's."""
    return (Report("pyramid", 1, 0),) * len(job.kspace)
