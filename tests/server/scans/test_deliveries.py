"""A PACS and a folder as followers of the output journal."""

import json
import random
import shutil
import threading
import time
from contextlib import closing
from pathlib import Path

import pydicom
import pytest

from aloha_mri.client import Client
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.server.scans import retention
from aloha_mri.server.scans.delivery import WHOLE, Delivery
from aloha_mri.server.scans.destinations import destination
from aloha_mri.server.scans.positions import is_delivered, pending_deliveries
from aloha_mri.server.scans.resend import present_destinations, resend_now
from aloha_mri.server.scans.store import Store
from aloha_mri.server.settings import Retention
from support.chaos import Site, disturbed_run
from support.dicom import Archive, interleaved
from support.processes import ForkedServer, cli, wait_for
from support.scans import scan

FIXTURES = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A server whose chains `early`, `late` and `slow` each have a PACS, and whose `blocked` has no usable folder."""
    path, archives = tmp_path_factory.mktemp("site"), {name: Archive() for name in ("early", "late", "slow")}
    (path / "chains").mkdir()
    for name, archive in archives.items():
        (path / f"chains/{name}.toml").write_text(archive.chain())
    (path / "file").touch()
    (path / "chains/blocked.toml").write_text(f'extends = "fft"\n[set]\nsink.folder = "{path}/file/images"\n')
    with ForkedServer(path, f"--chain-dir={path}/chains") as server:
        yield server, archives
    for archive in archives.values():
        archive.close()
    assert "Traceback" not in server.log.read_text()


def send(server, header, lines, chain):
    sent = Client(server.zmq, on_notice=lambda notice: None).stream(header, lines, chain=chain)
    assert list(sent)
    return server.closed(sent.id).id


def delivered(server, scan_id):
    return is_delivered(server.store.find(scan_id), server.record(scan_id))


def test_a_pacs_that_is_back_only_after_a_kill_gets_every_image_once(site, tmp_path):
    server, pacs = site[0], site[1]["late"]
    scan_id, state = send(server, *interleaved(), "late"), ("--state-dir", server.state)
    wait_for(lambda: pending_deliveries(server.store.find(scan_id), server.record(scan_id))[0].error)
    wait_for(lambda: server.store.find(scan_id).is_marked("delivered"))
    listed = cli("scans", *state, fresh=True).stdout.decode()
    assert " no " in listed and "simulated" in listed and "owed: 15 images; the PACS ARCHIVE" in listed
    assert b"aloha_owed_images 15.0" in server.get("/metrics")[1]
    assert json.loads(server.get("/api/status")[1])["scans"][0]["owed"][0]["images"] == 15
    retention.sweep(server.store, Retention(), time.time() + 1e9)
    assert server.store.find(scan_id)

    server.kill()
    server.start()
    pacs.start()
    wait_for(lambda: delivered(server, scan_id))
    assert (len(pacs.uids), len(set(pacs.uids)), pacs.associations) == (15, 15, 1)
    wait_for(lambda: b"aloha_owed_images 0.0" in server.get("/metrics")[1])

    cli("scans", "fetch", scan_id, *state, "-o", tmp_path / "fetched")
    fetched = [pydicom.dcmread(path) for path in (tmp_path / "fetched").iterdir()]
    assert {(each.SOPInstanceUID, each.InstanceNumber, each.PixelData) for each in fetched} == {
        (each.SOPInstanceUID, each.InstanceNumber, each.PixelData) for each in pacs.stored
    }

    cli("scans", "resend", scan_id, *state)
    wait_for(lambda: len(pacs.uids) == 30)
    assert pacs.uids[15:] == pacs.uids[:15]

    cli("scans", "rerun", scan_id, *state, "--set", "image.output=phase", "-o", tmp_path / "again.h5")
    first, again = pacs.stored[0], pacs.stored[-1]
    assert (len(pacs.stored), again.ImageType[2], again.StudyInstanceUID) == (45, "P", first.StudyInstanceUID)
    assert again.SeriesInstanceUID != first.SeriesInstanceUID


def test_images_reach_the_pacs_while_the_scan_goes_on(site):
    server, pacs, (header, lines) = site[0], site[1]["early"].start(), interleaved()

    def scanner():
        yield from lines[: 2 * 5 * 24]
        wait_for(lambda: len(pacs.stored) == 10)
        yield from lines[2 * 5 * 24 :]

    scan_id = send(server, header, scanner(), "early")
    wait_for(lambda: delivered(server, scan_id))
    assert sorted(each.InstanceNumber for each in pacs.stored) == list(range(1, 16))


def test_a_pacs_that_stalls_delays_nobody_and_a_volume_goes_on_at_its_plane(site):
    server, pacs, go_on = site[0], site[1]["slow"], threading.Event()
    answers = iter([0, 0, 0xA700])
    pacs.fault = lambda: go_on.wait(200) and next(answers, 0)
    pacs.start()
    volume = scan((16, 12), 2, frames=3, partitions=4)
    scan_id = send(server, volume.header, volume, "slow")
    assert not pacs.stored and not delivered(server, scan_id)
    go_on.set()
    wait_for(lambda: delivered(server, scan_id))
    assert [each.InstanceNumber for each in pacs.stored] == list(range(1, 13))


def test_an_unwritable_folder_is_logged_at_start_and_filled_once_it_can_be(site):
    server, blocker = site[0], site[0].state.parent / "file"
    assert f"chain 'blocked' cannot write to the folder {blocker}/images" in server.log.read_text()
    kept, removed = (send(server, scan().header, scan(), "blocked") for _ in range(2))
    wait_for(lambda: pending_deliveries(server.store.find(kept), server.record(kept))[0].error)
    assert "never got 1 of its images" in cli("scans", "remove", removed, "--state-dir", server.state).stderr
    blocker.unlink()
    wait_for(lambda: delivered(server, kept) and b"aloha_owed_images 0.0" in server.get("/metrics")[1])
    assert [path.parent.name for path in blocker.glob("images/*/*.h5")] == [kept]
    assert server.store.find(removed) is None


def test_kills_with_a_pacs_and_a_folder_that_fail_at_random(own_server, tmp_path):
    sparse, moments = scan((32, 24), slices=3, frames=3), random.Random(2)
    with closing(Site(tmp_path, seed=3)) as site:
        server = own_server(f"--chain-dir={site.chains}")
        for victim in ("server", "link"):
            images, scan_id, _ = disturbed_run(server, sparse, victim, moments.uniform(0.5, 0.8), chain="site")
            assert len(images) == 9
            site.check(server, scan_id, images, kills=victim == "server")


@pytest.fixture
def half_delivered(tmp_path):
    """Four images, of which a PACS has had two."""
    shutil.copytree(FIXTURES / "deliveries-1", tmp_path / "state")
    (folder,) = Store(tmp_path / "state").folders()
    with closing(Archive().start()) as pacs:
        yield folder, folder.read_record(), pacs


def test_a_position_of_format_1_goes_on_where_it_was(half_delivered):
    folder, record, pacs = half_delivered
    assert [pending.images for pending in pending_deliveries(folder, record)] == [2]
    with closing(destination(("pacs", pacs.address))) as target:
        Delivery(folder, record, 0, target, lambda: WHOLE).advance()
    assert [each.InstanceNumber for each in pacs.stored] == [3, 4]
    assert is_delivered(folder, record)


def test_a_damaged_position_owes_everything(half_delivered):
    folder, record, _ = half_delivered
    (folder.path / "delivery-0.json").write_text("{")
    assert [pending.images for pending in pending_deliveries(folder, record)] == [4]


def test_resend_takes_a_corrected_address_and_needs_no_server(half_delivered, tmp_path):
    folder, record, pacs = half_delivered
    (tmp_path / "site.toml").write_text(pacs.chain())
    resend_now(folder, record, present_destinations(record, Library(tmp_path)))
    assert [each.InstanceNumber for each in pacs.stored] == [1, 2, 3, 4]
    assert is_delivered(folder, folder.read_record())


@pytest.mark.parametrize(("named", "expected"), [("images", "server/images/*/*.dcm"), ("other", "other/*/*.h5")])
def test_resend_from_another_directory_fills_the_scans_own_folder(
    half_delivered, tmp_path, monkeypatch, named, expected
):
    folder, record, _ = half_delivered
    record.deliveries = [("sink", {"folder": str(tmp_path / "server/images"), "format": "dcm"})]
    (folder.path / "delivery-0.json").unlink()
    (tmp_path / "site.toml").write_text(f'extends = "fft"\n[set]\nsink.folder = "{named}"\n')
    monkeypatch.chdir(tmp_path)
    resend_now(folder, record, present_destinations(record, Library(tmp_path)))
    assert len(list(tmp_path.glob(expected))) == 4


def test_a_scan_that_was_closed_before_positions_were_kept_owes_nothing_until_it_is_resent(tmp_path):
    shutil.copytree(FIXTURES / "format-1", tmp_path / "state")
    folder = next(folder for folder in Store(tmp_path / "state").folders() if folder.read_record().closed)
    record = folder.read_record()
    record.steps[-1] = ("sink", {"folder": str(tmp_path / "images")})
    assert pending_deliveries(folder, record) == []
    resend_now(folder, record, present_destinations(record, Library()))
    assert len(list(tmp_path.glob("images/*/*.h5"))) == record.images > 0
