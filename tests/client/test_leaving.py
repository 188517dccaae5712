"""A client that is refused or interrupted leaves at once, and says where its scan is."""

import shlex
import threading
import time

import pytest

from aloha_mri.errors import InputError
from aloha_mri.gadgets.engine.library import Library
from aloha_mri.mrd import Image, ScanFile
from aloha_mri.server import local
from aloha_mri.server.settings import Settings
from support.chaos import interrupted_replay
from support.processes import cli, failure, wait_for
from support.scans import edit, read_images, saved, scan


@pytest.fixture
def reading(monkeypatch):
    """Makes files slow to read. It is held while a thread is inside one."""
    inside, real = threading.Lock(), ScanFile.__iter__

    def slowly(file):
        for line in real(file):
            with inside:
                time.sleep(0.05)
            yield line

    monkeypatch.setattr(ScanFile, "__iter__", slowly)
    return inside


def test_no_thread_is_left_in_the_file_after_a_refusal(client, tmp_path, reading):
    with pytest.raises(InputError, match="two echo times"):
        list(client.replay(saved(tmp_path / "a.h5", scan()), chain="t2-map"))
    assert not reading.locked() and "source" not in [thread.name for thread in threading.enumerate()]


def test_no_thread_is_left_in_the_file_after_a_local_run(tmp_path, reading):
    with ScanFile(saved(tmp_path / "a.h5", scan((8, 8), slices=9))) as file:
        results = local.reconstruct(Library().chain("aloha"), file.header, file, Settings(workers=1))
        next(results)
        results.close()
        assert not reading.locked()


def test_a_refusal_in_mid_upload_is_one_line_with_the_scans_id(server, tmp_path):
    path = saved(tmp_path / "a.h5", scan((64, 128), 8, slices=8))
    line = failure("replay", path, "-o", tmp_path / "out.h5", "--chain", "t2-map", "--server", server.zmq, fresh=True)
    assert "two echo times" in line and server.newest().id in line


def test_a_failure_after_some_images_says_how_to_fetch_them(server, tmp_path):
    clean = scan(slices=2)
    *lines, last = clean
    path = saved(tmp_path / "a.h5", clean, lines=[*lines, edit(last, discard_pre=99)])
    done = cli("replay", path, "-o", tmp_path / "out.h5", "--chain", "fft", "--server", server.zmq, status=1)
    cli(*shlex.split(done.stderr.partition("come with: aloha-mri ")[2]), status=1)
    assert len(read_images(tmp_path / "out.h5")) == 1


def test_ctrl_c_in_a_long_pause_says_how_to_fetch_what_was_made(server, tmp_path):
    clean, known = scan(slices=2), len(server.store.folders())
    lines = [edit(x, acquisition_time_stamp=int(x.head["scan_counter"]) + 22000 * x.counter("slice")) for x in clean]

    def first_image():
        wait_for(lambda: len(server.store.folders()) > known)
        folder = server.store.find(server.newest().id)
        wait_for(lambda: any(isinstance(result, Image) for result in folder.results()))  # a notice comes before it

    path = saved(tmp_path / "a.h5", clean, lines=lines)
    status, (line,), _ = interrupted_replay(server, path, tmp_path / "my images.h5", first_image, "--realtime")
    assert (status, server.closed(server.newest().id).outcome) == (130, "cancelled")
    assert "incomplete" in cli(*shlex.split(line.partition(": aloha-mri ")[2]), status=1).stderr
    assert len(read_images(tmp_path / "my images.h5")) == 1
