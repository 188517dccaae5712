"""An append-only file of checksummed records. docs/guarantees.md gives the format."""

import os
import struct
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Self

import xxhash

from aloha_mri.atomic import storage_error, write_private
from aloha_mri.errors import StorageError
from aloha_mri.wire.mrd import Bytes

FORMAT_VERSION = 1
_MAGIC = b"ALOHAJNL"
PREAMBLE = _MAGIC + struct.pack("<Q", FORMAT_VERSION)
_FIELDS = struct.Struct("<IQQQ")  # kind, number, payload length, payload XXH3
_HEAD_BYTES = _FIELDS.size + 4  # and the fields' CRC-32, so that a damaged length is never believed
_SECTOR = 512
_MOST_PARTS = 1024  # that one writev takes
# A stream of small records shares one fsync: it waits so long, unless so many have come that a client may run dry.
_SYNC_PAUSE, _SYNC_RECORDS = 0.1, 8


class RecordKind(IntEnum):
    HEADER = 1
    DATA = 2
    END = 3
    BROKEN_OFF = 4
    IMAGE = 5
    NOTICE = 6


class Entry(NamedTuple):
    kind: int
    number: int
    length: int
    checksum: int
    offset: int

    @property
    def start(self) -> int:
        """Of its payload."""
        return self.offset + _HEAD_BYTES

    @property
    def end(self) -> int:
        return self.start + self.length


class Reader:
    """Walks a journal, which may still be growing."""

    def __init__(self, path: Path) -> None:
        self.path, self.offset = path, len(PREAMBLE)
        try:
            self._file = path.open("rb", buffering=0)
            start = self._file.read(len(PREAMBLE))
        except OSError as error:
            raise storage_error("read", path, error) from None
        if start != PREAMBLE:
            self.close()
            cause = "is of another version; upgrade aloha-mri" if start[:8] == _MAGIC else "is not a journal"
            raise StorageError(f"{path} {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def entries(self, stop: int | None = None) -> Iterator[Entry]:
        """The whole records that lie before `stop`, or before the file's present end."""
        size = os.fstat(self._file.fileno()).st_size if stop is None else stop
        while self.offset + _HEAD_BYTES <= size:
            head = self._read(self.offset, _HEAD_BYTES)
            if zlib.crc32(head[:-4]) != int.from_bytes(head[-4:], "little"):
                raise self._damage(self.offset, self.offset + _HEAD_BYTES)
            entry = Entry._make((*_FIELDS.unpack_from(head), self.offset))
            if entry.end > size:
                return
            self.offset = entry.end
            yield entry

    def payload(self, entry: Entry) -> bytes:
        payload = self._read(entry.start, entry.length)
        if xxhash.xxh3_64_intdigest(payload) != entry.checksum:
            raise self._damage(entry.offset, entry.end)
        return payload

    def _read(self, offset: int, count: int) -> bytes:
        try:
            data = os.pread(self._file.fileno(), count, offset)
            while len(data) < count and (more := os.pread(self._file.fileno(), count - len(data), offset + len(data))):
                data += more
        except OSError as error:
            raise storage_error("read", self.path, error) from None
        return data

    def _damage(self, start: int, end: int) -> StorageError:
        # A power cut can leave a file longer than what reached the disk, with zeros from some sector on.
        offset, size = max(start, (end - 1) // _SECTOR * _SECTOR), os.fstat(self._file.fileno()).st_size
        unwritten = size - offset >= _HEAD_BYTES and not any(
            self._read(at, 1 << 20).strip(b"\0") for at in range(offset, size, 1 << 20)
        )
        return (TornTailError if unwritten else StorageError)(
            f"{self.path} is damaged in the record at byte {start}; `aloha-mri scans export` saves what precedes it"
        )


class TornTailError(StorageError):
    """Damage that is only the unfinished end of the file."""


def intact_records(path: Path) -> Iterator[tuple[Entry, bytes]]:
    """Every record up to a torn tail, if there is one. Any other damage raises."""
    with Reader(path) as reader, suppress(TornTailError):
        for entry in reader.entries():
            yield entry, reader.payload(entry)


class Journal:
    """The writer. Appending only reaches the page cache; a thread of its own groups the fsyncs."""

    def __init__(self, path: Path, last: Entry | None, on_durable: Callable[[], None] = lambda: None) -> None:
        """Continue after `last`, which `intact_records` gave. Whatever follows it is cut off."""
        if not path.exists():
            write_private(path, PREAMBLE)
        self.path, self._on_durable = path, on_durable
        self.size = self._synced_size = last.end if last else len(PREAMBLE)
        self.number = self.durable = last.number if last else 0
        self.failure: StorageError | None = None
        self._hurry = self._is_idle = False
        self._changed, self._syncing, self._closing = threading.Condition(), threading.Lock(), threading.Event()
        try:
            self._file = path.open("r+b", buffering=0)
            self._file.truncate(self.size)
            os.fsync(self._file.fileno())
        except OSError as error:
            raise storage_error("open", path, error) from None
        threading.Thread(target=self._sync_until_closed, name="journal", daemon=True).start()

    def append(self, kind: RecordKind, number: int, parts: Sequence[Bytes] = ()) -> None:
        with self._changed:
            if self.failure:
                raise self.failure
            try:
                self.size += _write_all(self._file.fileno(), encode_record(kind, number, parts), self.size)
            except OSError as error:
                try:
                    self._file.truncate(self.size)
                except OSError:  # half a record must stay the tail, so nothing may follow it
                    self.failure = storage_error("write", self.path, error)
                raise storage_error("write", self.path, error) from None
            self.number, self._hurry = number, self._hurry or kind != RecordKind.DATA
            self._hurry |= number >= self.durable + _SYNC_RECORDS
            if self._hurry or self._is_idle:
                self._changed.notify()

    def sync(self) -> None:
        with self._syncing:
            with self._changed:
                number, size = self.number, self.size
            if self.failure is None and size > self._synced_size:
                try:
                    os.fsync(self._file.fileno())
                    self.durable, self._synced_size = number, size
                except OSError as error:  # a second fsync could report success for pages that were dropped
                    self.failure = storage_error("write", self.path, error)
        self._on_durable()
        if self.failure:
            raise self.failure

    def close(self) -> None:
        with self._changed:
            self._closing.set()
            self._changed.notify()
        with suppress(StorageError):
            self.sync()
        with self._syncing:
            self._file.close()

    def _sync_until_closed(self) -> None:
        with suppress(StorageError):
            while not self._closing.is_set():
                with self._changed:
                    self._is_idle = True
                    self._changed.wait_for(lambda: self.size > self._synced_size or self._closing.is_set())
                    self._is_idle = False
                    self._changed.wait_for(lambda: self._hurry or self._closing.is_set(), _SYNC_PAUSE)
                    self._hurry = False
                self.sync()


def encode_record(kind: RecordKind, number: int, parts: Sequence[Bytes]) -> list[Bytes]:
    checksum = xxhash.xxh3_64()
    for part in parts:
        checksum.update(part)
    fields = _FIELDS.pack(kind, number, sum(map(len, parts)), checksum.intdigest())
    return [fields + zlib.crc32(fields).to_bytes(4, "little"), *parts]


def _write_all(descriptor: int, parts: Sequence[Bytes], offset: int) -> int:
    total = 0
    for start in range(0, len(parts), _MOST_PARTS):
        batch = parts[start : start + _MOST_PARTS]
        written, length = os.pwritev(descriptor, batch, offset + total), sum(map(len, batch))
        while written < length:  # rare: the next write says why
            written += os.pwrite(descriptor, b"".join(batch)[written:], offset + total + written)
        total += length
    return total
