"""A buffer's whole path is one job, and side by side the jobs give what they give in order."""

import threading

import numpy as np
import pytest

from aloha_mri.data.spool import Spool
from aloha_mri.errors import AlohaError, InputError
from aloha_mri.gadgets import Gadget, Kind, ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Image
from aloha_mri.simulate.epi import EpiSimulation
from aloha_mri.simulate.noncartesian import NonCartesianSimulation
from aloha_mri.simulate.phantom import add_noise
from support.processes import wait_for
from support.scans import LINE, assert_same_images, edit, noise_lines, run, scan
from support.workers import ThreadWorkers

SLICES = scan(slices=4, acceleration=2)


def test_a_buffer_is_one_small_job_and_this_thread_loads_no_samples(monkeypatch):
    lines = [*noise_lines(next(iter(SLICES)), np.eye(4)), *SLICES]
    readers, read = set(), Spool.read
    monkeypatch.setattr(Spool, "read", lambda *given: readers.add(threading.current_thread().name) or read(*given))
    with ThreadWorkers(2) as workers:
        assert len(run(SLICES.header, lines, workers=workers).images) == 4
    assert len(workers.sent) == 1 + 4  # the noise, and the slices
    assert max(map(len, workers.sent)) < sum(line.data.nbytes for line in SLICES) / 4 / 2
    assert all(name.startswith("ThreadPool") for name in readers)


class Passing(Gadget):
    takes = (Kind.KSPACE,)

    def run(self, messages, scan):
        return messages


def test_a_plug_in_parts_it_into_two():
    plain = Library().chain("aloha")
    at = [name for name, _ in plain.steps].index("aloha")
    steps, gadgets = (*plain.steps[:at], ("own", {}), *plain.steps[at:]), [*plain.gadgets]
    gadgets.insert(at, Passing())
    with ThreadWorkers(2) as workers:
        images = run(SLICES.header, SLICES, Chain("own", steps, gadgets, plain.gives), workers=workers).images
    assert len(workers.sent) == 2 * 4
    assert_same_images(images, run(SLICES.header, SLICES).images)


@pytest.mark.parametrize(
    ("made", "parameters"),
    [
        (scan(slices=2, frames=3, acceleration=2), {"image.output": "complex", "compress.coils": 3}),
        (EpiSimulation(shape=(24, 24), coils=4, repetitions=5), {}),
        (NonCartesianSimulation(shape=(24, 24), coils=2, slices=3), {"aloha.effort": "fast"}),
        (scan((24, 24), 2, acceleration=2), {"image.output": "noise", "image.replicas": 4}),
    ],
    ids=["coil basis and weights", "EPI's phase", "a trajectory's unit", "replicas"],
)
def test_workers_give_the_images_of_one_process(made, parameters):
    alone = run(made.header, made, parameters=parameters)
    with ThreadWorkers(3) as workers:
        together = run(made.header, made, parameters=parameters, workers=workers)
    assert together.notices == alone.notices
    for ours, theirs in zip(together.images, alone.images, strict=True):
        assert np.array_equal(ours.data, theirs.data) and ours.meta == theirs.meta


def test_a_job_that_began_with_an_outdated_calibration_runs_again():
    """The second slice has no echo, so only the first can tell it where the centre of k-space is."""
    two = scan(slices=2)
    lines = [edit(line, **{LINE: line.counter(LINE) + 100}) for line in two if line.counter(LINE) >= 12]
    lines = [edit(x, add_noise(0 * x.data, 1, n)) if x.counter("slice") else x for n, x in enumerate(lines)]
    both_began = threading.Barrier(2)
    with ThreadWorkers(2, lambda job: len(workers.sent) > 2 or both_began.wait(60)) as workers:
        together = run(two.header, lines, "fft", workers=workers)
    assert len(workers.sent) == 3
    assert_same_images(together.images, run(two.header, lines, "fft").images)
    assert len({finding.value for finding in together.findings if finding.rule == "centre-from-data"}) == 1


def test_reading_ahead_is_bounded_and_stops_with_its_consumer():
    one, made, closed = scan((8, 8), 1), [], threading.Event()

    def endless():
        try:
            while True:
                made.append(len(made))
                yield from (edit(line, slice=made[-1], scan_counter=0) for line in one)
        finally:
            closed.set()

    with ThreadWorkers(1, before=lambda work: wait_for(lambda: len(made) >= 3)) as workers:
        results = Library().chain("fft").run(endless(), ScanContext(one.header, workers=workers))
        next(result for result in results if isinstance(result, Image))
        results.close()
        assert closed.wait(30)
    assert len(made) <= 5


def test_the_images_before_a_failure_still_come():
    def failing():
        yield from SLICES
        raise InputError("the file ends here")

    images = []
    with ThreadWorkers(2) as workers, pytest.raises(InputError, match="ends here"):
        run(SLICES.header, failing(), workers=workers, publish=images.append)
    assert len(images) == 4


def test_a_gadget_that_fails_is_named_with_its_place_and_not_its_text(monkeypatch):
    monkeypatch.setattr("aloha_mri.gadgets.oversampling.crop_readout", lambda _: {}["PATIENT"])
    with pytest.raises(AlohaError, match=r"'oversampling' failed \(KeyError at .*oversampling.py:\d+") as failure:
        run(SLICES.header, SLICES)
    assert "PATIENT" not in str(failure.value)
