"""Kills, outages and Ctrl-C at chosen moments. The benchmarks run these too."""

import random
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import closing, suppress

import psutil
import pydicom

from aloha_mri.client import Client
from aloha_mri.output.identity import instance_uids
from aloha_mri.server.scans.positions import pending_deliveries
from support.dicom import Archive
from support.processes import COMMAND, wait_for
from support.relay import Relay

VICTIMS = ("server", "worker", "link")


def disturbed_run(server, simulation, victim, moment, line_seconds=0.002, chain="aloha"):
    """The images, the scan's id, and whether the scan was still going at that moment."""
    over, in_time = threading.Event(), []

    def scanner():
        for line in simulation:
            time.sleep(line_seconds)
            yield line

    def strike():
        in_time.append(not over.wait(moment))
        if victim == "link":
            relay.cut()
        elif victim == "server":
            server.kill()
            server.start()
        else:
            for worker in server.workers():
                with suppress(psutil.NoSuchProcess):
                    worker.kill()

    with closing(Relay(server.zmq)) as relay:
        striker = threading.Thread(target=strike)
        striker.start()
        try:
            client = Client(relay.address, connect_seconds=120, on_notice=lambda notice: None)
            sent = client.stream(simulation.header, scanner(), chain=chain)
            images = list(sent)
        finally:
            over.set()
            striker.join()
    return images, sent.id, in_time[0]


class Site:
    """A PACS and a folder that fail at random, and a chain `site` that delivers to both."""

    def __init__(self, path, seed, share=0.15):
        self.chains, self.folder, self.lost = path / "chains", path / "images", 0
        self._share, self._answers, self._outages = share, random.Random(seed), random.Random(seed + 1)
        self.pacs = Archive(fault=self._fault).start()
        self._disk, self._link = path / "disk", path / "link"
        self._disk.mkdir()
        self.chains.mkdir()
        (self.chains / "site.toml").write_text(self.pacs.chain("aloha", self.folder))
        self._over = threading.Event()
        self._flicker = threading.Thread(target=self._mount_and_unmount)
        self._mount(self._disk)
        self._flicker.start()

    def close(self):
        self._over.set()
        self._flicker.join()
        self.pacs.close()

    def check(self, server, scan_id, images, kills):
        """Wait until the scan is delivered. Gives how many images the PACS got twice."""
        wait_for(lambda: not pending_deliveries(server.store.find(scan_id), server.record(scan_id)), 300)
        expected = {uid for image in images for uid in instance_uids(image, scan_id)}
        arrived, lost = Counter(self.pacs.uids), self.lost
        self.pacs.stored, self.lost = [], 0
        assert arrived.keys() == expected, "an image is missing, or came under another UID"
        assert {pydicom.dcmread(path).SOPInstanceUID for path in (self._disk / scan_id).glob("[!.]*.dcm")} == expected
        repeats = arrived.total() - len(expected)
        assert repeats <= lost + kills, "more than the image in flight was sent again"
        return repeats

    def _fault(self):
        fault = self._answers.choice(("abort", "lost", 0xA700)) if self._answers.random() < self._share else 0
        self.lost += fault == "lost"
        return fault

    def _mount(self, target):
        self._link.symlink_to(target)
        self._link.replace(self.folder)

    def _mount_and_unmount(self):
        while not self._over.wait(0.3):
            self._mount(self.chains / "site.toml" if self._outages.random() < self._share else self._disk)


def interrupted_replay(server, path, output, moment, *flags):
    """Its exit status, its lines, and the seconds from Ctrl-C to its exit. `moment` waits for when to press it."""
    command = [*COMMAND, "replay", path, "-o", output, "--server", server.zmq, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=_default_interrupt) as process:
        try:
            wait_for(lambda: sum(psutil.Process(process.pid).cpu_times()[:2]) > 0.1)  # Python's own start
            moment()
            pressed = time.monotonic()
            process.send_signal(signal.SIGINT)
            lines = process.communicate(timeout=60)[1].splitlines()
            said = [line for line in lines if not line.startswith(("scan ", "note: "))]  # but for its progress
            return process.returncode, said, time.monotonic() - pressed
        finally:
            process.kill()


def _default_interrupt():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job inherits it ignored
