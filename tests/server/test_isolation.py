"""One scan's trouble stays its own."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import psutil
import pytest

from aloha_mri.client import Client
from aloha_mri.errors import AlohaError, CancelledError, LimitError, WorkerError
from aloha_mri.server.scans import retention
from aloha_mri.server.scans.store import ScanRecord, Store
from aloha_mri.server.settings import Retention
from support.mrd_client import connect, talk, upload
from support.processes import cli, wait_for
from support.scans import header_with, saved, scan, space

SPARSE = scan(acceleration=2)


def test_a_failing_gadget_ends_its_scan_and_the_patient_stays_out_of_the_log(client, server):
    header = header_with(SPARSE.header, {"subjectInformation/patientName": "PATIENT^SECRET"})
    sent = client.stream(header, scan(slices=30), chain="fault", parameters={"fault.how": "raise"})
    with pytest.raises(AlohaError, match="the gadget 'fault' failed"):
        list(sent)
    assert server.closed(sent.id).readouts == 30 * 48
    public = server.log.read_bytes() + server.get("/metrics")[1] + server.get("/api/status")[1]
    assert sent.id.encode() in public
    assert b"SECRET" not in public


def test_a_scan_that_kills_workers_is_tried_a_few_times_then_set_aside(own_server, faults):
    server = own_server(ALOHA_MRI_LIMITS__ATTEMPTS="2", **faults)
    client = Client(server.zmq)
    sent = client.stream(SPARSE.header, SPARSE, chain="fault", parameters={"fault.how": "worker"})
    with pytest.raises(WorkerError, match="status 9, in each of 2 attempts"):
        list(sent)
    assert (server.closed(sent.id).outcome, server.closed(sent.id).readouts) == ("set-aside", 24)
    assert len(list(client.stream(SPARSE.header, SPARSE))) == 1


def test_a_scan_that_exhausts_the_memory_kills_only_workers(own_server):
    server = own_server(ALOHA_MRI_LIMITS__ATTEMPTS="2").ready()
    client, own, over = Client(server.zmq), psutil.Process(server.process.pid), threading.Event()
    assert len(list(client.stream(SPARSE.header, SPARSE))) == 1
    most = max(process.memory_info().rss for process in (own, *server.workers())) + (200 << 20)

    def as_the_kernel_does():
        while not over.wait(0.01):
            for process in (own, *server.workers()):
                with suppress(psutil.NoSuchProcess):
                    if process.memory_info().rss > most:
                        process.kill()

    vast = header_with(SPARSE.header, space("recon", x=12000, y=12000))
    with ThreadPoolExecutor(1) as killer, ExitStack() as stack:
        killer.submit(as_the_kernel_does)
        stack.callback(over.set)
        greedy, other = client.stream(vast, scan()), client.stream(SPARSE.header, SPARSE)
        with pytest.raises(WorkerError, match="status -9, in each of 2 attempts"):
            list(greedy)
        assert len(list(other)) == 1
    assert server.process.poll() is None


def test_cancelling_stops_a_solve_without_killing_its_worker(client, server):
    slow = scan((256, 256), 8, acceleration=4)
    (worker,) = server.ready().workers()
    sent = client.stream(slow.header, slow, chain="aloha-admm")
    wait_for(lambda: f'"scan":"{sent.id}"'.encode() in server.get("/api/status")[1])
    worker.suspend()  # as on a machine so slow that a step takes seconds
    try:
        cli("scans", "cancel", sent.id, "--state-dir", server.state)
        time.sleep(2)
    finally:
        worker.resume()
    with pytest.raises(CancelledError):
        list(sent)
    assert len(list(client.stream(SPARSE.header, SPARSE))) == 1
    assert server.workers() == [worker]


def test_leaving_a_replay_cancels_it(client, server, tmp_path):
    with client.replay(saved(tmp_path / "a.h5", SPARSE), chain="fault", parameters={"fault.how": "hang"}) as sent:
        pass
    assert server.closed(sent.id).outcome == "cancelled"


def test_limits_name_their_number(own_server):
    limits = {"MESSAGE_BYTES": "4000", "HEADER_BYTES": "3000", "OPEN_SCANS": "1", "BUFFER_BYTES": "500000"}
    server = own_server(**{f"ALOHA_MRI_LIMITS__{name}": value for name, value in limits.items()})
    client, wide = Client(server.zmq), scan((16, 200))
    cases = [
        (wide.header, wide, "limit of 4000"),
        (SPARSE.header.xml + " " * 3000, SPARSE, "limit of 3000"),
        (header_with(SPARSE.header, {"acquisitionSystemInformation/receiverChannels": 64}), SPARSE, "limit of 500000"),
    ]
    for header, lines, cause in cases:
        with pytest.raises(LimitError, match=cause):
            list(client.stream(header, lines))
        server.closed(server.newest().id)
    hold = threading.Event()
    with client.stream(SPARSE.header, iter(lambda: hold.wait(200), True)) as first:
        with pytest.raises(LimitError, match="limit of 1 open scans"):
            client.stream(SPARSE.header, SPARSE)
        assert "limit of 1 open scans" in talk(connect(server), upload(SPARSE)).errors
        first.cancel()
    hold.set()
    server.closed(first.id)
    assert len(list(client.stream(SPARSE.header, SPARSE))) == 1


def test_retention_goes_by_age_and_size_and_spares_what_nobody_has(tmp_path, caplog):
    store, now = Store(tmp_path), time.time()
    scans = {
        "a": (30, "done", True),
        "b": (3, "done", True),
        "c": (2, "done", True),
        "d": (30, "done", False),
        "e": (30, None, False),
        "f": (30, "failed", False),
    }
    with store.serving():
        for name, (days, outcome, delivered) in scans.items():
            record = ScanRecord(
                id=name * 16,
                transport="mrd",
                chain="fft",
                created=now - days * 86400,
                outcome=outcome,
                receiving=not outcome,
            )
            folder = store.create(record, SPARSE.header)
            if delivered:
                folder.mark("delivered")

    def left_by(**policy):
        retention.sweep(store, Retention(**policy), now)
        return "".join(sorted(folder.path.name[0] for folder in store.folders()))

    assert left_by() == "bcdef"
    assert left_by(bytes=4 * folder.size()) == "cdef"
    assert left_by(bytes=0) == "def"
    assert "undelivered scans hold" in caplog.text
    assert left_by(undelivered_days=20) == "e"
    assert caplog.text.count("removed UNDELIVERED") == 2
