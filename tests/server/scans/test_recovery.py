"""Kills, restarts and damage."""

import random
import resource
import shutil
import signal
import threading
from functools import cache
from pathlib import Path

import pytest

from aloha_mri.client import Client
from aloha_mri.errors import LimitError, StorageError, WorkerError
from aloha_mri.mrd import ScanFile
from support.chaos import VICTIMS, disturbed_run
from support.mrd_client import connect, talk, upload
from support.processes import cli, failure, wait_for
from support.scans import assert_same_images, edit, read_images, run, scan

SPARSE = scan(slices=6, acceleration=2)
RECORD_BYTES = 32 + 342 + 4 * 40 * 8  # one of its readouts in a journal


@cache
def undisturbed():
    return run(SPARSE.header, SPARSE).images


def quiet(server):
    return Client(server.zmq, on_notice=lambda notice: None)


def pausing(lines, after):
    """The lines, and the event that lets those beyond `after` follow."""
    go_on = threading.Event()

    def source():
        for index, line in enumerate(lines):
            if index == after:
                go_on.wait(200)
            yield line

    return source(), go_on


def test_a_kill_at_a_random_moment_changes_nothing(own_server):
    server, expected, moments = own_server(), undisturbed(), random.Random(1)
    for victim in VICTIMS * 2:
        images, scan_id, _ = disturbed_run(server.ready(), SPARSE, victim, moments.uniform(0, 0.4))
        assert_same_images(images, expected)
        assert server.closed(scan_id).readouts == 6 * 24


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_shutdown_in_mid_scan_is_clean_and_the_scan_goes_on_after_it(own_server, number):
    server = own_server(fresh=number == signal.SIGTERM, ALOHA_MRI_DRAIN_SECONDS="1").ready()
    workers, (source, go_on) = server.workers(), pausing(SPARSE, 60)
    sent = quiet(server).stream(SPARSE.header, source)
    images = iter(sent)
    first = next(images)
    server.process.send_signal(number)
    assert server.process.wait(60) == 0
    assert not any(worker.is_running() for worker in workers)
    with server.store.find(sent.id).input.open("ab") as journal:
        journal.write(b"half a reco")
    go_on.set()
    server.start()
    assert_same_images([first, *images], undisturbed())
    assert "torn tail of 11 bytes" in server.log.read_text()
    assert "Traceback" not in server.log.read_text()


def test_damage_in_the_middle_is_named_and_what_precedes_it_is_saved(own_server, tmp_path):
    server, lines = own_server(), list(SPARSE)
    with connect(server) as connection:
        connection.sendall(upload(SPARSE, "fft", lines=lines[:60])[:-2])
        wait_for(
            lambda: (
                server.store.folders()
                and server.store.folders()[0].input.stat().st_size > 60 * RECORD_BYTES + len(SPARSE.header.xml)
            )
        )
        server.kill()
    (folder,) = server.store.folders()
    raw = bytearray(folder.input.read_bytes())
    raw[len(raw) // 2] ^= 4
    folder.input.write_bytes(raw)
    server.start()
    assert "damaged in the record at byte" in server.closed(folder.path.name).cause
    assert folder.input.read_bytes() == raw
    assert "incomplete" in failure(
        "scans", "export", folder.path.name, "--state-dir", server.state, "-o", tmp_path / "raw.h5"
    )
    with ScanFile(tmp_path / "raw.h5") as file:
        assert 25 < len(file) < 31


def test_an_mrd_client_that_vanishes_leaves_images_that_can_be_fetched(server, tmp_path):
    known = len(server.store.folders())
    with connect(server) as connection:
        connection.sendall(upload(SPARSE))
        wait_for(
            lambda: (
                len(server.store.folders()) > known
                and server.store.find(server.newest().id).input.stat().st_size
                > 144 * RECORD_BYTES + len(SPARSE.header.xml)
            )
        )
    scan_id = server.closed(server.newest().id).id
    state = ("--state-dir", server.state)
    assert [row.split()[3:6] for row in cli("scans", *state).stdout.decode().splitlines() if scan_id in row] == [
        ["done", "no", "6"]
    ]
    cli("scans", "fetch", scan_id[:8], *state, "-o", tmp_path / "out.h5")
    assert_same_images(read_images(tmp_path / "out.h5"), undisturbed())
    assert server.store.find(scan_id).is_marked("delivered")
    cli("scans", *state, "remove", scan_id)
    assert server.store.find(scan_id) is None


def test_a_scan_with_a_wrong_chain_is_kept_for_export_and_a_rerun(server, tmp_path):
    reply = talk(connect(server), upload(SPARSE, "misspelt"))
    scan_id = server.closed(server.newest().id).id
    assert scan_id in reply.errors
    cli("scans", "rerun", scan_id, "--state-dir", server.state, "--chain", "fft", "-o", tmp_path / "out.h5")
    assert_same_images(read_images(tmp_path / "out.h5"), run(SPARSE.header, SPARSE, "fft").images)
    cli("scans", "export", scan_id, "--state-dir", server.state, "-o", tmp_path / "raw.h5")
    with ScanFile(tmp_path / "raw.h5") as file:
        assert [(a.head, a.data.tobytes()) for a in file] == [(b.head, b.data.tobytes()) for b in SPARSE]


def test_a_silent_client_is_ended_with_what_it_sent(own_server):
    server, (source, go_on) = own_server(ALOHA_MRI_LIMITS__IDLE_SECONDS="2"), pausing(scan(slices=2), 90)
    sent, images = quiet(server).stream(scan(slices=2).header, source), []
    assert server.closed(sent.id).images == 2
    go_on.set()
    with pytest.raises(LimitError, match="no data came for 2 s"):
        images.extend(sent)
    assert [image.reliable for image in images] == [True, False]
    assert sent.readouts_stored == 90


def test_a_scan_that_keeps_killing_the_server_is_set_aside(own_server, faults):
    server = own_server(ALOHA_MRI_LIMITS__RESTARTS="1", **faults)
    source, go_on = pausing(scan(), 0)
    sent = quiet(server).stream(scan().header, source, chain="fault", parameters={"fault.how": "server"})
    go_on.set()
    for _ in range(5):
        wait_for(lambda: server.process.poll() is not None or server.record(sent.id).outcome)
        if server.process.poll() is not None:
            server.start()
    with pytest.raises(WorkerError, match="set aside"):
        list(sent)
    assert server.closed(sent.id).readouts == 48


def test_a_full_disk_is_refused_before_the_acknowledgement(own_server):
    server = own_server(ALOHA_MRI_LIMITS__FREE_BYTES=str(1 << 60))
    with pytest.raises(StorageError, match="disk is full"):
        quiet(server).stream(scan().header, scan())
    assert "disk is full" in talk(connect(server), upload(scan())).errors
    assert server.get("/readyz") == (503, b"out of disk\n")
    assert server.store.folders() == []


def test_a_write_that_fails_in_mid_scan_is_never_acknowledged(own_server):
    server, (source, go_on) = own_server().ready(), pausing(SPARSE, 30)
    sent = quiet(server).stream(SPARSE.header, source, chain="fft")
    wait_for(lambda: sent.readouts_stored == 30)
    size = server.store.find(sent.id).input.stat().st_size + RECORD_BYTES // 2
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, size))
    go_on.set()
    with pytest.raises(StorageError, match="cannot write"):
        list(sent)
    assert sent.readouts_stored == len(list(server.store.find(sent.id).data())) - 1 == 30


def test_an_end_that_cannot_be_written_is_refused_and_leaves_the_scan_open(own_server):
    server, (source, go_on) = own_server().ready(), pausing([*scan(), None], 48)
    sent = quiet(server).stream(scan().header, filter(None, source), chain="fft")
    wait_for(lambda: sent.readouts_stored == 48)
    size = server.store.find(sent.id).input.stat().st_size
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, size))
    go_on.set()
    with pytest.raises(StorageError, match="cannot write"):
        list(sent)
    assert server.record(sent.id).state == "receiving"


def test_a_state_folder_of_format_1_still_opens(own_server, tmp_path):
    """It holds a finished scan, one with half its images and a torn tail, their noise, a config and a chain."""
    shutil.copytree(Path(__file__).parents[1] / "format-1", tmp_path / "state")
    server = own_server("--config", str(tmp_path / "state/config.toml"))
    assert len(server.store.folders()) == 2
    for folder in server.store.folders():
        assert server.closed(folder.path.name).outcome == "done"
        cli("scans", "fetch", folder.path.name, "--state-dir", server.state, "-o", tmp_path / "out.h5")
        assert_same_images(read_images(tmp_path / "out.h5"), read_images(tmp_path / "state/images.h5"))
    (image,) = talk(connect(server), upload(scan(), "old name")).images
    assert (image.meta["AlohaContent"], image.data.dtype) == ("phase", "uint16")


def test_a_scans_findings_are_stored_and_listed(server, client):
    clean = scan((16, 16), 2, slices=2)
    lines = [edit(line, line.data * 100 ** line.counter("slice")) for line in clean]
    sent = client.stream(clean.header, lines, chain="fft-integer")
    assert [image.rules for image in sent] == [["no-noise-scan"], ["no-noise-scan", "integers-clipped"]]
    assert server.closed(sent.id).findings == ["no-noise-scan", "integers-clipped"]
    listed = cli("scans", "--state-dir", server.state).stdout.decode()
    assert "findings: no-noise-scan, integers-clipped" in listed.partition(sent.id)[2]
