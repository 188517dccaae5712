"""A scan's input journal: a transport appends to it, and the chain follows it."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from aloha_mri.data.readouts import in_blocks
from aloha_mri.data.spool import Spool, stored_in
from aloha_mri.errors import AlohaError
from aloha_mri.mrd.messages import Interrupted
from aloha_mri.server.logs import scan_log
from aloha_mri.server.scans.journal import Entry, Journal, Reader, RecordKind, intact_records
from aloha_mri.server.scans.store import ScanFolder, ScanRecord, count_readouts
from aloha_mri.wire.mrd import Bytes

_MOST_RECORDS = 1024  # that are looked at in one go
_LOOK_SECONDS = 0.2


def messages_in(reader: Reader, entries: Iterable[Entry]) -> Iterator[object]:
    """Readouts come as blocks of heads, with the journal as their spool."""
    spool, data = Spool(str(reader.path.absolute())), (entry for entry in entries if entry.kind == RecordKind.DATA)
    return in_blocks((each for entry in data for each in stored_in(reader.payload(entry), entry.start)), lambda: spool)


class Intake:
    def __init__(
        self, folder: ScanFolder, record: ScanRecord, changed: threading.Condition, on_durable: Callable[[], None]
    ) -> None:
        """Corrects `record` by what the journal holds, since a crash leaves scan.json behind."""
        self._path, self._record, self._changed = folder.input, record, changed
        self.error: AlohaError | None = None  # why the input ended, if that fails the scan
        self._due = threading.Event()
        last = self._recount()
        self._journal = Journal(self._path, last, on_durable) if record.receiving else None

    @property
    def stored(self) -> int:
        """The number of the last message that would survive a power cut."""
        if self._journal is None:
            return self._record.messages
        if self._journal.failure:
            raise self._journal.failure
        return self._journal.durable

    def append(
        self, kind: RecordKind, parts: Sequence[Bytes] = (), *, numbered: bool = True, urgent: bool = True
    ) -> None:
        """What is not `urgent` completes no image, so the chain reads it with the next few messages."""
        assert self._journal, "the input had ended before the server started"
        with self._changed:
            self._journal.append(kind, self._record.messages + numbered, parts)
            self._record.messages += numbered
        if urgent:
            self._due.set()

    def follow(self, check_halt: Callable[[], None]) -> Iterator[object]:
        """The messages, waiting for those that are still to come. `check_halt` ends the wait by raising."""
        with Reader(self._path) as reader:
            while True:
                self._due.clear()
                with self._changed:
                    check_halt()
                    size, receiving = self._size, self._record.receiving
                entries = list(islice(reader.entries(size), _MOST_RECORDS))
                yield from messages_in(reader, entries)
                if any(entry.kind == RecordKind.END for entry in entries):
                    return
                if len(entries) == _MOST_RECORDS:
                    continue
                if not receiving:
                    yield Interrupted()
                    return
                self._due.wait(_LOOK_SECONDS)

    def sync(self) -> None:
        if self._journal:
            self._journal.sync()

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    @property
    def _size(self) -> int | None:
        return self._journal.size if self._journal else None

    def _recount(self) -> Entry | None:
        record, last = self._record, None
        record.readouts = 0
        for last, payload in intact_records(self._path):
            record.readouts += count_readouts(payload) if last.kind == RecordKind.DATA else 0
        record.messages = last.number if last else 0
        record.receiving = not last or last.kind not in (RecordKind.END, RecordKind.BROKEN_OFF)
        if last and (torn := self._path.stat().st_size - last.end):
            scan_log(record.id).warning("cutting off a torn tail of %d bytes", torn)
        return last
