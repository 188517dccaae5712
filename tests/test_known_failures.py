"""What users of other reconstruction servers have reported, each on an input of our own."""

import itertools
import re
import threading
import tracemalloc

import h5py
import numpy as np
import psutil
import pydicom
import pytest
from rules import noise
from rules.sorting import SCANS, figures

from aloha_mri.errors import AlohaError, CancelledError, ConfigError, LimitError
from aloha_mri.gadgets import ScanContext
from aloha_mri.gadgets.engine.chain import Chain
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Flag, Image, ScanFile
from aloha_mri.output import write_images
from aloha_mri.simulate.masks import regular_lines
from support.mrd_client import connect, talk, upload
from support.processes import cli, failure, wait_for
from support.scans import LINE, PARTITION, difference, edit, header_with, limit, run, saved, scan, space, truth

CLEAN = scan()


def test_a_home_made_file_that_cannot_be_buffered_fails_with_its_cause(server, tmp_path):
    path = saved(tmp_path / "a.h5", CLEAN, header_with(CLEAN.header, {"encoding": None}))
    assert "the header describes 0" in failure("replay", path, "--server", server.zmq, "-o", tmp_path / "b.h5")


def test_complex_images_for_dicom_are_refused_before_data_flow(tmp_path):
    steps = [("accumulator", {}), ("image", {"output": "complex"}), ("pacs", {"host": "127.0.0.1"}), ("sink", {})]
    with pytest.raises(ConfigError, match="pacs takes real images but would get complex images"):
        Chain.build("test", steps)
    assert "complex" in failure(
        "recon", tmp_path / "unread.h5", "--set", "image.output=complex", "-o", tmp_path / "a.dcm"
    )


def test_a_refused_upload_is_read_to_its_end_so_that_the_client_does_not_abort(server):
    reply = talk(connect(server), upload(CLEAN, lines=[]).replace(b"</encoding>", b"</encodinX>") + bytes(30 << 20))
    assert "not well-formed" in reply.errors
    assert reply.uploaded


def test_a_crashing_gadget_ends_the_scan_and_frees_its_files(client, server):
    sent = client.stream(CLEAN.header, CLEAN, chain="fault", parameters={"fault.how": "raise"})
    with pytest.raises(AlohaError, match="'fault' failed"):
        list(sent)
    wait_for(lambda: not any(sent.id in file.path for file in psutil.Process(server.process.pid).open_files()))


def test_a_hanging_gadget_shows_as_running_and_can_be_cancelled(client, server):
    sent = client.stream(CLEAN.header, CLEAN, chain="fault", parameters={"fault.how": "hang"})
    wait_for(lambda: b'"state":"reconstructing"' in server.get("/api/status")[1])
    cli("scans", "cancel", sent.id, "--server", server.zmq, ALOHA_MRI_TOKEN=sent.token)
    with pytest.raises(CancelledError):
        list(sent)


def test_a_missing_noise_dependency_is_a_warning():
    result = run(*noise.SCANS["missing-noise-scan"]())
    assert "missing-noise-scan" in result.rules
    assert difference(result.pixels, truth(CLEAN)) < 1e-5


def test_a_scan_too_large_for_the_memory_is_refused_from_its_header_with_numbers():
    header = header_with(CLEAN.header, space("encoded", x=2048, y=1024, z=512))
    with pytest.raises(
        LimitError, match="4 x 512 x 1024 x 2048 needs 34359738368 bytes, over the limit of 17179869184"
    ):
        run(header, iter(lambda: pytest.fail("it waited for data"), None))


def test_buffering_a_long_scan_with_no_flags_takes_little_memory():
    one = scan((16, 512), 16)
    lines = (edit(line, flags=0, slice=index) for index, line in itertools.product(range(64), list(one)))
    tracemalloc.start()
    images = sum(isinstance(result, Image) for result in Library().chain("fft").run(lines, ScanContext(one.header)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert images == 64
    assert peak < 64 * one.kspace.nbytes / 2


def test_a_reversed_asymmetric_echo_matches_its_neighbours():
    forward = [
        edit(line, np.pad(line.data[:, 12:], ((0, 0), (2, 0))), center_sample=10, discard_pre=2) for line in CLEAN
    ]
    backward = [
        edit(x, x.data[:, ::-1], add=[Flag.REVERSE], center_sample=19, discard_pre=0, discard_post=2, contrast=1)
        for x in forward
    ]
    first, second = run(CLEAN.header, forward + backward, parameters={"image.output": "coils"}).images
    assert difference(second.data, first.data) < 1e-6


def test_tiny_values_do_not_become_black_integers_and_zeros_are_reported():
    sparse = scan(acceleration=2)
    tiny, usual, zero = (
        run(sparse.header, [edit(x, x.data * scale) for x in sparse], "aloha-integer") for scale in (1e-9, 1, 0)
    )
    assert abs(tiny.pixels.astype(int) - usual.pixels).max() <= 2 < usual.pixels.mean()
    assert "black-image" in zero.rules


def test_sampling_that_the_method_cannot_unfold_is_explained():
    hopeless = scan(mask=regular_lines(48, 4, 0)[:, 0])
    result = run(hopeless.header, hopeless)
    assert "no-calibration" in result.rules
    assert not result.images[0].reliable


def test_a_wrong_centre_in_a_partial_fourier_volume_is_found_or_overridden():
    volume = scan((24, 16), partitions=32, mask=(np.arange(32) >= 8)[:, None])
    lines = [edit(line, **{PARTITION: line.counter(PARTITION) - 8}) for line in volume]
    wrong = header_with(volume.header, limit(PARTITION, maximum=23, center=23))
    found, stated = (run(wrong, lines, parameters=choice) for choice in (None, {"accumulator.centre_partition": 8}))
    assert figures(found, "centre-from-data") == (8, 23)
    for result in (found, stated):
        assert difference(result.pixels, run(volume.header, volume).pixels) < 1e-4


def test_a_flat_scan_that_claims_two_partitions_gives_one_image():
    result = run(*SCANS["one-partition"]())
    assert result.pixels.shape == (48, 40)
    assert "one-partition" in result.rules


def test_interleaved_slices_with_no_flags_stay_apart():
    both = scan(slices=2)
    images = run(both.header, sorted((edit(x, flags=0) for x in both), key=lambda x: x.counter(LINE))).images
    assert [difference(image.data, truth(both, index)) < 1e-5 for index, image in enumerate(images)] == [True, True]


def test_a_sagittal_slice_keeps_its_orientation_in_dicom(tmp_path):
    lines = [edit(x, read_dir=(0, 0, -1), phase_dir=(0, 1, 0), slice_dir=(1, 0, 0), position=(7, 8, 9)) for x in CLEAN]
    write_images(tmp_path / "a.dcm", run(CLEAN.header, lines).images, CLEAN.header)
    dataset = pydicom.dcmread(tmp_path / "a.dcm")
    assert (dataset.ImageOrientationPatient, dataset.ImagePositionPatient) == ([0, 0, -1, 0, 1, 0], [7, -16, 29])


def test_files_are_read_in_blocks(tmp_path, monkeypatch):
    reads, real = [], h5py.Dataset.__getitem__
    with ScanFile(saved(tmp_path / "a.h5", scan(slices=8))) as file:
        monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *arguments: reads.append(1) or real(*arguments))
        assert (len(list(file)), len(reads)) == (384, 3)


def test_two_programs_share_a_read_only_file(tmp_path):
    path = saved(tmp_path / "a.h5", CLEAN)
    path.chmod(0o444)
    before = path.stat().st_mtime_ns
    with h5py.File(path, "r"):
        cli("recon", path, "-o", tmp_path / "b.png")
    assert path.stat().st_mtime_ns == before


def test_a_header_needs_only_the_fields_that_are_used():
    unused = ("experimentalConditions", "measurementInformation", "sequenceParameters", "acquisitionSystemInformation")
    header = header_with(CLEAN.header, dict.fromkeys((*unused, "encoding/encodingLimits", "encoding/trajectory")))
    assert difference(run(header, CLEAN).pixels, truth(CLEAN)) < 1e-5


def test_asking_for_cuda_without_a_gpu_never_falls_back(tmp_path):
    flags = "--device=cuda", "--zmq=off", "--mrd=off", "--http=off", f"--state-dir={tmp_path}"
    assert re.search("CuPy|GPU", cli("serve", *flags, status=1, CUDA_VISIBLE_DEVICES="").stderr.splitlines()[-1])


def test_one_slow_readout_is_sent_without_waiting_for_a_full_batch(client):
    go_on = threading.Event()
    first, *rest = CLEAN
    sent = client.stream(CLEAN.header, itertools.chain([first], (line for line in rest if go_on.wait(200))))
    wait_for(lambda: sent.readouts_stored == 1)
    go_on.set()
    assert len(list(sent)) == 1
