"""MRD stream files: the messages of the wire, saved. Several scans may follow each other."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.errors import InputError, LimitError, ProtocolError
from aloha_mri.mrd import Acquisition, Flag, Header, Image, Waveform, parse_header
from aloha_mri.readers.damage import damaged
from aloha_mri.readers.reader import ScanReader, Scans
from aloha_mri.wire import mrd

_OPENINGS = (mrd.Id.CONFIG_NAME, mrd.Id.CONFIG_TEXT, mrd.Id.HEADER, mrd.Id.TEXT, mrd.Id.ACQUISITION)

NOT_CLOSED = Rule(
    "stream-not-closed", WARNING, "the MRD stream lacks its close message, so later repetitions may be lost"
)
HOLDS_IMAGES = Rule(
    "stream-holds-images", WARNING, "the scan holds images; they are ignored, since only raw data are read"
)


def recognises(start: bytes) -> bool:
    return int.from_bytes(start[:2], "little") in _OPENINGS


def scans_in(path: Path) -> Scans:
    """Go through the whole file, so that a cut one is refused before any work is done."""
    scans: list[StreamScan] = []
    with path.open("rb") as file:
        for message in _messages(path, file):
            if isinstance(message, mrd.HeaderText):
                scans.append(StreamScan(path, message.raw, file.tell()))
            elif scans:
                scans[-1].note(message)
            elif isinstance(message, mrd.Data):
                break
    if not scans:
        raise InputError(f"{path} begins like an MRD stream, but with no header; write the header first")
    return Scans({str(number): scan for number, scan in enumerate(scans, start=1)})


def _messages(path: Path, file: BinaryIO) -> Iterator[mrd.Message]:
    size = path.stat().st_size

    def read(count: int) -> bytearray:
        if count > size - file.tell():
            raise damaged(path, "the MRD stream ends inside a message")
        file.readinto(data := bytearray(count))  # type: ignore[attr-defined]
        return data

    while (start := file.tell()) < size:
        try:
            yield mrd.read_message(read, max(size, mrd.MAX_MESSAGE_BYTES))
        except (ProtocolError, LimitError):
            raise damaged(path, f"no MRD message that holds a scan begins at byte {start}") from None


class StreamScan(ScanReader):
    kind = "MRD stream"

    def __init__(self, path: Path, xml: bytes, start: int) -> None:
        self._path, self._xml, self._start = path, xml, start
        self._readouts = self._noise = self._images = 0
        self._closed = self._at_an_end = False

    def note(self, message: mrd.Message) -> None:
        self._closed |= isinstance(message, mrd.Close)
        self._images += isinstance(message, Image)
        if isinstance(message, Acquisition):
            self._readouts += 1
            self._noise += message.has(Flag.NOISE)
            self._at_an_end = message.has(Flag.LAST_IN_MEASUREMENT)

    @cached_property
    def header(self) -> Header:
        return parse_header(self._xml)

    def __len__(self) -> int:
        return self._readouts

    def count_noise(self) -> int:
        return self._noise

    def check(self) -> Findings:
        if self._images and not self._readouts:
            raise InputError(f"{self._path} holds images, not readouts; give the scan's raw data")
        if not (self._closed or self._at_an_end):
            raise damaged(self._path, "the MRD stream ends before its close message")
        return NOT_CLOSED.when(not self._closed) + HOLDS_IMAGES.above(self._images, 0)

    def __iter__(self) -> Iterator[Acquisition | Waveform]:
        with self._path.open("rb") as file:
            file.seek(self._start)
            for message in _messages(self._path, file):
                if isinstance(message, mrd.HeaderText):
                    return
                if isinstance(message, Acquisition | Waveform):
                    yield message

    def readouts(self) -> Iterator[Acquisition]:
        return (item for item in self if isinstance(item, Acquisition))
