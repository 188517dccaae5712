"""Other people's programs as judges of our DICOM, and PACS to send it to."""

import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import nibabel
import numpy as np
import pytest
from PIL import Image as Picture
from pydicom.uid import MRImageStorage
from pynetdicom import AE, evt
from scipy.spatial.transform import Rotation

from support.processes import wait_for
from support.scans import edit, scan

READ, PHASE, NORMAL = Rotation.from_euler("xyz", [25, -20, 10], degrees=True).as_matrix()


def tool(name, *arguments):
    """Its command line. The test is skipped without it."""
    # pynetdicom installs a storescp of its own beside Python.
    path = shutil.which(name, path="/usr/bin:/usr/local/bin:/opt/homebrew/bin") or pytest.skip(f"needs {name}")
    return [path, *map(str, arguments)]


def output_of(name, *arguments):
    done = subprocess.run(tool(name, *arguments), capture_output=True, text=True, errors="replace", check=False)
    return done.stdout + done.stderr


def shown(path):
    """The grey levels that dcmtk shows in the file's own window."""
    picture = path.with_suffix(".png")
    subprocess.run(tool("dcmj2pnm", "--quiet", "+Wi", 1, "+on", path, picture), check=True)
    return np.asarray(Picture.open(picture))


def converted(folder):
    """dcm2niix's one volume of a folder."""
    target = folder.with_name(f"{folder.name}-converted")
    target.mkdir()
    report = output_of("dcm2niix", "-g", "i", "-f", "out", "-o", target, folder)
    assert [path.name for path in target.glob("*.nii")] == ["out.nii"], report
    return nibabel.load(target / "out.nii")


def real_world(dataset):
    (mapping,) = dataset.RealWorldValueMappingSequence
    return dataset.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept


def interleaved(slices=5, frames=3, gains=(1,), spacing=6.5, normal=NORMAL):
    """An oblique scan whose slice counter follows the acquisition: every second slice, then those between."""
    clean, heights = scan((24, 20), 2, slices, frames), [*range(1, slices, 2), *range(0, slices, 2)]
    lines = [
        edit(
            line,
            line.data * gains[line.counter("slice") % len(gains)] * (1 + line.counter("repetition") / 4),
            position=np.array([10, -20, 30]) + spacing * heights[line.counter("slice")] * normal,
            read_dir=READ,
            phase_dir=PHASE,
            slice_dir=normal,
            acquisition_time_stamp=1 + 800 * line.counter("repetition") + 40 * line.counter("slice"),
            flags=int(line.head["flags"]) & 0xFF,  # not the last in the measurement
            scan_counter=0,
        )
        for line in clean
    ]
    return clean.header, sorted(lines, key=lambda line: line.counter("repetition"))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def storescp(folder, *flags):
    """dcmtk's PACS. Gives its port."""
    port = free_port()
    folder.mkdir()

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen(tool("storescp", *flags, "-od", folder, port), stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(listens)
            yield port
        finally:
            process.kill()


class Archive:
    """A PACS in this process, which can be down, slow or faulty. `fault` gives a status, "abort" or "lost" an image."""

    def __init__(self, seconds=0, fault=lambda: 0):
        self.port, self.seconds, self.fault = free_port(), seconds, fault
        self.stored, self.associations = [], 0
        self._entity = AE("ARCHIVE")
        self._entity.require_called_aet = True
        self._entity.add_supported_context(MRImageStorage)
        self._server = None

    @property
    def address(self):
        return {"host": "127.0.0.1", "port": self.port, "called_ae": "ARCHIVE"}

    @property
    def uids(self):
        return [dataset.SOPInstanceUID for dataset in self.stored]

    def chain(self, extends="fft", folder=None):
        """The text of a chain file that sends here."""
        sink = f'[set]\nsink.folder = "{folder}"\nsink.format = "dcm"\n' if folder else ""
        pacs = f'[[gadget]]\nname = "pacs"\nhost = "127.0.0.1"\nport = {self.port}\ncalled_ae = "ARCHIVE"\n'
        return f'extends = "{extends}"\n{sink}{pacs}'

    def start(self):
        handlers = [(evt.EVT_C_STORE, self._store), (evt.EVT_ACCEPTED, self._count)]
        self._server = self._entity.start_server(("127.0.0.1", self.port), block=False, evt_handlers=handlers)
        return self

    def close(self):
        """Not with AE.shutdown(): that aborts rejected associations too, which raises in their threads."""
        for association in self._entity.active_associations:
            if association.is_established:
                association.abort()
        if self._server:
            self._server.shutdown()
            self._server = None

    def _count(self, event):
        self.associations += 1

    def _store(self, event):
        time.sleep(self.seconds)
        fault = self.fault()
        if fault in (0, "lost"):  # stored, but its answer is lost
            event.dataset.file_meta = event.file_meta
            self.stored.append(event.dataset)
        if isinstance(fault, str):
            event.assoc.abort()
            return 0xA700
        return fault
