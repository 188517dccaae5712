"""A real server and the real client, when nothing goes wrong."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from aloha_mri.client import Client
from aloha_mri.errors import ConfigError, InputError
from aloha_mri.fourier import nmse
from support.mrd_client import connect, talk, upload
from support.processes import cli, wait_for
from support.scans import assert_same_images, picture, read_images, run, saved, scan, to_ismrmrd


def test_both_transports_and_recon_give_the_same_images(server, tmp_path):
    sparse = scan(slices=2, acceleration=2)
    path = saved(tmp_path / "scan.h5", sparse)
    cli("replay", path, "--server", server.zmq, "-o", tmp_path / "zmq.h5", fresh=True)
    cli("recon", path, "-o", tmp_path / "recon.h5", fresh=True)
    for images in (
        read_images(tmp_path / "zmq.h5"),
        read_images(tmp_path / "recon.h5"),
        talk(connect(server), upload(sparse)).images,
    ):
        assert_same_images(images, run(sparse.header, sparse).images)


def test_a_real_brain_from_a_quarter_of_its_lines(client, real_data):
    (image,) = client.replay(real_data / "scans/brain-8ch-lines-r4.h5")
    assert nmse(image.data, picture(np.load(real_data / "cases/brain-8ch-lines-r4.npz")["kspace"])) <= 0.020
    assert image.reliable


def test_eight_clients_at_once_each_get_their_own_images(client):
    scans = [scan((32 + 2 * n, 24), slices=2, acceleration=2) for n in range(8)]
    with ThreadPoolExecutor(8) as threads:
        results = list(threads.map(lambda each: list(client.stream(each.header, each)), scans))
    for each, images in zip(scans, results, strict=True):
        assert_same_images(images, run(each.header, each).images)


def test_the_first_image_arrives_before_the_last_readout_leaves(client, server):
    sparse, first_image = scan(slices=8, acceleration=2), threading.Event()

    def scanner():
        *early, last = map(to_ismrmrd, sparse)
        yield from early
        assert first_image.wait(120)
        yield last

    sent = client.stream(sparse.header.xml, scanner())
    slices = [(image.counters["slice"], first_image.set())[0] for image in sent]
    assert slices == list(range(8))
    assert sent.readouts_stored == 8 * 24
    wait_for(lambda: server.store.find(sent.id).is_marked("delivered"))


def test_a_client_sets_exposed_parameters_and_learns_of_bad_ones_at_once(client):
    (image,) = client.stream(scan().header, scan(), chain="fft", parameters={"image.output": "phase"})
    assert image.meta["AlohaContent"] == "phase"
    with pytest.raises(ConfigError, match=r"does not expose 'sink\.folder'"):
        client.stream(scan().header, scan(), parameters={"sink.folder": "x"})
    with pytest.raises(InputError, match="not well-formed"):
        client.stream("<ismrmrdHeader", scan())


def test_warnings_reach_a_python_caller_by_default(server):
    with pytest.warns(UserWarning) as told:
        (image,) = Client(server.zmq).stream(scan().header, scan(acceleration=2), chain="fft")
    assert "zero-filled" in image.rules
    assert any(image.warnings[0] in str(each.message) for each in told)


def test_a_source_that_fails_still_gets_its_images_marked(client):
    def scanner():
        yield from list(scan(slices=2))[:80]
        raise OSError("cable")

    images = []
    with pytest.raises(OSError, match="cable"):
        images.extend(client.stream(scan(slices=2).header, scanner()))
    assert [image.reliable for image in images] == [True, False]
