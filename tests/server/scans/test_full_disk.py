"""The disk's free space is made up here; everything else is the server's own."""

import errno
from contextlib import closing
from pathlib import Path

import pytest

from aloha_mri.errors import StorageError
from aloha_mri.gadgets import Gadget, Kind
from aloha_mri.gadgets.engine import chain
from aloha_mri.gadgets.engine.catalogue import BUILT_IN
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.server.metrics import Metrics
from aloha_mri.server.scans.registry import Registry
from aloha_mri.server.scans.services import Services
from aloha_mri.server.scans.state import State
from aloha_mri.server.scans.store import Store
from aloha_mri.server.settings import Settings
from aloha_mri.server.web.status import why_not_ready
from aloha_mri.server.workers.choice import make_pool
from aloha_mri.wire import mrd
from support.processes import wait_for
from support.scans import scan

LARGE = scan((128, 256), 8)  # 2 MB
MESSAGE = [part for line in LARGE for part in mrd.encode(line)]


@pytest.fixture
def disk(tmp_path, monkeypatch):
    """A registry, one open scan, and a list whose item is the space above the reserve."""
    settings, store, room = Settings(workers=1), Store(tmp_path), [1 << 40]
    monkeypatch.setattr(Store, "free_bytes", lambda self: settings.limits.free_bytes + room[0])
    with store.serving(), closing(make_pool(settings)) as pool:
        pool.start(warm=False)
        registry = Registry(Services(store, pool, settings.limits, Metrics()), Library())
        yield registry, registry.open(LARGE.header, Library().chain("fft"), "zmq"), room
        registry.suspend()


def test_a_refused_scan_ends_and_the_server_is_not_ready_until_it_would_fit(disk):
    registry, session, room = disk
    room[0] = 3 << 20
    with pytest.raises(StorageError, match="disk is full"):
        session.receive(MESSAGE * 2, [0] * 256)
    wait_for(lambda: session.folder.read_record().closed)
    assert why_not_ready(registry) == "out of disk"
    room[0] = 5 << 20
    assert why_not_ready(registry) != "out of disk"


class Passing(Gadget):
    takes = (Kind.READOUTS,)

    def run(self, messages, scan):
        return messages


@pytest.mark.parametrize(("plug_in", "code"), [(False, ""), (True, "storage")])
def test_only_what_a_plug_in_gives_is_spooled_and_that_leaves_the_reserve_alone(disk, monkeypatch, plug_in, code):
    registry, _, room = disk
    monkeypatch.setattr(chain, "gadget_class", lambda name: BUILT_IN.get(name, Passing))
    steps = [("own", {})] * plug_in + list(Library().chain("fft").steps)
    session = registry.open(LARGE.header, chain.Chain.build("own", steps), "zmq")
    room[0] = 1 << 20
    for start in range(0, len(MESSAGE), 32):
        session.receive(MESSAGE[start : start + 32], [0] * 16)
    session.end()
    wait_for(lambda: session.state is State.CLOSED)
    assert (session.record.code, session.record.readouts, session.record.images) == (code, 128, int(not plug_in))


def test_a_scan_is_closed_even_when_no_byte_is_left(disk, monkeypatch, tmp_path):
    (_, session, _), real = disk, Path.write_bytes

    def write_bytes(path, content):
        if (tmp_path / "spare").exists():
            raise OSError(errno.ENOSPC, "full")
        return real(path, content)

    assert (tmp_path / "spare").exists()
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    session.cancel()
    wait_for(lambda: session.folder.read_record().closed)
